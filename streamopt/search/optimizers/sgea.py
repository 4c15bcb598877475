"""SGEA, the steady-state and generational algorithm (Jiang and Yang 2017).

The paper makes one child at a time. Here a generation's children are made and evaluated in a few batches, and then
enter the population one by one.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads each part on first use
from numba import njit

from streamopt.search.operators.dominance import BETTER, WORSE, compare, dominators
from streamopt.search.operators.genetic import Genetic
from streamopt.search.operators.survival import ranges, split, tournament
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class SGEA(Genetic):
    """A member's fitness is the number that dominate it, and those of fitness 0 are the archive.

    If `scaled`, distances count each objective relative to its range; otherwise in its own units, as in the paper.
    """

    batches: int = 2
    scaled: bool = True

    def start(self, population: Population, run: Run) -> Population:
        admitted, last = split(dominators(population.f, population.violation), run.size)
        if not len(admitted) and len(last) > run.size and population.violation[last[0]] == 0:
            f = population.f[last] / (ranges(population[last]) if self.scaled else 1)
            last = last[_truncate(scipy.spatial.distance.cdist(f, f, "sqeuclidean"), run.size)]
        return population[np.concatenate([admitted, last])[: run.size]]

    def step(self, population: Population, run: Run) -> Population:
        pool, members = population, np.arange(len(population))
        fitness = dominators(pool.f, pool.violation)
        length = -(-run.size // self.batches)
        for begin in range(0, run.size, length):
            count = min(length, run.size - begin)
            pairs, archive = tournament(fitness, 2 * count, run).reshape(-1, 2), (fitness == 0).nonzero()[0]
            coin, pick, victims = run.rng.random((3, count))
            pairs[:, 0] = np.where(coin < 0.5, pairs[:, 0], archive[(pick * len(archive)).astype(np.int64)])
            pool += self._breed(pool, members[pairs], count, run)
            _insert(pool.f, pool.violation, members, fitness, victims)
        newcomers = members[members >= len(population)]
        return self.start(pool[np.concatenate([newcomers, np.arange(len(population))])], run)


@njit(cache=True, nogil=True)
def _insert(f: Array, violation: Array, members: Array, fitness: Array, victims: Array) -> None:
    """Let each of the last rows of f replace the worst member, unless it is worse still. `victims` break ties."""
    size = len(members)
    columns, excess, verdicts = f[members].T.copy(), violation[members], np.empty(size, np.int64)
    for i in range(len(victims)):
        child, own, most = len(f) - len(victims) + i, 0, 0
        compare(f[child], violation[child], columns, excess, verdicts)
        for j in range(size):
            own += verdicts[j] == WORSE
            fitness[j] += verdicts[j] == BETTER
            most = max(most, fitness[j])
        # Neither a rejected child nor the worst member is in anybody's count: whatever they dominated would be worse.
        if own <= most:
            worst = int(victims[i] * size)
            while fitness[worst] < most:
                worst = worst + 1 if worst + 1 < size else 0
            members[worst], fitness[worst], excess[worst] = child, own, violation[child]
            for k in range(len(columns)):
                columns[k, worst] = f[child, k]


@njit(cache=True, nogil=True)
def _truncate(distances: Array, keep: int) -> Array:
    """A mask of the points kept: of the closest pair, the one nearer to a third point goes, again and again."""
    count = len(distances)
    alive, nearest = np.full(count, True), np.empty(count, np.int64)
    for i in range(count):
        nearest[i] = _nearest(distances, alive, i, i)
    for _ in range(count - keep):
        a, least = -1, np.inf
        for i in range(count):
            if alive[i]:
                if not alive[nearest[i]]:
                    nearest[i] = _nearest(distances, alive, i, i)
                if a < 0 or distances[i, nearest[i]] < least:
                    a, least = i, distances[i, nearest[i]]
        b = nearest[a]
        closer = distances[a, _nearest(distances, alive, a, b)] <= distances[b, _nearest(distances, alive, b, a)]
        alive[a if closer else b] = False
    return alive


@njit(cache=True, nogil=True)
def _nearest(distances: Array, alive: Array, i: int, skip: int) -> int:
    best, least = -1, np.inf
    for j in range(len(alive)):
        if distances[i, j] <= least and alive[j] and j != i and j != skip:
            best, least = j, distances[i, j]
    return best
