"""The disturbance model: white sensor noise plus a drift, and the Kalman filter that turns their sum white.

The drift is white noise integrated up to three times, which spans a random walk and a smooth periodic load. It
outweighs the noise below its cutoff. Errors are fitted after this filter, so slow ones count for little.
"""

import math
from functools import lru_cache

import numpy as np
from numba import njit

NO_DRIFT = (0.0, 0.0)
_CUTOFFS = 7


@lru_cache(maxsize=8)
def drifts(samples: float) -> np.ndarray:
    """Rows of order and cutoff to choose from, for a record this many samples long. A cutoff is in radians a record."""
    ladder = np.linspace(0, 1, _CUTOFFS)
    tops = {1: 1.5 * samples, 2: 0.4 * samples, 3: 0.25 * samples}
    return np.array([NO_DRIFT, *((order, 4 * (top / 4) ** rung) for order, top in tops.items() for rung in ladder)])


@njit(cache=True, nogil=True)
def kalman(t: np.ndarray, variances: np.ndarray, dt: float, order: float, cutoff: float) -> np.ndarray:
    """For each reading: the time since the last, the gains of level, slope and curvature, and the weight.

    `variances` are in units of one sample's noise. The first reading only sets the level, which stands for the offset.
    """
    span, out = t[-1] - t[0], np.zeros((len(t), 5))
    q, memory = cutoff ** (2 * order) * dt / span, min(1.0, 10 / cutoff) if order else 1.0
    q1, q2, q3 = q * (order == 1), q * (order == 2), q * (order == 3)
    p00, p01, p02, p11, p12, p22 = variances[0], 0.0, 0.0, q2 * memory + q3 * memory**3, 0.0, q3 * memory
    out[0, 1] = 1.0
    for k in range(1, len(t)):
        h = (t[k] - t[k - 1]) / span
        g = h * h / 2
        a0, a1, a2 = p00 + h * p01 + g * p02, p01 + h * p11 + g * p12, p02 + h * p12 + g * p22
        b1, b2 = p11 + h * p12, p12 + h * p22
        p00 = a0 + h * a1 + g * a2 + h * (q1 + q2 * h * h / 3 + q3 * g * g / 5)
        p01, p02 = a1 + h * a2 + q2 * g + q3 * g * g / 2, a2 + q3 * g * h / 3
        p11, p12, p22 = b1 + h * b2 + h * (q2 + q3 * h * h / 3), b2 + q3 * g, p22 + q3 * h
        inverse = 1 / (max(p00, 0.0) + variances[k])
        k0, k1, k2 = p00 * inverse, p01 * inverse, p02 * inverse
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = k0 * variances[k], k1 * variances[k], k2 * variances[k]
        out[k, 0], out[k, 1], out[k, 2], out[k, 3], out[k, 4] = h, k0, k1, k2, math.sqrt(inverse)
    return out


@njit(cache=True, nogil=True)
def whiten(rows: np.ndarray, pv: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The weighted one-step prediction errors of each row, and last those of pv."""
    count = len(rows) + 1
    out, state = np.empty((count, len(pv))), np.zeros((count, 3))
    for k in range(len(pv)):
        h, k0, k1, k2, weight = gains[k, 0], gains[k, 1], gains[k, 2], gains[k, 3], gains[k, 4]
        for i in range(count):
            level = state[i, 0] + h * (state[i, 1] + 0.5 * h * state[i, 2])
            error = (rows[i, k] if i < count - 1 else pv[k]) - level
            state[i, 0] = level + k0 * error
            state[i, 1] += h * state[i, 2] + k1 * error
            state[i, 2] += k2 * error
            out[i, k] = weight * error
    return out


@njit(cache=True, nogil=True)
def log_determinant(gains: np.ndarray) -> float:
    """What the filter's own uncertainty adds to -2 log likelihood: the price of allowing for drift."""
    total, product = 0.0, 1.0
    for k in range(1, len(gains)):
        product *= gains[k, 4]
        if k % 8 == 0:
            total, product = total + math.log(product), 1.0
    return -2 * (total + math.log(product))
