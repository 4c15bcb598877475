"""The response of dCOEA (Goh and Tan 2009)."""

from collections import deque

import numpy as np

from streamopt.search.population import Array, Population
from streamopt.search.run import Run

REMEMBERED = 5  # archive members at each change


class TemporalMemory:
    """dCOEA's response: drop the archive, and start from a few members of each past one, `run.size` at most."""

    def __init__(self) -> None:
        self._memory: deque[Array] = deque()

    def respond(self, population: Population, run: Run) -> Population:
        best = population[population.best()]
        if len(best):
            rows = dict.fromkeys([*best.f.argmin(axis=0), *run.rng.permutation(len(best))])
            self._memory.extend(best.x[list(rows)[:REMEMBERED]])
        while len(self._memory) > run.size:
            self._memory.popleft()
        return run.evaluate(np.array(self._memory) if self._memory else population.x)
