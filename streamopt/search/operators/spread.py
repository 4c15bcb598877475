"""Finding the variables in which a population is most spread out."""

import numpy as np
from numba import njit

from streamopt.search.population import Array


def along(x: Array, span: Array, objectives: int) -> Array:
    """The variables that move along the front: those in which members spread most, one for each of its dimensions."""
    return _spread(x, span).argsort()[1 - objectives :]


@njit(cache=True, nogil=True)
def _spread(x: Array, span: Array) -> Array:
    total, square = np.zeros(len(span)), np.zeros(len(span))
    for i in range(len(x)):
        for j in range(len(span)):
            offset = (x[i, j] - x[0, j]) / span[j]
            total[j] += offset
            square[j] += offset**2
    return square - total**2 / len(x)
