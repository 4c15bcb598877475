"""NSGA-III (Deb and Jain 2014)."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from streamopt.search.operators.directions import weights
from streamopt.search.operators.genetic import Genetic
from streamopt.search.operators.survival import ranks, split, tournament
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class NSGA3(Genetic):
    """There is a reference direction for each member. Mating is random among feasible members."""

    crossover_eta: float = 30.0

    def start(self, population: Population, run: Run) -> Population:
        if len(population) <= run.size:
            return population
        admitted, last = split(ranks(population), run.size)
        rows = np.concatenate([admitted, run.rng.permutation(last)])
        if len(rows) == run.size or population.violation[last[0]] > 0:
            return population[rows[: run.size]]
        directions = weights(population.f.shape[1], run.size)
        niche, distance = associate(normalise(population.f[rows]), directions)
        return population[rows[_fill(niche, distance, len(admitted), run.rng.permutation(run.size))]]

    def step(self, population: Population, run: Run) -> Population:
        pairs = tournament(population.violation, 2 * -(-run.size // 2), run).reshape(-1, 2)
        return self.start(population + self._breed(population, pairs, run.size, run), run)


def normalise(f: Array) -> Array:
    """Measure f from its ideal point, in units of the intercepts of the plane through its extreme points."""
    columns = f.T.copy()
    columns -= columns.min(axis=1, keepdims=True)
    columns /= np.maximum(columns.max(axis=1, keepdims=True), 1e-300)
    axes = np.where(np.eye(len(columns)), 1, 1e6)
    extremes = columns.T[(axes[:, :, None] * columns).max(axis=1).argmin(axis=1)]
    if abs(np.linalg.det(extremes)) > 1e-300:
        plane = np.linalg.solve(extremes, np.ones(len(columns)))
        if ((plane > 0) & (plane < 1e12)).all():
            columns *= plane[:, None]
    return columns.T


def associate(f: Array, directions: Array) -> tuple[Array, Array]:
    """The direction nearest to each point, and the squared perpendicular distance from it."""
    along = f @ (directions.T / np.sqrt((directions**2).sum(axis=1)))
    niche = along.argmax(axis=1)
    return niche, (f**2).sum(axis=1) - along[np.arange(len(f)), niche] ** 2


@njit(cache=True, nogil=True)
def _fill(niche: Array, distance: Array, admitted: int, order: Array) -> Array:
    """A mask of the first `admitted` points and of others, in random order, that fill the emptiest niches."""
    chosen, counts, waiting = np.full(len(niche), False), np.zeros(len(order)), np.zeros(len(order))
    for i in range(len(niche)):
        chosen[i] = i < admitted
        counts[niche[i]] += chosen[i]
        waiting[niche[i]] += not chosen[i]
    places = len(order) - admitted
    for level in range(len(niche)):
        for j in order:
            if places == 0:
                return chosen
            if counts[j] == level and waiting[j]:
                pick = -1
                for i in range(admitted, len(niche)):
                    if niche[i] == j and not chosen[i] and (pick < 0 or (level == 0 and distance[i] < distance[pick])):
                        pick = i
                chosen[pick] = True
                counts[j] += 1
                waiting[j] -= 1
                places -= 1
    return chosen
