"""Breeding by simulated binary crossover and polynomial mutation."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from streamopt.search.operators.variation import polynomial
from streamopt.search.options import Checked
from streamopt.search.population import Array, Population
from streamopt.search.run import Run


@dataclass(kw_only=True)
class Genetic(Checked):
    """Options of the optimizers that breed this way.

    A pair is crossed with probability `crossover`, and `mutations` variables of a child are mutated on average.
    The larger an eta, the nearer children stay to their parents. Without `clones`, a child that equals its parent is
    bred once more.
    """

    crossover: float = 1.0
    crossover_eta: float = 20.0
    mutations: float = 1.0
    mutation_eta: float = 20.0
    clones: bool = True

    def _breed(self, pool: Population, pairs: Array, count: int, run: Run) -> Population:
        """`count` evaluated children of the (k, 2) `pairs` of rows: one of each pair, then the twins."""
        x, parents = self._vary(pool.x, pairs, count, run), np.concatenate([pairs, pairs[:, ::-1]])[:count]
        if not self.clones:
            again = (x == pool.x[parents[:, 0]]).all(axis=1).nonzero()[0]
            x[again] = self._vary(pool.x, parents[again], len(again), run)
        return run.evaluate(x, pool.labels.take(parents, axis=0))

    def _vary(self, x: Array, pairs: Array, count: int, run: Run) -> Array:
        return self._mutate(sbx(x, pairs, count, run, rate=self.crossover, eta=self.crossover_eta), run)

    def _mutate(self, x: Array, run: Run) -> Array:
        return polynomial(x, run, rate=min(0.5, self.mutations / x.shape[1]), eta=self.mutation_eta)


def sbx(x: Array, pairs: Array, count: int, run: Run, *, rate: float, eta: float) -> Array:
    """Deb's bounded SBX on half of the variables, or uniform crossover of bits.

    Row i is a child of pair i, and row i + len(pairs) its twin.
    """
    if run.binary:
        a, b = x[pairs.T]
        swapped = (run.rng.random(a.shape) < 0.5) & (run.rng.random((len(a), 1)) < rate)
        return np.vstack([np.where(swapped, b, a), np.where(swapped, a, b)])[:count]
    draws = run.rng.random((len(pairs), 2 * x.shape[1] + 1))
    return _sbx(x, np.ascontiguousarray(pairs), count, draws, run.lower, run.upper, float(rate), float(eta))


@njit(cache=True, nogil=True)
def _sbx(
    x: Array, pairs: Array, count: int, draws: Array, lower: Array, upper: Array, rate: float, eta: float
) -> Array:
    variables = x.shape[1]
    children = np.empty((count, variables))
    for child in range(count):
        twin, i = divmod(child, len(pairs))
        for j in range(variables):
            own, other = x[pairs[i, twin], j], x[pairs[i, 1 - twin], j]
            children[child, j] = own
            middle, half = (own + other) / 2, abs(own - other) / 2
            if draws[i, -1] < rate and draws[i, j] < 0.5 and half > 0:
                up = (draws[i, j] < 0.25) == (twin == 0)
                room = max((upper[j] - middle if up else middle - lower[j]) / half, 1.0)
                r = draws[i, variables + j] * (2 - room ** -(eta + 1))  # leaves out the tail beyond the bound
                beta = (r if r <= 1 else 1 / (2 - r)) ** (1 / (eta + 1))
                children[child, j] = middle + beta * (half if up else -half)
    return children
