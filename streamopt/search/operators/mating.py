"""The crossover and mutation that D-MEANDS shares with the algorithms that it is compared with."""

from dataclasses import dataclass

import numpy as np

from streamopt.search.operators.genetic import Genetic
from streamopt.search.operators.variation import flip
from streamopt.search.population import Array
from streamopt.search.run import Run


@dataclass(kw_only=True)
class Mating(Genetic):
    """A binary child has `flips` bits flipped on average. A share `strangers` of the matings takes a random point."""

    flips: float = 0.1
    strangers: float = 0.0

    def _mutate(self, x: Array, run: Run) -> Array:
        return flip(x, run, rate=self.flips / x.shape[1]) if run.binary else super()._mutate(x, run)

    def _cross(self, first: Array, second: Array, count: int, run: Run) -> Array:
        strange = run.rng.random((len(first), 1)) < self.strangers
        parents = np.vstack([first, np.where(strange, run.uniform(len(first)), second)])
        return self._vary(parents, np.arange(len(parents)).reshape(2, -1).T, count, run)
