"""The optimizer of DDIS-MOEA/D-DE, which Lafetá, Martins and Oliveira (2024) compare with D-MEANDS."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads each part on first use

from streamopt.search.operators.mating import Mating
from streamopt.search.operators.subsets import merged, with_archive
from streamopt.search.optimizers.moead import MOEADDE
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class ArchivedMOEADDE(Mating, MOEADDE):
    """MOEA/D-DE with a passive archive. On bits, a sigmoid turns the differential into each one's probability."""

    def start(self, population: Population, run: Run) -> Population:
        self._archive = population[population.best()]
        return with_archive(super().start(population, run), self._archive)

    def step(self, population: Population, run: Run) -> Population:
        return with_archive(super().step(population[np.arange(run.size)], run), self._archive)

    def _children(self, pool: Population, families: Array, run: Run) -> Population:
        if run.binary:
            own, a, b = pool.x[families.T]
            x = run.rng.random(own.shape) < scipy.special.expit(6 * (own + self.scale * (a - b) - 0.5))
            children = run.evaluate(self._mutate(x.astype(float), run))
        else:
            children = super()._children(pool, families, run)
        self._archive = merged(self._archive, children)
        return children
