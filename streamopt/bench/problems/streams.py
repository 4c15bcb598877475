"""Problems that behave as streams do: with noise, drift, partial change, moving constraints, jumps and recurrence."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, lru_cache

import numpy as np

from streamopt.bench.problems.benchmark import Benchmark, Definition
from streamopt.bench.problems.fronts import UNIT, curve
from streamopt.bench.problems.shapes import bend, columns, scaled, sine, squares
from streamopt.search.population import Array
from streamopt.search.problem import Problem

NOISE = 0.01  # of the range of a front, which is 1
STATES = 4  # that `recurring` moves between
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples never repeat, modulo 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream(Benchmark):
    """A benchmark whose `env` is a time, and where the values that an algorithm holds may be noisy or stale.

    `problem` is free of noise. With `drift`, time moves on at every generation.
    """

    noise: float = 0.0
    drift: bool = False

    def observed(self, seed: int) -> Problem:
        """The problem as one run meets it."""
        rng = np.random.default_rng([seed, 1])  # apart from the algorithm's draws

        def noisy(x: Array, t: float) -> Array:
            return rng.normal(np.asarray(self.problem.objectives(x, t)), self.noise)

        return replace(self.problem, objectives=noisy) if self.noise else self.problem

    def moment(self, t: float, done: float, severity: float) -> float:
        """The time when the share `done` has passed of the environment that ends at t."""
        return max(0.0, t - max(0.0, 1 - done) / severity) if self.drift else t

    def truth(self, x: Array, t: float) -> Array:
        """The exact objectives of those points that are feasible."""
        if not len(x):
            return np.empty((0, self.objectives))
        f, g = self.problem.evaluate(x, t)
        return f[(g <= 0).all(axis=1)]


@dataclass(frozen=True, eq=False)
class _Definition(Definition):
    _: KW_ONLY
    constraints: Callable[[Array, float], Array] | None = None
    time: Callable[[int, float, int], float] = lambda k, t, seed: t
    noise: float = 0.0
    drift: bool = False

    def benchmark(self, name: str, n: int, seed: int) -> Stream:
        plain = super().benchmark(name, n, seed)
        return Stream(
            name,
            replace(plain.problem, constraints=self.constraints),
            self.objectives,
            environment=lambda k, t: self.time(k, t, seed),
            front=plain.front,
            noise=self.noise,
            drift=self.drift,
        )


@lru_cache(maxsize=64)
def path(t: float, n: int) -> Array:
    """A point within ±0.5, whose coordinates swing each with its own phase and period."""
    i = np.arange(1, n + 1)
    return 0.5 * np.sin(math.pi / 2 * (0.5 + i * _GOLDEN % 1) * t + i * i)


def arc(u: Array, t: float, n: int) -> Array:
    """The best n distance variables at positions u: a curve that `path` carries along."""
    return path(t, n) + 0.25 * np.sin(math.pi * u[:, None] + np.arange(n))


@cache
def rotation(n: int) -> Array:
    """The orthogonal matrix of the fourth cosine transform, which mixes every variable into every other."""
    i = np.arange(n) + 0.5
    return math.sqrt(2 / n) * np.cos(math.pi / n * np.outer(i, i))


def patch(u: Array) -> Array:
    """A smooth bump between 0.6 and 0.8, and exactly 0 elsewhere."""
    return np.where(abs(u - 0.7) < 0.1, np.cos(5 * math.pi * (u - 0.7)) ** 2, 0.0)


def fence(t: float, n: int) -> tuple[Array, float]:
    """The unit normal of a plane, and its distance from the unconstrained optimum."""
    normal = path(t, n)
    return normal / np.linalg.norm(normal), 0.25 + 0.15 * sine(t)


def _offset(x: Array, t: float) -> Array:
    return x[:, 1:] - arc(x[:, 0], t, x.shape[1] - 1)


def _absolute(y: Array) -> Array:
    return abs(y).sum(axis=1) / 2


def _ridge(y: Array) -> Array:
    z = y @ rotation(y.shape[1])
    return z[:, 0] ** 2 + np.sqrt(squares(z[:, 1:]))


def _rastrigin(y: Array) -> Array:
    return (squares(3 * y) + 20 * squares(np.sin(3 * math.pi * y))) / 40


def _rosenbrock(y: Array) -> Array:
    return squares(y[:, 1:] + 1 - (y[:, :-1] + 1) ** 2) + squares(y) / 100


def _convex(u: Array, t: float) -> Array:
    return columns(u, (1 - u) ** 2)


def _concave(u: Array, t: float) -> Array:
    return columns(u, 1 - u**2)


def _bending(u: Array, t: float) -> Array:
    return columns(u, 1 - u) ** bend(t)


def _dented(u: Array, t: float) -> Array:
    return columns(u, 1 - u + 0.05 * sine(t) * patch(u))


def _along(distance: Callable[[Array], Array], shape: Callable[[Array, float], Array]) -> _Definition:
    """The front `shape`, scaled by 1 plus the distance from the moving `arc`."""
    return _Definition(
        lambda x, t: scaled(1 + distance(_offset(x, t)), shape(x[:, 0], t)), lambda t, n: curve(shape(UNIT, t))
    )


def _rotated(x: Array, t: float) -> Array:
    n = x.shape[1]
    z = (x - path(t, n)) @ rotation(n)
    u = (z[:, 0] + 0.5).clip(0, 1)
    g = 1 + abs(z[:, 0] + 0.5 - u) + squares(z[:, 1:] * np.geomspace(0.3, 3, n - 1))
    return scaled(g, _concave(u, t))


def _partial(x: Array, t: float) -> Array:
    y = _offset(x, 0) - patch(x[:, :1]) * path(t, x.shape[1] - 1) / 2
    return scaled(1 + squares(y), _dented(x[:, 0], t))


def _fenced(x: Array, t: float) -> Array:
    normal, distance = fence(t, x.shape[1] - 1)
    return distance - _offset(x, 0) @ normal


def _gap(u: Array, t: float) -> Array:
    return np.sin(math.pi * (6 * u - 2 * t)) - 0.5


def _jump(k: int, t: float, seed: int) -> float:
    return float(np.random.default_rng([seed, k]).uniform(0, 1000))


def _recur(k: int, t: float, seed: int) -> float:
    """Never the same state twice running."""
    return _jump(int(np.random.default_rng(seed).integers(1, STATES, k).sum()) % STATES, t, seed)


PROBLEMS = {
    "noisy-still": replace(_along(squares, _convex), noise=NOISE, time=lambda k, t, seed: 0.0),
    "noisy-moving": replace(_along(_absolute, _concave), noise=NOISE),
    "drift-bowl": replace(_along(squares, _bending), drift=True),
    "drift-ridge": replace(_along(_ridge, _convex), drift=True),
    "rotated": _Definition(_rotated, lambda t, n: curve(_concave(UNIT, t)), leading=()),
    "partial": _Definition(_partial, lambda t, n: curve(_dented(UNIT, t))),
    "fence": _Definition(
        lambda x, t: scaled(1 + squares(_offset(x, 0)), _convex(x[:, 0], t)),
        lambda t, n: (1 + fence(t, n - 1)[1] ** 2) * curve(_convex(UNIT, t)),
        rest=(-1.25, 1.25),
        constraints=_fenced,
    ),
    "gaps": replace(
        _along(_absolute, _concave),
        front=lambda t, n: curve(_concave(UNIT[_gap(UNIT, t) <= 0], t)),
        constraints=lambda x, t: _gap(x[:, 0], t),
    ),
    "jumps": replace(_along(_rastrigin, _convex), time=_jump),
    "recurring": replace(_along(_rosenbrock, _bending), time=_recur),
}
