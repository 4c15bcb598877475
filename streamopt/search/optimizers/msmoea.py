"""MS-MOEA, which Lafetá, Martins and Oliveira (2024) compare with D-MEANDS."""

from dataclasses import dataclass, field

import numpy as np

from streamopt.search.operators.mating import Mating
from streamopt.search.operators.subsets import merged, with_archive
from streamopt.search.operators.survival import ranks, relations
from streamopt.search.operators.variation import differential, mates
from streamopt.search.population import Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class MSMOEA(Mating):
    """An approximation of Wang and Li 2010: one parent comes from the population and one from the archive.

    After a change the old archive takes half of each generation until all of it has been evaluated again.
    """

    _archive: Population | None = field(default=None, init=False, repr=False)

    def start(self, population: Population, run: Run) -> Population:
        self._waiting = run.rng.permutation(self._archive.x) if self._archive else population.x[:0]
        self._archive, self._genetic = population[population.best()], 0.5
        return with_archive(population[ranks(population).argsort(kind="stable")[: run.size]], self._archive)

    def step(self, population: Population, run: Run) -> Population:
        assert self._archive is not None
        core = population[np.arange(run.size)]
        recalled, self._waiting = np.split(self._waiting, [run.size // 2])
        count, elite = run.size - len(recalled), self._archive or core
        own, other = core.x[run.rng.permutation(run.size)[:count]], elite.x[run.rng.integers(len(elite), size=count)]
        x = self._cross(own, other, count, run)
        genetic = run.binary | (run.rng.random(count) < self._genetic)
        if not genetic.all():
            parents = np.column_stack([run.size + np.arange(count), mates(run.size, 2, run)[:count]])
            trials = differential(own, parents, run, scale=0.5, crossover=0.9, donors=np.vstack([core.x, other]))
            x = np.where(genetic[:, None], x, trials)
        fresh = run.evaluate(np.vstack([x, recalled]))
        self._archive = merged(self._archive, fresh)
        newest = {point.tobytes() for point in self._archive.x[-len(fresh) :]}
        entered = np.array([point.tobytes() in newest for point in fresh.x[:count]])
        if entered.any():
            self._genetic = float(np.clip(genetic[entered].mean(), 0.1, 0.9))
        return with_archive(self._admit(core, fresh[np.arange(count)], run), self._archive)

    def _admit(self, core: Population, children: Population, run: Run) -> Population:
        """Children that no member dominates replace dominated members, and then random ones."""
        pool = core + children
        child, member = np.indices((len(children), len(core))).reshape(2, -1)
        verdict = relations(pool.f, pool.violation, len(core) + child, member).reshape(len(children), -1)
        winners = np.flatnonzero((verdict >= 0).all(axis=1))
        dominated = (ranks(core) > 0) | (verdict[winners] > 0).any(axis=0)
        staying = (dominated + run.rng.random(len(core))).argsort()[: len(core) - len(winners)]
        return pool[np.concatenate([staying, len(core) + winners])]
