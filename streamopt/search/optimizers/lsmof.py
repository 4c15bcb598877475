"""LSMOF (He et al. 2019), cut into generations of equal cost so that it can follow a stream."""

import math
from dataclasses import dataclass, field

import moocore
import numpy as np

from streamopt.search.operators.variation import mates
from streamopt.search.optimizers.nsga2 import NSGA2
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

REFERENCES = 10
VECTORS = 30
CROSSOVER = 0.2


@dataclass(kw_only=True)
class LSMOF(NSGA2):
    """Search along rays from the box's corners for 60 % of the first `generations`, and as NSGA-II ever after.

    A change ends the first stage early: a round can cost more than an environment lasts, and its scores go stale.
    A generation of it that adds nothing to the front is followed by one of NSGA-II, lest a stall pass for convergence.
    """

    generations: int = 100
    _age: int = field(default=0, init=False, repr=False)
    _barren: bool = field(default=False, init=False, repr=False)
    _round: "Round | None" = field(default=None, init=False, repr=False)

    def start(self, population: Population, run: Run) -> Population:
        if self._age:
            self._age = self.generations
        return super().start(population, run)

    def step(self, population: Population, run: Run) -> Population:
        self._age += 1
        if self._barren or self._age > 0.6 * self.generations:
            self._barren = False
            return super().step(population, run)
        if self._round is None or self._round.finished:
            evolutions = math.ceil(0.05 * self.generations * run.size / (2 * VECTORS * REFERENCES))
            self._round = Round(population, evolutions, run)
        pool = population + self._round.advance(run)
        self._barren = not (pool.best() >= len(population)).any()
        return super().start(pool, run)


class Round:
    """Differential evolution of weight vectors. Each puts a point on every ray, and scores their hypervolume.

    The rays run from both corners of the box through the first members of `population`, which is sorted best first.
    """

    def __init__(self, population: Population, evolutions: int, run: Run) -> None:
        rows = np.tile(np.arange(min(REFERENCES, len(population))), 2)
        self._corners = np.repeat([run.lower, run.upper], len(rows) // 2, axis=0)
        towards = population.x[rows] - self._corners
        self._rays = towards / np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), 1e-300)
        self._labels = population.labels[rows]
        self._reach = np.linalg.norm(run.upper - run.lower) / 2
        known = np.isfinite(population.violation)[:, None]
        self._worst = population.f.max(axis=0, where=known, initial=-np.inf)
        self._weights = self._trials = self._reach * run.rng.random((VECTORS, len(rows)))
        self._scores = np.full(VECTORS, -np.inf)
        self._found: Population | None = None  # the trials' points evaluated so far
        self._left = evolutions + 1

    @property
    def finished(self) -> bool:
        return self._left == 0

    def advance(self, run: Run) -> Population:
        """Evaluate and return up to `run.size` more of the trials' points."""
        done = 0 if self._found is None else len(self._found)
        vector, ray = np.divmod(np.arange(done, min(done + run.size, self._trials.size)), len(self._rays))
        x = self._corners[ray] + self._trials[vector, ray, None] * self._rays[ray]
        new = run.evaluate(x, self._labels[ray, None])
        self._found = new if self._found is None else self._found + new
        if len(self._found) == self._trials.size:
            self._evolve(self._found, run)
        return new

    def _evolve(self, found: Population, run: Run) -> None:
        shape = self._trials.shape
        scores = np.array([self._score(found[rows]) for rows in np.arange(len(found)).reshape(shape)])
        self._weights = np.where((scores >= self._scores)[:, None], self._trials, self._weights)
        self._scores = np.maximum(scores, self._scores)
        a, b, c = self._weights[mates(VECTORS, 3, run).T]
        crossed = run.rng.random(shape) < CROSSOVER
        crossed[np.arange(VECTORS), run.rng.integers(shape[1], size=VECTORS)] = True
        mutants = a + run.rng.uniform(0.2, 0.8, shape) * (b - c)
        self._trials = np.where(crossed, mutants, self._weights).clip(0, self._reach)
        self._found, self._left = None, self._left - 1

    def _score(self, points: Population) -> float:
        """The hypervolume of the feasible points; without any, minus the least violation."""
        f: Array = points.f[(points.violation == 0) & (points.f < self._worst).all(axis=1)]
        return float(moocore.hypervolume(f, ref=self._worst) if len(f) else -points.violation.min())
