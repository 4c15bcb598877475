"""The response of SGEA (Jiang and Yang 2017)."""

from dataclasses import dataclass, field

import numpy as np
import scipy  # loads each part on first use

from streamopt.search.operators.dominance import dominators
from streamopt.search.operators.survival import ranges
from streamopt.search.operators.variation import repair
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class SGEAResponse:
    """Re-evaluate a well-spread half, and move the rest towards its best members by as far as the front last moved.

    If `scaled`, the spread counts each objective relative to its range; otherwise in its own units, as in the paper.
    """

    scaled: bool = True
    _centre: Array | None = field(default=None, init=False, repr=False, compare=False)

    def respond(self, population: Population, run: Run) -> Population:
        before, self._centre = self._centre, _centre(population)
        spread = _spread(population, run.size // 2, ranges(population) if self.scaled else 1)
        kept, x = run.evaluate(population.x[spread]), population.x[~spread]
        if before is None:
            return kept + run.evaluate(run.uniform(len(x)))
        step = np.linalg.norm(self._centre - before)
        direction = _centre(kept) - kept.x.mean(axis=0)
        direction /= max(np.linalg.norm(direction), 1e-300)
        noise = run.rng.standard_normal(x.shape) / (2 * np.sqrt(x.shape[1]))
        return kept + run.evaluate(repair(x + step * (direction + noise), x, run))


def _centre(population: Population) -> Array:
    return population.x[dominators(population.f, population.violation) == 0].mean(axis=0)


def _spread(population: Population, count: int, units: Array | float) -> Array:
    """A mask of the best member in each objective, and then of those farthest from the ones chosen; feasible first."""
    feasible = population.violation == 0
    f = np.where(feasible[:, None], population.f / units, 0)
    distances, gap = scipy.spatial.distance.cdist(f, f), np.where(feasible, np.inf, -1)
    distances[~feasible] = np.inf
    ends = list(dict.fromkeys(np.where(feasible[:, None], f, np.inf).argmin(axis=0)))
    for place in range(count):
        row = ends[place] if place < len(ends) else gap.argmax()
        np.minimum(gap, distances[row], out=gap)
        gap[row] = -np.inf
    return gap == -np.inf
