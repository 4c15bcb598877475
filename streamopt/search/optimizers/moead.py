"""MOEA/D (Zhang and Li 2007) and MOEA/D-DE (Li and Zhang 2009), with Tchebycheff scalarisation.

The papers make one child at a time. Here a generation's children are made and evaluated in a few batches, and then
offered to their subproblems one by one.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy  # loads each part on first use
from numba import njit

from streamopt.search.operators.directions import weights
from streamopt.search.operators.genetic import Genetic
from streamopt.search.operators.survival import ranges
from streamopt.search.operators.variation import differential
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

ALIKE = 4.0  # ranges within this ratio are left alone; beyond its square they are made equal
RATE = 0.2  # the share of the way to their new values that the scales move in a generation


@dataclass(kw_only=True)
class MOEAD(Genetic):
    """Member i is the solution of weight i.

    With probability `locality` a subproblem mates and competes within the `neighbourhood`, its nearest share of the
    weights, and otherwise with all. A child takes over at most `replacements` subproblems, if that is given.
    If `scaled`, objectives of unlike ranges are brought to one size; otherwise each counts in its own units.
    """

    neighbourhood: float = 0.2
    locality: float = 1.0
    replacements: int | None = None
    batches: int = 3
    scaled: bool = True
    _excess: Array | float = field(default=0.0, init=False, repr=False, compare=False)

    def start(self, population: Population, run: Run) -> Population:
        self._weights, self._nearest = _subproblems(population.f.shape[1], run.size)
        if run.evaluations <= run.size:  # a new search; the scales outlast a change
            self._excess = 0.0
        self._ideal = population.f[population.violation == 0].min(axis=0, initial=np.inf)
        holders, spare = np.arange(run.size), len(population) - run.size
        if spare:
            self._offer(population, holders, np.zeros(spare, np.int64), np.full(spare, run.size), 1, run)
        return population[holders]

    def step(self, population: Population, run: Run) -> Population:
        size, pool = run.size, population
        holders, order = np.arange(size), run.rng.permutation(size)
        local, first, second = run.rng.random((3, size))
        reach = np.where(local < self.locality, min(size, max(3, round(self.neighbourhood * size))), size)
        a = (first * reach).astype(np.int64)
        b = (a + 1 + (second * (reach - 1)).astype(np.int64)) % reach
        families = np.column_stack([order, self._nearest[order, a], self._nearest[order, b]])
        length = -(-size // self.batches)
        for begin in range(0, size, length):
            batch = slice(begin, begin + length)
            pool += self._children(pool, holders[families[batch]], run)
            self._offer(pool, holders, order[batch], reach[batch], self.replacements or size, run)
        if self.scaled:
            self._excess = (1 - RATE) * self._excess + RATE * _log_excess(pool)
        return pool[holders]

    def _children(self, pool: Population, families: Array, run: Run) -> Population:
        """A child for each row of `families`: a subproblem's own solution, and two mates."""
        return self._breed(pool, families[:, 1:], len(families), run)

    def _offer(self, pool: Population, holders: Array, homes: Array, reach: Array, limit: int, run: Run) -> None:
        draws = run.rng.random(len(homes) + run.size)
        strength = min(max(np.max(self._excess) / np.log(ALIKE) - 1, 0), 1)
        scaled = self._weights * np.exp(-strength * self._excess)
        _replace(pool.f, pool.violation, holders, self._nearest[homes], reach, limit, scaled, self._ideal, draws)


@dataclass(kw_only=True)
class MOEADDE(MOEAD):
    """`scale` and `crossover` are DE's F and CR; `crossover_eta` has no effect."""

    scale: float = 0.5
    locality: float = 0.9
    replacements: int | None = 2

    def _children(self, pool: Population, families: Array, run: Run) -> Population:
        own = pool.x.take(families[:, 0], axis=0)
        x = differential(own, families, run, scale=self.scale, crossover=self.crossover, donors=pool.x)
        x = np.minimum(np.maximum(x, run.lower), run.upper)
        return run.evaluate(self._mutate(x, run), pool.labels.take(families, axis=0))


def _log_excess(pool: Population) -> Array:
    """The logarithm of the factor by which each objective is too large.

    Its range over the front is set against the least range over all parents and children. Dominated points then cannot
    make an objective look large, nor can a front that has shrunk to one end make it look small and so stay there.
    """
    f = pool.f[pool.best()]
    if not len(f):
        return np.zeros(f.shape[1])
    least = ranges(pool).min()
    return np.log(np.clip(np.ptp(f, axis=0), least, np.finfo(float).max)) - np.log(least)


@cache
def _subproblems(objectives: int, size: int) -> tuple[Array, Array]:
    """The weights, and for each all others in order of distance."""
    lattice = weights(objectives, size)
    return np.ascontiguousarray(np.maximum(lattice, 1e-6)), scipy.spatial.distance.cdist(lattice, lattice).argsort(
        axis=1, kind="stable"
    )


@njit(cache=True, nogil=True)
def _replace(
    f: Array,
    violation: Array,
    holders: Array,
    rivals: Array,
    reach: Array,
    limit: int,
    weights: Array,
    ideal: Array,
    draws: Array,
) -> None:
    """Offer each of the last rows of f to the first `reach` of its `rivals`, which are shuffled as they are met."""
    for i in range(len(rivals)):
        child, taken = len(f) - len(rivals) + i, 0
        for k in range(len(ideal) if violation[child] == 0 else 0):
            ideal[k] = min(ideal[k], f[child, k])
        for place in range(reach[i]):
            pick = place + int(draws[i + place] * (reach[i] - place))
            j, rivals[i, pick] = rivals[i, pick], rivals[i, place]
            new, old = violation[child], violation[holders[j]]
            if new == 0 and old == 0:
                for k in range(len(ideal)):
                    new = max(new, weights[j, k] * (f[child, k] - ideal[k]))
                    old = max(old, weights[j, k] * (f[holders[j], k] - ideal[k]))
            if new <= old:
                holders[j] = child
                taken += 1
                if taken == limit:
                    break
