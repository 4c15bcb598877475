"""What becomes of a particle that leaves the box (Helbig and Engelbrecht 2013, section 3.3).

A rule takes positions and velocities, both (k, n), and returns new ones.
"""

from collections.abc import Callable

import numpy as np

from streamopt.search.population import Array
from streamopt.search.run import Run


def outside(x: Array, run: Run) -> Array:
    """A mask of the coordinates beyond their bounds."""
    return (x < run.lower) | (x > run.upper)


def _overshoot(x: Array, run: Run) -> Array:
    """How far past its bound each coordinate is, modulo the range; negative below the lower bound."""
    span = run.upper - run.lower
    return np.fmod(x - x.clip(run.lower, run.upper), np.where(span > 0, span, 1)) * (span > 0)


def _clamping(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    return x.clip(run.lower, run.upper), v  # eq. 8 with ε = 0, as our box is closed


def _deflection(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    return x.clip(run.lower, run.upper) - _overshoot(x, run), np.where(outside(x, run), -v, v)  # eq. 9


def _per_element(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    return np.where(outside(x, run), run.uniform(len(x)), x), v  # eq. 10


def _periodic(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    entry = np.where(x > run.upper, run.lower, np.where(x < run.lower, run.upper, x))
    return entry + _overshoot(x, run), v  # eq. 11, whose first line is printed with a minus


def _random(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    return np.where(outside(x, run).any(axis=1, keepdims=True), run.uniform(len(x)), x), v  # eq. 12


def _reinitialisation(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    """The swarm also resets these particles' personal bests."""
    return _random(x, np.where(outside(x, run).any(axis=1, keepdims=True), 0.0, v), run)


def _unconstrained(x: Array, v: Array, run: Run) -> tuple[Array, Array]:
    """The swarm does not evaluate these particles while they are outside."""
    return x, v


RULES: dict[str, Callable[[Array, Array, Run], tuple[Array, Array]]] = {
    "clamping": _clamping,
    "deflection": _deflection,
    "per-element": _per_element,
    "periodic": _periodic,
    "random": _random,
    "reinitialisation": _reinitialisation,
    "unconstrained": _unconstrained,
}
