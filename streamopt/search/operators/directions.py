"""Evenly spread directions in objective space."""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np

from streamopt.errors import InputError
from streamopt.search.population import Array


def require_several(objectives: int) -> None:
    if objectives < 2:
        raise InputError("This algorithm needs two or more objectives. For a single one, use the default.")


@cache
def weights(objectives: int, count: int) -> Array:
    """Exactly `count` rows that each sum to 1: the finest simplex lattice that fits, then points in its widest gaps."""
    require_several(objectives)
    steps = 1
    while comb(steps + objectives, objectives - 1) <= count:
        steps += 1
    bars = np.array(list(combinations(range(steps + objectives - 1), objectives - 1)))
    chosen = (np.diff(bars, axis=1, prepend=-1, append=steps + objectives - 1) - 1) / steps
    if len(chosen) >= count:
        return chosen[:count]
    spare = np.random.default_rng(0).dirichlet(np.ones(objectives), 20 * count)
    gap = np.min([np.linalg.norm(spare - point, axis=1) for point in chosen], axis=0)
    while len(chosen) < count:
        point = spare[gap.argmax()]
        chosen = np.vstack([chosen, point])
        gap = np.minimum(gap, np.linalg.norm(spare - point, axis=1))
    return chosen
