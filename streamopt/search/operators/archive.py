"""A bounded archive of non-dominated points, held as the population that an optimizer returns."""

from collections.abc import Callable

import numpy as np

from streamopt.search.population import Population


def archived(pool: Population, size: int, thin: Callable[[Population, int], Population]) -> Population:
    """The pool's non-dominated points, cut to `size` by `thin`.

    Spare places go to the other points of least violation, first rows first: responses expect a whole population,
    and while nothing is feasible these are the nearest misses.
    """
    best = pool.best()
    if len(best) > size:
        return thin(pool[best], size)
    order = pool.violation.copy()
    order[best] = -1
    return pool[np.argsort(order, kind="stable")[:size]]
