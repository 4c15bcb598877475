"""Counting the points that dominate each point."""

import numpy as np
from numba import njit

from streamopt.search.population import Array

BETTER, WORSE = 1, 2  # in some objective; both bits are set between incomparable points


@njit(cache=True, nogil=True)
def dominators(f: Array, violation: Array) -> Array:
    columns, counts, verdicts = f.T.copy(), np.zeros(len(f), np.int64), np.empty(len(f), np.int64)
    for row in range(len(f)):
        compare(f[row], violation[row], columns, violation, verdicts)
        for j in range(len(f)):
            counts[j] += verdicts[j] == BETTER
    return counts


@njit(cache=True, nogil=True)
def compare(point: Array, excess: float, columns: Array, violation: Array, verdicts: Array) -> None:
    """Set BETTER where the point dominates a column and WORSE where it is dominated, in loops that vectorise."""
    verdicts[:] = 0
    for k in range(len(point)):
        value = point[k]
        for j in range(len(verdicts)):
            verdicts[j] |= BETTER * (value < columns[k, j]) + WORSE * (value > columns[k, j])
    for j in range(len(verdicts)):
        by_violation = BETTER * (excess < violation[j]) + WORSE * (excess > violation[j])
        verdicts[j] = by_violation if excess + violation[j] > 0 else verdicts[j]
