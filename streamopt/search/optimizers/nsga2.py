"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002)."""

from dataclasses import dataclass

import numpy as np

from streamopt.search.operators.genetic import Genetic
from streamopt.search.operators.survival import by_rank_and_crowding, relations
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class NSGA2(Genetic):
    """A tournament goes to the lower rank, or without `by_rank` to the dominating point; then to the less crowded."""

    by_rank: bool = True

    def start(self, population: Population, run: Run) -> Population:
        rows, self._distance = by_rank_and_crowding(population, run.size)
        return population[rows]  # best first

    def step(self, population: Population, run: Run) -> Population:
        return self.start(population + self._breed(population, self._pairs(population, run), run.size, run), run)

    def _pairs(self, population: Population, run: Run) -> Array:
        entries = 4 * -(-run.size // 2)
        shuffles = [run.rng.permutation(len(population)) for _ in range(-(-entries // len(population)))]
        a, b = np.concatenate(shuffles)[:entries].reshape(-1, 2).T.copy()
        if self.by_rank:
            winners = np.minimum(a, b)
        else:
            verdict = relations(population.f, population.violation, a, b)
            winners = np.where(np.where(verdict, verdict > 0, self._distance[a] >= self._distance[b]), a, b)
        return winners.reshape(-1, 2)
