"""The variation operators (moves) of the adaptive optimizer. Step sizes are fractions of each variable's range."""

from typing import NamedTuple

import numpy as np
from numba import njit

from streamopt.search.population import Array

MOVES = ("smooth", "probe", "jump", "power", "line")
SMOOTH, PROBE, JUMP, POWER, LINE = range(len(MOVES))
DRAWS = 9  # uniform numbers for each child

END_SHARE = 0.12  # of children, which start from an end of the front
GREED = 10  # further entrants to a tournament while all members are dominated
PINNED = 0.88  # of steps toward the front, which leave the variables that move along it as they are


class Parents(NamedTuple):
    """`near` holds each member's neighbours, `ends` the front's extreme members, `along` the variables along it."""

    x: Array
    merit: Array
    near: Array
    ends: Array
    along: Array
    lower: Array
    span: Array


@njit(cache=True, nogil=True, fastmath=True)
def breed(
    parents: Parents, moves: Array, variables: Array, draws: Array, normals: Array, downhill: Array, sigma: float
) -> tuple[Array, Array]:
    """A child for each of `moves`, and the rows of its three parents, the one that it starts from first.

    `variables` is the one to change where a move changes one. `downhill` is the step that the last probes favour.
    """
    x, merit, near, ends, along, lower, span = parents
    children, lineage = np.empty((len(moves), x.shape[1])), np.empty((len(moves), 3), np.int64)
    greed, each = GREED * np.sum(merit <= 0) / len(x), near.shape[1]
    for c in range(len(moves)):
        move, child, j = moves[c], children[c], variables[c]
        start, first, second, size, other, rival, entrants, at_end, pin = draws[c]
        i = ends[int(start * len(ends))] if at_end < END_SHARE else _winner(merit, start, 1.7 + greed + entrants)
        a = int(first * each)
        a, b = near[i, a], near[i, (a + 1 + int(second * (each - 1))) % each]
        if merit[b] > merit[a]:
            a, b = b, a
        if move == LINE and other < 0.55:
            b = int(rival * len(x))
        lineage[c, 0], lineage[c, 1], lineage[c, 2] = i, a, b
        for k in range(len(child)):
            child[k] = x[i, k]
        if move == SMOOTH:  # the neighbours' mean cancels their separate errors, and `downhill` the shared one
            count = each if rival < 0.5 else min(each, 4)
            for k in range(len(child)):
                total = 0.0
                for neighbour in range(count):
                    total += x[near[i, neighbour], k]
                child[k] = total / count + 0.6 * size * (x[a, k] - x[b, k]) + 1.4 * other * downhill[k] * span[k]
        elif move == PROBE:
            width = sigma * np.exp(2.4 * size - 1.2)
            for k in range(len(child)):
                child[k] += width * normals[c, k] * span[k]
        elif move == JUMP and (size < 0.7 or not 0 < child[j] - lower[j] < span[j]):
            child[j] = lower[j] + span[j] * (1.1 * other - 0.05)
        elif move == JUMP:
            child[j] += span[j] * normals[c, 0] * 10 ** (-0.5 - 2.5 * other)
        elif move == POWER:
            j = along[int(rival * len(along))] if size < 0.7 else j
            child[j] = lower[j] + span[j] * _power((child[j] - lower[j]) / span[j], normals[c, 0], other)
        else:  # fills the gap to another member, or extends the front away from it
            for k in range(len(child)):
                child[k] += (2.4 * size - 0.7) * (x[i, k] - x[b, k])
        if pin < PINNED and move <= PROBE and len(along) < len(child):
            for k in along:
                child[k] = x[i, k]
    return children, lineage


@njit(cache=True, nogil=True, inline="always")
def _winner(merit: Array, draw: float, entrants: float) -> int:
    """The best of some random members, all from one draw: its digits, and then a chaotic map of it."""
    best = int(draw * len(merit))
    for _ in range(int(entrants)):
        draw = (draw * len(merit) + 0.618033988749895) % 1
        rival = int(draw * len(merit))
        best = rival if merit[rival] > merit[best] else best
    return best


@njit(cache=True, nogil=True, inline="always")
def _power(place: float, normal: float, draw: float) -> float:
    """Move a place in [0, 1] on a logarithmic scale of its distance from the nearer bound."""
    distance = min(place, 1 - place)
    distance = distance ** np.exp(0.6 * normal) if distance > 0 else 10 ** (-6 * draw) / 2
    return distance if place < 0.5 else 1 - distance
