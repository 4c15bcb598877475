"""The `Optimizer` and `Response` protocols, and the `Run` through which they evaluate points and draw numbers."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numba import njit

from streamopt.search.labels import inherit
from streamopt.search.population import Array, Population
from streamopt.search.problem import Problem


class Run:
    """A part's view of the search: `size` members in the box from `lower` to `upper`, and the generator `rng`.

    Every random draw must come from `rng`, and every evaluation from `evaluate`.
    """

    lower: Array
    upper: Array
    sentries: tuple[Array, Population]  # the rows last re-evaluated, and what was found
    _latest: Population  # the true values of the points last evaluated

    def __init__(self, problem: Problem, size: int, rng: np.random.Generator) -> None:
        self.size = size
        self.rng = rng
        self.binary = problem.binary
        self.evaluations = 0
        self.drifting = False  # the values have moved only a little, so what a part has learnt still holds
        self.noise = 0.0  # of the values, as a share of the population's range
        self._limit = sys.maxsize  # the count of evaluations at which this generation's budget ends
        self._problem = problem
        self._env: Any = None
        self._penalise: Callable[[Population], Population] | None = None

    @property
    def spare(self) -> int:
        """The evaluations that this generation can still afford."""
        return max(0, self._limit - self.evaluations)

    def uniform(self, count: int) -> Array:
        """Random points of the box."""
        x = self.lower + (self.upper - self.lower) * self.rng.random((count, len(self.lower)))
        return x.round() if self.binary else x

    def evaluate(self, x: Array, ancestry: Array | None = None) -> Population:
        """Clip the points x to the box, round and repair them as the problem asks, and evaluate them.

        `ancestry` (k, p, 3) holds the labels of each point's p parents, as `population.labels[parents]` gives them.
        SRS needs it to credit its responses. Of more than `spare` points a random few are evaluated, and the worst
        of those stands in for the others.
        """
        if len(x) > self._limit - self.evaluations:
            return self._evaluate_some(np.asarray(x), ancestry)
        x = _clip(np.ascontiguousarray(x, dtype=float), self.lower, self.upper)
        x = self._problem.mend(x, self._env, self.rng)
        f, g = self._problem.evaluate(x, self._env)
        self.evaluations += len(x)
        labels = np.zeros((len(x), 3), np.int8) if ancestry is None else inherit(ancestry, self.rng)
        true = self._latest = Population(x, f, g, _violation(f, g), labels)
        return true if self._penalise is None else self._penalise(true)

    def _evaluate_some(self, x: Array, ancestry: Array | None) -> Population:
        rows = self.rng.permutation(len(x))[: self.spare]
        if len(rows):
            self.evaluate(x[rows], None if ancestry is None else ancestry[rows])
        found = self._latest if self._penalise is None else self._penalise(self._latest)
        places = np.full(len(x), np.lexsort((found.f.argsort(axis=0).argsort(axis=0).sum(axis=1), found.violation))[-1])
        places[rows] = np.arange(len(rows))
        return found[places]

    @contextmanager
    def _unpenalised(self) -> Iterator[None]:
        """Meanwhile `evaluate` gives true values, whatever the preference."""
        penalise, self._penalise = self._penalise, None
        try:
            yield
        finally:
            self._penalise = penalise


class Optimizer(Protocol):
    """Searches one environment."""

    def start(self, population: Population, run: Run) -> Population:
        """Take over freshly evaluated points, at first and after each change, and return those to go on with.

        There may be more than `run.size`. Forget every objective value seen before, and evaluate nothing.
        """

    def step(self, population: Population, run: Run) -> Population:
        """Run one generation, of at most `run.size` evaluations."""


class Response(Protocol):
    """Answers a change of environment."""

    def respond(self, population: Population, run: Run) -> Array | Population:
        """Turn the last population of the old environment into `run.size` points to start the new one from.

        Return the points, or what `run.evaluate` made of them.
        """


@njit(cache=True, nogil=True)
def _clip(x: Array, lower: Array, upper: Array) -> Array:
    if x.shape[1] != len(lower):
        raise ValueError("The points to evaluate need a column for each variable.")
    inside = np.empty_like(x)
    for i in range(len(x)):
        for j in range(len(lower)):
            inside[i, j] = min(max(x[i, j], lower[j]), upper[j])
    return inside


@njit(cache=True, nogil=True)
def _violation(f: Array, g: Array) -> Array:
    total = np.zeros(len(f))
    for i in range(len(f)):
        for j in range(g.shape[1]):
            if not g[i, j] <= 0:
                total[i] += np.inf if np.isnan(g[i, j]) else g[i, j]
        for j in range(f.shape[1]):
            if not np.isfinite(f[i, j]):
                total[i] = np.inf
    return total
