"""Differential evolution with vector evaluation and non-dominated sorting (Adekoya and Helbig 2023, Algorithm 8)."""

from dataclasses import dataclass

import numpy as np

from streamopt.errors import InputError
from streamopt.search.operators.survival import stepwise
from streamopt.search.operators.variation import differential, mates
from streamopt.search.options import check
from streamopt.search.population import Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class HDE:
    """DE/best/1/bin with a group of members for each objective. Each generation draws F from the range `scale`."""

    scale: tuple[float, float] = (0.4, 1.0)
    crossover: float = 0.8

    def __post_init__(self) -> None:
        if np.shape(self.scale) != (2,):
            raise InputError(f"scale must be a range such as (0.4, 1.0), not {self.scale!r}.")
        for end in self.scale:
            check(scale=end, crossover=self.crossover)

    def start(self, population: Population, run: Run) -> Population:
        return stepwise(population, run.size)

    def step(self, population: Population, run: Run) -> Population:
        size, objectives = population.f.shape
        # A difference vector needs three members, so a small population serves only some objectives each time.
        served = run.rng.permutation(objectives)[: size // 3]
        groups = np.array_split(run.rng.permutation(size), len(served))
        parents = np.empty((size, 3), np.int64)
        for k, group in enumerate(groups):
            parents[group, 1:] = group[mates(len(group), 2, run)]
            best = np.lexsort((population.f[group, served[k]], population.violation[group]))[0]
            parents[groups[k - 1], 0] = group[best]
        x = differential(population.x, parents, run, scale=run.rng.uniform(*self.scale), crossover=self.crossover)
        return stepwise(population + run.evaluate(x, population.labels.take(parents, axis=0)), run.size)
