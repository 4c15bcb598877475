"""DNSGA-II* and DNSGA-II+, which Lafetá, Martins and Oliveira (2024) compare with D-MEANDS."""

from dataclasses import dataclass

import numpy as np

from streamopt.search.operators.mating import Mating
from streamopt.search.operators.subsets import merged, with_archive
from streamopt.search.optimizers.nsga2 import NSGA2
from streamopt.search.population import Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class ArchivedNSGA2(Mating, NSGA2):
    """DNSGA-II*: NSGA-II with a passive archive, which is emptied at a change. With `strangers`, DNSGA-II+."""

    def start(self, population: Population, run: Run) -> Population:
        self._archive = population[population.best()]
        return with_archive(super().start(population, run), self._archive)

    def step(self, population: Population, run: Run) -> Population:
        core = population[np.arange(run.size)]
        first, second = core.x[self._pairs(core, run).T]
        children = run.evaluate(self._cross(first, second, run.size, run))
        self._archive = merged(self._archive, children)
        return with_archive(super().start(core + children, run), self._archive)
