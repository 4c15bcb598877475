"""Small least-squares models of a search: where the Pareto set lies, and which way is downhill along it.

Points are in units of the box. `along` names the variables that move along the front.
"""

import numpy as np
from numba import njit

from streamopt.search.population import Array

DEGREE = 5  # of the Pareto set's polynomial in each variable along the front
MOST_PROBES = 120  # in one fit, whose cost grows as their cube
SHARED, LOCAL = 50.0, 15.0  # prior variances of the slope that the whole front shares, and of its local part
REACH = 0.3  # the distance along the front at which two local slopes are half alike


@njit(cache=True, nogil=True, fastmath=True)
def terms(point: Array, along: Array) -> Array:
    """1, each variable's Chebyshev polynomials, and the product of each pair."""
    count = len(along)
    values, at = np.ones(1 + count * DEGREE + count * (count - 1) // 2), 1
    for a in range(count):
        u = 2 * point[along[a]] - 1
        before, now = 1.0, u
        for _ in range(DEGREE):
            values[at], before, now, at = now, now, 2 * u * now - before, at + 1
        for b in range(a):
            values[at], at = u * (2 * point[along[b]] - 1), at + 1
    return values


@njit(cache=True, nogil=True, fastmath=True)
def fit_curve(x: Array, merit: Array, along: Array) -> Array:
    """Every variable's coefficients on the `terms`, a row for each term. Members count by their rank in merit."""
    count = len(terms(x[0], along))
    gram, moments = 1e-3 * np.eye(count), np.zeros((count, x.shape[1]))
    for rank, i in enumerate(merit.argsort()):
        row = terms(x[i], along)
        for a in range(count):
            weighted = 2 * (rank + 1) / len(x) * row[a]
            for b in range(a, count):
                gram[a, b] += weighted * row[b]
            for k in range(x.shape[1]):
                moments[a, k] += weighted * x[i, k]
    return _solve(gram, moments)


@njit(cache=True, nogil=True, fastmath=True)
def fit_downhill(starts: Array, steps: Array, gains: Array, along: Array) -> tuple[Array, float]:
    """Fit gain = slope(start) · step + curvature |step|² + offset, and take Newton's step on that, within reach.

    Returns the weights for `add_downhill`, a row for each probe, and the usual length of that step; 0 if there is none.
    """
    count, variables = steps.shape
    squares = np.zeros(count)
    for a in range(count):
        for k in range(variables):
            squares[a] += steps[a, k] ** 2
    usual = np.sort(squares)[count // 2] if count > 3 else 0.0
    if usual <= 0:
        return np.zeros((count, variables)), 0.0
    slopes, gram, right = np.empty((count, count)), np.empty((count, count)), np.empty((count, 1))
    for a in range(count):
        for b in range(a, count):
            product = 0.0
            for k in range(variables):
                product += steps[a, k] * steps[b, k]
            slopes[a, b] = slopes[b, a] = product / usual * _alike(starts[a], starts[b], along)
            gram[a, b] = slopes[a, b] + SHARED * (1 + squares[a] * squares[b] / usual**2)
        gram[a, a] += (1 + squares[a] / usual) ** 2  # the model is local, so long steps count for less
        right[a, 0] = gains[a]
    dual = _solve(gram, right)
    curvature = energy = 0.0
    for a in range(count):
        curvature += SHARED * dual[a, 0] * squares[a] / usual
        for b in range(count):
            energy += dual[a, 0] * dual[b, 0] * slopes[a, b] * _alike(starts[a], starts[b], along)
    slope = max(np.sqrt(max(energy, 0.0)), 1e-30)
    length = min(slope / max(-2 * curvature, 1e-30), 3.0)
    weights = np.empty((count, variables))
    for a in range(count):
        for k in range(variables):
            weights[a, k] = dual[a, 0] * steps[a, k] * length / slope
    return weights, length * np.sqrt(usual)


@njit(cache=True, nogil=True, fastmath=True)
def add_downhill(point: Array, share: float, starts: Array, weights: Array, along: Array) -> None:
    """Move the point by a share of Newton's step at its place."""
    place = point.copy()
    for a in range(len(starts)):
        factor = share * _alike(place, starts[a], along)
        for k in range(len(point)):
            point[k] += factor * weights[a, k]


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _alike(one: Array, other: Array, along: Array) -> float:
    square = 0.0
    for k in along:
        square += (one[k] - other[k]) ** 2
    return SHARED + LOCAL / (1 + square / REACH**2)


@njit(cache=True, nogil=True, fastmath=True)
def _solve(gram: Array, right: Array) -> Array:
    """Gaussian elimination in place, on the upper half of a positive definite matrix. A library call costs more."""
    for j in range(len(gram)):
        for i in range(j + 1, len(gram)):
            factor, row, pivots = gram[j, i] / gram[j, j], gram[i, i:], gram[j, i:]
            for k in range(len(row)):
                row[k] -= factor * pivots[k]
            for k in range(right.shape[1]):
                right[i, k] -= factor * right[j, k]
    for j in range(len(gram) - 1, -1, -1):
        for k in range(right.shape[1]):
            for i in range(j + 1, len(gram)):
                right[j, k] -= gram[j, i] * right[i, k]
            right[j, k] /= gram[j, j]
    return right
