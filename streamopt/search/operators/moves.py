"""The variation operators (moves) of the adaptive optimizer. Points are in units of the box."""

from typing import NamedTuple

import numpy as np
from numba import njit

from streamopt.search.operators.regression import add_downhill, fit_curve, terms
from streamopt.search.population import Array

MOVES = ("smooth", "probe", "jump", "power", "line", "curve", "carry")
SMOOTH, PROBE, JUMP, POWER, LINE, CURVE, CARRY = range(len(MOVES))
DRAWS = 9  # uniform numbers for each child
NONE = 1e300  # no leap; NaN does not survive fast arithmetic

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


class Learnt(NamedTuple):
    """What earlier children have shown.

    `starts` and `weights` give the step downhill, and `sigma` is the probes' size. `shape` holds the members of the
    last environment, and `leaps` each variable's offset from it in the best jump just made, or NONE.
    """

    starts: Array
    weights: Array
    sigma: float
    shape: Array
    leaps: Array


@njit(cache=True, nogil=True, fastmath=True)
def breed(
    parents: Parents, learnt: Learnt, moves: Array, variables: Array, draws: Array, normals: Array
) -> tuple[Array, Array]:
    """A child for each of `moves`, and the rows of its three parents, the one that it starts from first.

    `variables` is the one to change where a move changes one.
    """
    x, merit, near, ends, along = parents
    starts, weights, sigma, shape, leaps = learnt
    children, lineage = np.empty((len(moves), x.shape[1])), np.empty((len(moves), 3), np.int64)
    greed, each = GREED * np.sum(merit <= 0) / len(x), near.shape[1]
    has_curve = len(along) < min(x.shape[1], 4)
    curve = fit_curve(x, merit, along) if has_curve else x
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
        if move == CURVE and has_curve:  # all members together cancel their errors, and fill the front's gaps
            for k in along:
                if size < 0.5:
                    rival = (rival * 97 + first) % 1
                    child[k] = x[:, k].min() + np.ptp(x[:, k]) * rival
            _place_on(curve, child, 1.4 * other, learnt, along)
        elif move in (SMOOTH, CURVE):  # the neighbours' mean cancels their separate errors, and downhill the shared one
            count = each if rival < 0.5 else min(each, 4)
            for k in range(len(child)):
                total = 0.0
                for neighbour in range(count):
                    total += x[near[i, neighbour], k]
                child[k] = total / count + 0.6 * size * (x[a, k] - x[b, k])
            add_downhill(child, 1.4 * other, starts, weights, along)
        elif move == CARRY:  # the old front's shape, moved as far as this member has come from it
            origin, to = _nearest(shape, child, along), int(rival * len(shape))
            for k in range(len(child)):
                has_leapt = leaps[k] != NONE and normals[c, k] < 0.8
                child[k] = shape[to, k] + (leaps[k] if has_leapt else x[i, k] - shape[origin, k])
            if size < 0.5:
                add_downhill(child, 1.4 * other, starts, weights, along)
        elif move == PROBE:
            width = sigma * np.exp(2.4 * size - 1.2)
            for k in range(len(child)):
                child[k] += width * normals[c, k]
        elif move == JUMP and (size < 0.7 or not 0 < child[j] < 1):
            child[j] = 1.1 * other - 0.05
        elif move == JUMP:
            child[j] += normals[c, 0] * 10 ** (-0.5 - 2.5 * other)
        elif move == POWER:
            j = along[int(rival * len(along))] if size < 0.7 else j
            child[j] = _power(child[j], normals[c, 0], other)
        else:  # fills the gap to another member, or extends the front away from it
            for k in range(len(child)):
                child[k] += (2.4 * size - 0.7) * (x[i, k] - x[b, k])
        if pin < PINNED and move <= PROBE and len(along) < len(child):
            for k in along:
                child[k] = x[i, k]
    return children, lineage


@njit(cache=True, nogil=True)
def best_leaps(shape: Array, children: Array, jumped: Array, gains: Array, along: Array) -> Array:
    """`jumped` is the variable that each child reset, or -1."""
    leaps, most = np.full(shape.shape[1], NONE), np.zeros(shape.shape[1])
    for c, j in enumerate(jumped):
        if j >= 0 and gains[c] > most[j] and j not in along:
            most[j], leaps[j] = gains[c], children[c, j] - shape[_nearest(shape, children[c], along), j]
    return leaps


@njit(cache=True, nogil=True, fastmath=True)
def _place_on(curve: Array, child: Array, share: float, learnt: Learnt, along: Array) -> None:
    row, place = terms(child, along), child.copy()
    for k in range(len(child)):
        child[k] = 0
        for term in range(len(row)):
            child[k] += row[term] * curve[term, k]
    add_downhill(child, share, learnt.starts, learnt.weights, along)
    for k in along:
        child[k] = place[k]


@njit(cache=True, nogil=True, fastmath=True)
def _nearest(shape: Array, point: Array, along: Array) -> int:
    best, least = 0, 1e300
    for row in range(len(shape)):
        square = 0.0
        for k in along:
            square += (shape[row, k] - point[k]) ** 2
        if square < least:
            best, least = row, square
    return best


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
