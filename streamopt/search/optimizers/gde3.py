"""Generalised differential evolution (Kukkonen and Lampinen 2005)."""

from dataclasses import dataclass

import numpy as np

from streamopt.search.operators.survival import relations, stepwise
from streamopt.search.operators.variation import differential, mates
from streamopt.search.options import Checked
from streamopt.search.population import Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class GDE3(Checked):
    """`scale` and `crossover` are DE's F and CR."""

    scale: float = 0.5
    crossover: float = 0.5

    def start(self, population: Population, run: Run) -> Population:
        return stepwise(population, run.size)

    def step(self, population: Population, run: Run) -> Population:
        size = len(population)
        parents = mates(size, 3, run)
        x = differential(population.x, parents, run, scale=self.scale, crossover=self.crossover)
        trials = run.evaluate(x, population.labels.take(parents, axis=0))
        pool, rows = population + trials, np.arange(size)
        verdict = relations(pool.f, pool.violation, rows + size, rows)
        tied = (verdict == 0) & ((trials.violation > 0) | (trials.f == population.f).all(axis=1))
        return stepwise(pool[np.concatenate([(verdict <= 0) & ~tied, verdict >= 0])], run.size)
