"""Telling when a front has stopped improving."""

import numpy as np
from numba import njit

from streamopt.search.population import Array, Front

WINDOW = 10  # generations between looks
QUIET_WINDOWS = 2
TOLERANCE = 2e-4  # of the front's extent


class Convergence:
    """A front has converged when it has gained almost nothing in two windows running."""

    def __init__(self) -> None:
        self._generations = 0
        self._quiet = 0
        self._before: tuple[Front, float] | None = None

    @property
    def reached(self) -> bool:
        return self._quiet >= QUIET_WINDOWS

    def observe(self, front: Front, violation: Array, noise: float = 0.0) -> None:
        if self._generations % WINDOW == 0:
            least = float(violation.min())
            self._quiet = 0 if self._improved(front, least, noise) else self._quiet + 1
            self._before = front, least
        self._generations += 1

    def _improved(self, front: Front, least: float, noise: float) -> bool:
        if self._before is None:
            return True
        old, old_least = self._before
        if len(old) and len(front):
            return _gain(old.f, front.f) > max(TOLERANCE, noise / 2)
        return least < 0.99 * old_least


@njit(cache=True, nogil=True)
def _gain(old: Array, new: Array) -> float:
    """The mean margin by which new points dominate old ones, plus a tenth of the advance of the front's ends.

    Points that only slide along the front, as they do for ever in a finite population, count for nothing.
    """
    objectives = new.shape[1]
    span = np.empty(objectives)
    advance = 0.0
    for k in range(objectives):
        low = new[:, k].min()
        span[k] = max(new[:, k].max() - low, 1e-3 * abs(low), 1e-12)
        advance = max(advance, (old[:, k].min() - low) / span[k])
    total = 0.0
    for j in range(len(old)):
        widest = 0.0
        for i in range(len(new)):
            margin = np.inf
            for k in range(objectives):
                margin = min(margin, (old[j, k] - new[i, k]) / span[k])
            widest = max(widest, margin)
        total += widest
    return total / len(old) + advance / 10
