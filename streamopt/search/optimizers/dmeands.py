"""D-MEANDS and D-MEANDS-MD (Lafetá, Martins and Oliveira 2024).

The optimizer returns an unbounded archive, whose first `run.size` points are those that a response should work on.
"""

from dataclasses import dataclass, field

import numpy as np

from streamopt.search.operators.directions import require_several
from streamopt.search.operators.mating import Mating
from streamopt.search.operators.subsets import Subsets, with_known_front
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

TOURNAMENT = 4
SCORED_STEPS = 100  # after which the subsets' scores start again


@dataclass(kw_only=True)
class DMEANDS(Mating):
    """Each environment begins from the last archive, made up to `sample` populations by random points.

    Those that exceed a generation's budget wait, and take half of each generation until they are used up.
    """

    sample: int = 10
    steps: int = field(default=0, init=False)  # crossovers so far
    _leftover: Array = field(default_factory=lambda: np.empty((0, 0)), init=False, repr=False)

    def start(self, population: Population, run: Run) -> Population:
        require_several(population.f.shape[1])
        old = self._leftover.reshape(-1, population.x.shape[1])
        self._waiting = np.vstack([old, run.uniform(max(0, (self.sample - 1) * run.size - len(old)))])
        self._subsets, self._scored = Subsets(population), self.steps
        return self._report(population, run)

    def step(self, population: Population, run: Run) -> Population:
        recalled, self._waiting = np.split(self._waiting, [run.size // 2])
        count = run.size - len(recalled)
        first, second = self._parents(population, -(-count // 2), run)
        if self.steps - self._scored >= SCORED_STEPS:
            self._subsets.scores[:], self._scored = 0, self.steps
        self.steps += len(first)
        fresh = run.evaluate(np.vstack([recalled, self._cross(first, second, count, run)]))
        self._subsets.offer(fresh)
        return self._report(fresh if len(self._subsets.members) else population + fresh, run)

    def _parents(self, population: Population, pairs: int, run: Run) -> Array:
        subsets = self._subsets
        if not len(subsets.members):
            return population.x[run.rng.integers(len(population), size=(2, pairs))]
        masks, rows = subsets.masks, np.arange(pairs)
        entries = run.rng.integers(len(masks), size=(pairs, TOURNAMENT))
        first = entries[rows, subsets.scores[masks[entries]].argmax(axis=1)]
        entries = (first[:, None] + run.rng.integers(1, max(2, len(masks)), entries.shape)) % len(masks)
        second = entries[rows, subsets.scores[masks[entries]].argmax(axis=1)]
        return subsets.members.x[subsets.draw(masks[np.concatenate([first, second])], run.rng).reshape(2, -1)]

    def _report(self, latest: Population, run: Run) -> Population:
        """The archive, with those in most subsets first; or while it is empty, the least infeasible points."""
        members = self._subsets.members
        if not len(members):
            self._leftover = latest.x[:0]
            return latest[latest.violation.argsort(kind="stable")[: run.size]]
        members = members[(-self._subsets.memberships()).argsort(kind="stable")]
        self._leftover = members.x[run.size :]
        return with_known_front(members, 0)
