"""The model structures: their parameters, and what is assumed of those that the data leave open.

A parameter vector holds the logarithms of the delay plus one sample, of three time constants and of the zero, and
then the times of any load steps, as shares of the record's length.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numba import njit

DELAY, LAG, SECOND, SLOW, ZERO, LOADS = range(6)  # places in a parameter vector
ONE_LAG, TWO_LAGS, RAMP, LAGGED_RAMP, UNSTABLE = range(5)  # the main poles
NO_ZERO, CREEP, INVERSE = range(3)


class Structure(NamedTuple):
    name: str
    poles: int
    zero: int
    free: tuple[int, ...]

    @property
    def integrates(self) -> bool:
        return self.poles in (RAMP, LAGGED_RAMP)


FIRST_ORDER = Structure("first order", ONE_LAG, NO_ZERO, (DELAY, LAG))
SECOND_ORDER = Structure("second order", TWO_LAGS, NO_ZERO, (DELAY, LAG, SECOND))
INTEGRATING = Structure("integrating", RAMP, NO_ZERO, (DELAY,))
LAGGED_INTEGRATING = Structure("integrating with lag", LAGGED_RAMP, NO_ZERO, (DELAY, SECOND))
FIRST_ORDER_CREEP = Structure("first order with creep", ONE_LAG, CREEP, (DELAY, LAG, SLOW, ZERO))
SECOND_ORDER_CREEP = Structure("second order with creep", TWO_LAGS, CREEP, (DELAY, LAG, SECOND, SLOW, ZERO))
INVERSE_RESPONSE = Structure("inverse response", TWO_LAGS, INVERSE, (DELAY, LAG, SECOND, ZERO))
OPEN_LOOP_UNSTABLE = Structure("unstable", UNSTABLE, NO_ZERO, (DELAY, LAG, SECOND))


@njit(cache=True, nogil=True)
def roots(x: np.ndarray, main: int, zero: int, dt: float) -> tuple[np.ndarray, float, float]:
    """The poles, lead and delay of (lead s + 1) exp(-delay s) / Π(s - pole).

    Two lags are the roots of lag · second · s² + lag s + 1, so they may be a resonance. Creep is the factor
    (share · slow · s + 1) / (slow s + 1), in which ZERO holds the share of the response that comes quickly.
    """
    lag, second, slow = math.exp(x[LAG]), math.exp(x[SECOND]), math.exp(x[SLOW])
    poles, count = np.zeros(3, np.complex128), 1 if main in (ONE_LAG, RAMP) else 2
    if main == TWO_LAGS:
        spread = cmath.sqrt(1 - 4 * second / lag + 0j)
        spread = spread if abs(spread) > 1e-3 else 1e-3 + 0j  # partial fractions need distinct poles
        poles[0], poles[1] = (spread - 1) / (2 * second), -(spread + 1) / (2 * second)
    else:
        poles[0], poles[1] = -1 / lag if main == ONE_LAG else 1 / lag if main == UNSTABLE else 0.0, -1 / second
    lead = -math.exp(x[ZERO]) if zero == INVERSE else 0.0
    if zero == CREEP:
        for pole in poles[:count]:
            slow *= 1.003 if abs(pole * slow + 1) < 1e-3 else 1.0
        poles[count], lead, count = -1 / slow, slow * math.exp(x[ZERO]), count + 1
    return poles[:count], lead, math.exp(x[DELAY]) - dt


def bounds(structure: Structure, dt: float, span: float, longest_delay: float) -> tuple[np.ndarray, np.ndarray]:
    zero = (0.1, 4.0) if structure.zero == CREEP else (0.1 * dt, span / 4)
    longest_lag = span / 2 if structure.zero == INVERSE else 30 * span  # a turn of pv must be seen to be believed
    low, high = (dt, 0.1 * dt, 0.02 * dt, dt, zero[0]), (dt + longest_delay, longest_lag, span, 10 * span, zero[1])
    return np.log(low), np.log(high)


def priors(structure: Structure, known_lag: float | None, *, oscillation: bool) -> tuple[np.ndarray, np.ndarray]:
    """(a, b) such that a x - b is standard normal among usual plants. They are wide, and yield to any evidence.

    A bare `oscillation` shows one frequency and no more, so it leans on them and on the lag known so far.
    """
    ratios = [(LAG, DELAY, 1.6, 3.0), (SECOND, DELAY, -0.8, 1.5)]  # mean and deviation of the logarithm of a ratio
    if oscillation:
        ratios = [
            (LAG, -1, math.log(known_lag), 0.3) if known_lag else (LAG, DELAY, 1.5, 0.3),
            (SECOND, DELAY, -1.3, 0.5),
        ]
    if structure.zero == CREEP:
        ratios += [(SLOW, LAG, 2.3, 1.0), (ZERO, -1, -0.3, 0.7)]
    elif structure.zero == INVERSE:
        ratios += [(ZERO, SECOND, 0.5, 1.2)]
    ratios = [ratio for ratio in ratios if ratio[0] in structure.free]
    a, b = np.zeros((len(ratios), LOADS + 1)), np.zeros(len(ratios))
    for row, (above, below, mean, deviation) in enumerate(ratios):
        a[row, above], a[row, below], b[row] = 1 / deviation, -1 / deviation, mean / deviation
    return a[:, :LOADS].copy(), b
