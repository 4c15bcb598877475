"""Operators that make new points from old ones. Each takes and returns (k, n) arrays, and keeps bits bits."""

import numpy as np
from numba import njit

from streamopt.search.population import Array
from streamopt.search.run import Run


def mates(count: int, each: int, run: Run) -> Array:
    """For each of `count` members, the rows of `each` distinct others."""
    return _distinct(run.rng.random((count, each)))


@njit(cache=True, nogil=True)
def _distinct(draws: Array) -> Array:
    count, each = draws.shape
    rows = np.empty((count, each), np.int64)
    offsets = np.arange(1, count)
    for i in range(count):
        for k in range(each):  # a partial shuffle of the offsets to the other members
            pick = k + int(draws[i, k] * (count - 1 - k))
            offsets[k], offsets[pick] = offsets[pick], offsets[k]
            rows[i, k] = (i + offsets[k]) % count
    return rows


def differential(
    x: Array, parents: Array, run: Run, *, scale: float, crossover: float, donors: Array | None = None
) -> Array:
    """DE/bin: cross each row of x with x[a] + scale (x[b] - x[c]), where (a, b, c) is its row of `parents`.

    The parents are rows of `donors` if that is given. On bits, the result is the probability of a 1, and then one
    bit is flipped on average, since no difference can bring back a value that all members have lost.
    """
    draws = run.rng.random((len(x), x.shape[1] + 1))
    trial = _differential(x, x if donors is None else donors, parents, draws, scale, crossover)
    if run.binary:
        return flip((run.rng.random(x.shape) < trial).astype(float), run, rate=1 / x.shape[1])
    return trial


@njit(cache=True, nogil=True)
def _differential(x: Array, donors: Array, parents: Array, draws: Array, scale: float, crossover: float) -> Array:
    trial = x.copy()
    variables = x.shape[1]
    for i in range(len(x)):
        forced = int(draws[i, variables] * variables)
        for j in range(variables):
            if draws[i, j] < crossover or j == forced:
                trial[i, j] = donors[parents[i, 0], j] + scale * (donors[parents[i, 1], j] - donors[parents[i, 2], j])
    return trial


def flip(x: Array, run: Run, *, rate: float) -> Array:
    """Flip each bit with probability `rate`, but at most a half, beyond which flips would become predictable."""
    return np.where(run.rng.random(x.shape) < min(rate, 0.5), 1 - x, x)


def gaussian(x: Array, run: Run, *, rate: float, sigma: float) -> Array:
    """Add noise of `sigma` times its range to each variable, or flip it if a bit, with probability `rate`."""
    if run.binary:
        return flip(x, run, rate=rate)
    hit = (run.rng.random(x.size) < rate).nonzero()[0]
    return _shifted(x.copy(), hit, run.rng.standard_normal(len(hit)), sigma, run.lower, run.upper)


@njit(cache=True, nogil=True)
def _shifted(x: Array, hit: Array, normals: Array, sigma: float, lower: Array, upper: Array) -> Array:
    for k in range(len(hit)):
        i, j = divmod(hit[k], x.shape[1])
        x[i, j] += sigma * normals[k] * (upper[j] - lower[j])
    return x


def polynomial(x: Array, run: Run, *, rate: float, eta: float) -> Array:
    """Deb's bounded polynomial mutation of each variable, or a flip of each bit, with probability `rate`."""
    if run.binary:
        return flip(x, run, rate=rate)
    hit = (run.rng.random(x.size) < rate).nonzero()[0]
    return _polynomial(x.copy(), hit, run.rng.random(len(hit)), run.lower, run.upper, eta + 1.0)


@njit(cache=True, nogil=True)
def _polynomial(x: Array, hit: Array, draws: Array, lower: Array, upper: Array, power: float) -> Array:
    for k in range(len(hit)):
        i, j = divmod(hit[k], x.shape[1])
        span = upper[j] - lower[j]
        place = min(max((x[i, j] - lower[j]) / max(span, 1e-300), 0.0), 1.0)
        down = draws[k] <= 0.5
        draw = 2 * (draws[k] if down else 1 - draws[k])
        step = 1 - (draw + (1 - draw) * (1 - place if down else place) ** power) ** (1 / power)
        x[i, j] = lower[j] + span * (place - step if down else place + step)
    return x


def repair(x: Array, origin: Array, run: Run) -> Array:
    """Put each coordinate outside the box midway between the bound and the point that it came from."""
    inside = np.minimum(np.maximum(x, run.lower), run.upper)
    return np.where(inside == x, x, (inside + origin) / 2)
