"""Compiled least squares of one record against a plant.

The sizes of load steps and the initial state enter the response linearly, so they are projected out (variable
projection). So is the gain, which leaves only the time constants and the delay to search.
"""

import math

import numpy as np
from numba import njit

from streamopt.tuning.identify.drift import kalman, log_determinant, whiten
from streamopt.tuning.identify.response import AT_REST, MOVING, responses
from streamopt.tuning.identify.structures import LOADS, UNSTABLE

START_PRICE = 5.0  # in -2 log likelihood, for each number that a start away from rest needs
_STEP = 1e-5  # of a parameter, for its derivative


@njit(cache=True, nogil=True, fastmath=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@njit(cache=True, nogil=True)
def project_out(rows: np.ndarray, first: int, end: int) -> None:
    """Modified Gram-Schmidt in place: take rows `first` to `end` out of row 0 and of all rows after them."""
    sizes = np.zeros(len(rows))
    for i in range(first, end):
        sizes[i] = _dot(rows[i], rows[i])
    for i in range(first, end):
        size = _dot(rows[i], rows[i])
        if size > 1e-14 * sizes[i]:  # or it depends on those before it
            for j in range(len(rows)):
                if j == 0 or j > i:
                    share = _dot(rows[i], rows[j]) / size
                    for k in range(rows.shape[1]):
                        rows[j, k] -= share * rows[i, k]


@njit(cache=True, nogil=True)
def reduced(
    x: np.ndarray, main: int, zero: int, dt: float, start: int, op: np.ndarray, pv: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The response to op, and pv: both whitened, and less what loads and the start can explain."""
    loads = pv[0, 0] + x[LOADS:] * (pv[0, -1] - pv[0, 0])
    rows = whiten(responses(x, main, zero, dt, loads, start, op, pv[0]), pv[1], gains)
    project_out(rows, 1, len(rows) - 1)
    return rows[0], rows[-1]


@njit(cache=True, nogil=True)
def products(
    x: np.ndarray,
    free: np.ndarray,
    main: int,
    zero: int,
    dt: float,
    start: int,
    op: np.ndarray,
    pv: np.ndarray,
    gains: np.ndarray,
) -> np.ndarray:
    """The inner products of the reduced response and its derivatives by the `free` parameters, then the same of pv.

    They hold the normal equations at any gain, which lets records share one.
    """
    count = 1 + len(free)
    rows = np.empty((2 * count, pv.shape[1]))
    for i in range(count):
        moved = x.copy()
        if i:
            moved[free[i - 1]] += _STEP
        response, readings = reduced(moved, main, zero, dt, start, op, pv, gains)
        for k in range(len(response)):
            rows[i, k] = (response[k] - rows[0, k]) / _STEP if i else response[k]
            rows[count + i, k] = (readings[k] - rows[count, k]) / _STEP if i else readings[k]
    out = np.empty((2 * count, 2 * count))
    for i in range(2 * count):
        for j in range(i + 1):
            out[i, j] = out[j, i] = _dot(rows[i], rows[j])
    return out


@njit(cache=True, nogil=True)
def misfit(squares: float, count: float, floor: float) -> float:
    """-2 log likelihood of white errors with this sum of `squares`, whose variance is at least `floor`."""
    variance = max(squares / count, floor)
    return count * math.log(variance) + squares / variance


@njit(cache=True, nogil=True)
def normal_equations(parts: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The misfit and gain of records with these `products`, and rows of the Hessian and then the slope.

    The unknowns are the gain's logarithm and the free parameters. `sizes` has each record's count and noise floor.
    """
    n, uu, uy = parts.shape[1] // 2, 0.0, 0.0
    for r in range(len(parts)):
        uu, uy = uu + weights[r] * parts[r, 0, 0], uy + weights[r] * parts[r, 0, n]
    gain, value, out = uy / uu if uu > 0 else 0.0, 0.0, np.zeros((n + 1, n))
    for r in range(len(parts)):
        p = parts[r]
        squares = max(p[n, n] - gain * (2 * p[0, n] - gain * p[0, 0]), 0.0)
        value += misfit(squares, sizes[r, 0], sizes[r, 1])
        variance = max(squares / sizes[r, 0], sizes[r, 1])
        for j in range(n):  # column j of the Jacobian is gain · row j, less row n + j unless j is 0
            b = 1.0 if j else 0.0
            for i in range(n + 1):
                k, a = i % n, 1.0 if i else 0.0
                entry = gain * (gain * p[k, j] - b * p[k, n + j] - a * p[n + k, j]) + a * b * p[n + k, n + j]
                out[i, j] += (entry if i < n else -entry) / variance
    return value, gain, out


@njit(cache=True, nogil=True)
def add_priors(equations: np.ndarray, x: np.ndarray, free: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """Add to `normal_equations` that a x - b is standard normal, and a slight curvature. Returns the added misfit."""
    n, total = equations.shape[1], 0.0
    for i in range(n):
        equations[i, i] += 0.02
    for row in range(len(b)):
        unlikely = b[row] - _dot(a[row], x)
        total += unlikely * unlikely
        for i, at in enumerate(free):
            if at < LOADS:
                equations[n, 1 + i] += unlikely * a[row, at]
                for j, other in enumerate(free):
                    equations[1 + i, 1 + j] += a[row, at] * a[row, other] if other < LOADS else 0.0
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def damped_step(
    equations: np.ndarray, damping: float, x: np.ndarray, free: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, float]:
    """Levenberg-Marquardt's next point within the bounds, and about how far it should lower the misfit."""
    n = equations.shape[1]
    system, step = equations[:n].copy(), equations[n].copy()
    for i in range(1, n):
        at = free[i - 1]
        stuck = x[at] <= low[at] if step[i] < 0 else x[at] >= high[at]
        system[i, i] += damping * system[i, i] + (1e30 if stuck else 0.0)
    for i in range(n):  # Gauss-Jordan, which needs no pivoting on a positive definite system
        for j in range(n):
            share = system[j, i] / system[i, i] if j != i else 0.0
            step[j] -= share * step[i]
            for k in range(n):
                system[j, k] -= share * system[i, k]
    moved, fall, longest = x.copy(), 0.0, 1.5
    for i in range(n):
        step[i] /= system[i, i]
        fall, longest = fall + step[i] * equations[n, i], max(longest, abs(step[i]) if i else 0.0)
    for i, at in enumerate(free):
        moved[at] = min(max(x[at] + step[i + 1] * 1.5 / longest, low[at]), high[at])
    return moved, fall


@njit(cache=True, nogil=True)
def compare(
    xs: np.ndarray,
    main: int,
    zero: int,
    dt: float,
    op: np.ndarray,
    pv: np.ndarray,
    floor: float,
    rested: bool,
    drifts: np.ndarray,
    gain: float,
    sign: int,
) -> np.ndarray:
    """-2 log likelihood, with the price of the start, of each row of `xs`, under each of `drifts`, from each start.

    The `gain` is fitted if it is NaN, and then has this `sign` unless that is 0.
    """
    out, t = np.full((len(xs), len(drifts), MOVING + 1), np.inf), pv[0]
    filters = [kalman(t, pv[2], dt, drifts[j, 0], drifts[j, 1]) for j in range(len(drifts))]
    prices = [log_determinant(gains) for gains in filters]
    last = AT_REST if rested and main != UNSTABLE else MOVING
    for i in range(len(xs)):
        loads = t[0] + xs[i, LOADS:] * (t[-1] - t[0])
        plain = responses(xs[i], main, zero, dt, loads, last, op, t)
        ends = (1, 1 + len(loads), 2 + len(loads), len(plain))
        for j in range(len(drifts)):
            rows = whiten(plain, pv[1], filters[j])
            for start in range(last + 1):
                project_out(rows, ends[start], ends[start + 1])
                uu, uy, yy = _dot(rows[0], rows[0]), _dot(rows[0], rows[-1]), _dot(rows[-1], rows[-1])
                g = gain if not math.isnan(gain) else uy / uu if uu > 0 and uy * sign >= 0 else 0.0
                if start == MOVING or main != UNSTABLE:
                    price = prices[j] + START_PRICE * (ends[start + 1] - ends[1])
                    out[i, j, start] = misfit(max(yy - g * (2 * uy - g * uu), 0.0), len(t) - 1.0, floor) + price
    return out


def independent_samples(residual: np.ndarray) -> float:
    """How many white samples a coloured residual is worth: its length over its autocorrelation time."""
    n = len(residual)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(residual, 2 * n)) ** 2)[:n]
    if covariance[0] <= 0:
        return float(n)
    positive = covariance[: max(1, int(np.argmax(covariance <= 0.1 * covariance[0])))]
    return max(n / (2 * float(positive.sum() / covariance[0]) - 1), min(n, 10.0))
