"""Following a steady drift, at the cost of evaluating each member once."""

import numpy as np
from numba import njit

from streamopt.search.population import Array, Population
from streamopt.search.run import Run

GAIN = 0.7  # the share of the search's correction that is added to the velocity
DAMPING = 0.97
WIDTH = 0.5  # of a neighbourhood, squared, as a share of the members' mean square distance


def square_distances(a: Array, b: Array, span: Array) -> Array:
    """In units of each variable's range. One that the box leaves no room does not count."""
    unit = np.where(span > 1e-300, span, np.inf)
    return _square_distances(np.ascontiguousarray(a / unit), np.ascontiguousarray((b / unit).T))


@njit(cache=True, nogil=True)
def _square_distances(rows: Array, columns: Array) -> Array:
    """SciPy's `cdist` would cost each of a service's processes 30 MB."""
    out = np.zeros((len(rows), columns.shape[1]))
    for i in range(len(rows)):
        for k in range(len(columns)):
            for j in range(columns.shape[1]):
                out[i, j] += (rows[i, k] - columns[k, j]) ** 2
    return out


def averaged(moves: Array, apart: Array, width: float) -> Array:
    """Each member's move, averaged with its neighbours' to cancel their errors. `apart` holds square distances."""
    weights = np.maximum(1 - apart / (width * apart.mean() + 1e-300), 1e-9)
    return weights @ moves / weights.sum(axis=1, keepdims=True)


class Drift:
    """Moves each member by a velocity, and corrects that by where the search then took the members around it."""

    def __init__(self) -> None:
        self._placed: Array | None = None
        self._velocity = np.empty(0)

    def respond(self, population: Population, run: Run) -> Population:
        x = population.x[np.arange(run.size) * len(population) // run.size]
        velocity, span = np.zeros_like(x), run.upper - run.lower
        if self._placed is not None:
            apart = square_distances(x, self._placed, span)
            nearest = apart.argmin(axis=1)
            own = DAMPING * self._velocity[nearest] + GAIN * (x - self._placed[nearest])
            velocity = averaged(own, apart[:, nearest], WIDTH)
        moved = run.evaluate(x + velocity)
        self._placed, self._velocity = moved.x, moved.x - x
        return moved
