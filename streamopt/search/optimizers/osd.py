"""MOEA-OSD: objective space decomposition with maximin fitness (Liu, Li, Jin and Jiao 2021, section 3.1)."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from streamopt.search.operators.directions import weights
from streamopt.search.operators.variation import differential, gaussian, mates
from streamopt.search.options import Checked
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

DISPARITY = 2.0  # how many times wider than the narrowest an objective may spread before it is scaled down


@dataclass(kw_only=True)
class OSD(Checked):
    """Member i is the solution of reference vector i.

    `scale` and `crossover` are DE's F and CR. Gaussian mutation changes `mutations` variables of a child on average,
    by `sigma` times their range.

    The paper's vectors fan out from the ideal point, which crowds the knee of a convex front. With `parallel`, they
    are parallel lines across the front's range, and space two objectives evenly whatever the front's shape.
    """

    scale: float = 0.38
    crossover: float = 0.6
    mutations: float = 0.7
    sigma: float = 0.07
    parallel: bool = False

    def start(self, population: Population, run: Run) -> Population:
        vectors = weights(population.f.shape[1], run.size)
        self._vectors = np.ascontiguousarray((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T)  # eq. 3
        self._ideal = np.full(population.f.shape[1], np.inf)
        return population if len(population) <= run.size else self._select(population, None)

    def step(self, population: Population, run: Run) -> Population:
        size, feasible = len(population), not population.violation.any()
        fitness = maximin(_translate(population.f, self._ideal, size)) if feasible else population.violation
        parents = _fittest_first(mates(size, 3, run), fitness)
        x = differential(population.x, parents, run, scale=self.scale, crossover=self.crossover)
        x = gaussian(x, run, rate=self.mutations / x.shape[1], sigma=self.sigma)
        children = run.evaluate(x, population.labels.take(parents, axis=0))
        return self._select(population + children, size if feasible else 0)

    def _select(self, pool: Population, incumbents: int | None) -> Population:
        """The next parents. The first `incumbents` of the pool hold the vectors now; None selects by fitness alone."""
        size = self._vectors.shape[1]
        feasible = (pool.violation == 0).nonzero()[0]
        if len(feasible) < size:
            return pool[pool.violation.argsort(kind="stable")[:size]]
        f = _translate(pool.f.take(feasible, axis=0), self._ideal, size)
        fitness = maximin(f)
        survivors = fitness.argsort(kind="stable")[: max(size, np.count_nonzero(fitness < 0))]  # section 3.1.3
        if incumbents is None:
            return pool[feasible[survivors[:size]]]
        places = _flatten(f, fitness) if self.parallel else f
        return pool[feasible[_occupy(f, places, survivors, self._vectors, incumbents)]]


def _flatten(f: Array, fitness: Array) -> Array:
    """Scale f to the range of its front, and move each point along the diagonal until its objectives sum to 1."""
    extent = f[(fitness < 0) | (fitness == fitness.min())].max(axis=0)
    scaled = f / np.where(extent > 0, extent, 1)
    return scaled + (1 - scaled.sum(axis=1, keepdims=True)) / f.shape[1]


@njit(cache=True, nogil=True)
def _fittest_first(parents: Array, fitness: Array) -> Array:
    """Make the fittest of each child's parents its base. The paper does not say how parents are chosen."""
    for row in parents:
        for k in range(1, len(row)):
            if fitness[row[k]] < fitness[row[0]]:
                row[0], row[k] = row[k], row[0]
    return parents


@njit(cache=True, nogil=True)
def _translate(f: Array, ideal: Array, parents: int) -> Array:
    """Update the ideal point, and measure f from it.

    The paper's objectives share a scale. Where they do not, angles would tell nothing apart, so an objective over
    which the parents spread far wider than over the others is scaled down.
    """
    spread = np.zeros(len(ideal))
    narrowest = np.inf
    for k in range(len(ideal)):
        ideal[k] = min(ideal[k], f[:, k].min())
        for i in range(parents):
            spread[k] += f[i, k] - ideal[k]
        if spread[k] > 0:
            narrowest = min(narrowest, spread[k])
    moved = np.empty_like(f)
    for k in range(len(ideal)):
        ratio = spread[k] / narrowest
        shrink = max(1.0, min(ratio, (ratio / DISPARITY) ** 2))  # continuous, and complete from DISPARITY squared
        for i in range(len(f)):
            moved[i, k] = (f[i, k] - ideal[k]) / shrink
    return moved


@njit(cache=True, nogil=True, fastmath=True)
def maximin(f: Array) -> Array:
    """Eq. 6 for finite f: below 0 for a non-dominated point, and the lower the less crowded.

    Of identical points only the first is scored; the others get a fitness worse than any.
    """
    count, last = len(f), f.shape[1] - 1
    columns = f.T.copy()
    fitness, margin = np.full(count, -1e300), np.empty(count)
    for j in range(count):
        if _repeats(columns, j):
            fitness[j] = 1e300
            continue
        for i in range(count):
            margin[i] = columns[0, i] - f[j, 0]
        for k in range(1, last):
            for i in range(count):
                margin[i] = min(margin[i], columns[k, i] - f[j, k])
        margin[j], value = -1e300, f[j, last]
        for i in range(count):
            fitness[i] = max(fitness[i], min(margin[i], columns[last, i] - value))
    return fitness


@njit(cache=True, nogil=True, inline="always")
def _repeats(columns: Array, j: int) -> bool:
    suspects = 0
    for i in range(j):  # without a branch, so that it is vectorised
        suspects += columns[0, i] == columns[0, j]
    for i in range(j if suspects else 0):
        k = 0
        while k < len(columns) and columns[k, i] == columns[k, j]:
            k += 1
        if k == len(columns):
            return True
    return False


@njit(cache=True, nogil=True, fastmath=True)
def _occupy(f: Array, places: Array, survivors: Array, vectors: Array, incumbents: int) -> Array:
    """The row of f that each vector keeps; the first `incumbents` rows hold the vectors now.

    The closest survivor (eq. 5) replaces an incumbent that it dominates, or that is incomparable and further from
    the vector (section 3.1.4). Dominance is judged by f, and angles by `places`.
    """
    objectives, size = vectors.shape
    closest = np.zeros(size, np.int64)
    best = np.full(size, -1.0)
    cosine = np.empty(size)
    for row in survivors:
        norm = 1e-300
        for k in range(objectives):
            norm += places[row, k] ** 2
        cosine[:] = 0
        for k in range(objectives):
            component = places[row, k] / np.sqrt(norm)
            for i in range(size):
                cosine[i] += component * vectors[k, i]
        for i in range(size):
            if cosine[i] > best[i]:
                best[i], closest[i] = cosine[i], row
    for i in range(incumbents):
        new = closest[i]
        better = worse = False
        dot, norm = 0.0, 1e-300
        for k in range(objectives):
            better |= f[new, k] < f[i, k]
            worse |= f[new, k] > f[i, k]
            dot += places[i, k] * vectors[k, i]
            norm += places[i, k] ** 2
        if not better or (worse and best[i] <= dot / np.sqrt(norm)):
            closest[i] = i
    return closest
