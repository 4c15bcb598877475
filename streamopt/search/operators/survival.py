"""Ranking and choosing points. Feasible beats infeasible, and among infeasible points the smaller violation wins."""

import moocore
import numpy as np
from numba import njit

from streamopt.search.population import Array, Population
from streamopt.search.run import Run


def ranks(population: Population) -> Array:
    """The number of each member's non-dominated front, from 0. Infeasible members rank behind all others."""
    infeasible = population.violation > 0
    if not infeasible.any():
        return moocore.pareto_rank(population.f)
    rank = np.zeros(len(population), np.int32)
    if not infeasible.all():
        rank[~infeasible] = moocore.pareto_rank(population.f[~infeasible]) + 1
    rank[infeasible] = rank.max() + 1 + np.unique(population.violation[infeasible], return_inverse=True)[1]
    return rank - 1


def split(rank: Array, size: int) -> tuple[Array, Array]:
    """The rows that are sure to be among the `size` of least rank, and the front that must fill the other places."""
    last = np.partition(rank, size - 1)[size - 1]
    return (rank < last).nonzero()[0], (rank == last).nonzero()[0]


def ranges(population: Population) -> Array:
    """Each objective's range over the feasible members, or 1 where it has none."""
    f = population.f[population.violation == 0]
    span = f.max(axis=0, initial=-np.inf) - f.min(axis=0, initial=np.inf)
    return np.where((span > 0) & (span < np.inf), span, 1.0)


def tournament(score: Array, count: int, run: Run) -> Array:
    """The winners of `count` binary tournaments; the lower score wins."""
    a, b = (run.rng.random((2, count)) * len(score)).astype(np.int64)
    return np.where(score[a] <= score[b], a, b)


def crowding(f: Array, rank: Array) -> Array:
    """Within each front, the sum over objectives of the relative gap between a point's neighbours; inf at the ends."""
    return _crowding(f, _orders(f, rank), rank)


def by_rank_and_crowding(population: Population, size: int) -> tuple[Array, Array]:
    """The rows of the `size` best members in NSGA-II's order, best first, and their crowding distances."""
    rank = ranks(population)
    distance = crowding(population.f, rank)
    rows = np.lexsort((-distance, rank))[:size]
    return rows, distance[rows]


def stepwise(pool: Population, size: int) -> Population:
    """Admit whole fronts, then drop the most crowded point of the last, one at a time, until `size` are left."""
    if len(pool) <= size:
        return pool
    admitted, last = split(ranks(pool), size)
    places = size - len(admitted)
    if pool.violation[last[0]] == 0:
        f = pool.f[last]
        last = last[_thin(f, np.ascontiguousarray(f.T.argsort(axis=1, kind="stable")), places)]
    return pool[np.concatenate([admitted, last[:places]])]


def _orders(f: Array, rank: Array) -> Array:
    return np.array([np.lexsort((column, rank)) for column in f.T])


@njit(cache=True, nogil=True)
def _crowding(f: Array, orders: Array, rank: Array) -> Array:
    distance = np.zeros(len(f))
    for k in range(len(orders)):
        order, first = orders[k], 0
        for last in range(len(f)):
            if last + 1 < len(f) and rank[order[last + 1]] == rank[order[first]]:
                continue
            span = f[order[last], k] - f[order[first], k]
            if 0 < span < np.inf:
                for i in range(first + 1, last):
                    distance[order[i]] += (f[order[i + 1], k] - f[order[i - 1], k]) / span
            distance[order[first]] = distance[order[last]] = np.inf
            first = last + 1
    return distance


@njit(cache=True, nogil=True)
def _thin(f: Array, orders: Array, keep: int) -> Array:
    """A mask of the points kept. Each objective's order is a linked list, so a removal touches only its neighbours."""
    count, objectives = f.shape
    below, above = np.full((objectives, count), -1), np.full((objectives, count), -1)
    spans = np.empty(objectives)
    for k in range(objectives):
        spans[k] = max(f[orders[k, -1], k] - f[orders[k, 0], k], 1e-300)
        for i in range(1, count):
            below[k, orders[k, i]], above[k, orders[k, i - 1]] = orders[k, i - 1], orders[k, i]
    alive, distance = np.full(count, True), np.full(count, -1.0)  # a negative distance is out of date
    for _ in range(count - keep):
        worst = -1
        for i in range(count):
            if distance[i] < 0:
                distance[i] = 0
                for k in range(objectives):
                    a, b = below[k, i], above[k, i]
                    distance[i] += np.inf if min(a, b) < 0 else (f[b, k] - f[a, k]) / spans[k]
            if alive[i] and (worst < 0 or distance[i] < distance[worst]):
                worst = i
        alive[worst] = False
        for k in range(objectives):
            a, b = below[k, worst], above[k, worst]
            if a >= 0:
                above[k, a], distance[a] = b, -1
            if b >= 0:
                below[k, b], distance[b] = a, -1
    return alive


@njit(cache=True, nogil=True)
def relations(f: Array, violation: Array, first: Array, second: Array) -> Array:
    """For each pair of rows: 1 if the first dominates, -1 if the second does, else 0."""
    result = np.empty(len(first), np.int64)
    for i in range(len(first)):
        a, b = first[i], second[i]
        better, worse = violation[a] < violation[b], violation[a] > violation[b]
        for k in range(f.shape[1] if violation[a] + violation[b] == 0 else 0):
            better |= f[a, k] < f[b, k]
            worse |= f[a, k] > f[b, k]
        result[i] = int(better) - int(worse)
    return result
