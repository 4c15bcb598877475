"""A model behind a zero-order hold, discretised exactly, with any fraction of a sample of delay."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit

from streamopt.tuning.model import Model

_INSTANT = 1e7  # a lag this many times shorter than a sample matters less than the rounding it would cause


class Sampled(NamedTuple):
    """x[k+1] = x[k] + change x[k] + new u[k-lag] + old u[k-lag-1], and y[k] = c x[k] + d u[k-lag-1].

    A device reads before it writes, so direct feedthrough is seen a sample later. `change` is the transition
    matrix less the identity, which keeps its digits when the sample time is tiny.
    """

    change: np.ndarray
    new: np.ndarray
    old: np.ndarray
    c: np.ndarray
    d: float
    lag: int


@lru_cache(maxsize=256)
def sample(model: Model, dt: float, advance: float = 0.0) -> Sampled:
    """Discretise `model` at `dt`, with its delay shortened by up to `advance` seconds."""
    a, b, c, d = _realise(model, dt)
    samples = max(model.delay - advance, 0.0) / dt
    lag = math.floor(samples + 1e-9)
    fraction = max(samples - lag, 0.0)
    whole = _integral(a, 1.0)
    late = _integral(a, 1.0 - fraction) if fraction else whole
    return Sampled(a @ whole, late @ b, (whole - late) @ b, c, d, lag)


def visible_poles(model: Model, dt: float) -> np.ndarray:
    """The poles that `sample` keeps: all but those that die out at once."""
    poles = model.poles[np.argsort(model.poles.real)]
    instant = min(int((poles.real * dt < -_INSTANT).sum()), len(model.den) - len(model.num))
    return poles[instant:]


def _realise(model: Model, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A balanced companion form whose unit of time is one sample."""
    poles = visible_poles(model, dt)
    n = len(poles)
    den = np.array(model.den[-n - 1 :])
    if not n:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), model.num[0] / den[0]
    num = np.concatenate([np.zeros(n + 1 - len(model.num)), model.num])
    sizes = abs(poles[poles != 0])
    rate = min(math.exp(np.log(sizes).mean()), 1 / dt) if sizes.size else 1 / dt
    powers = den[0] * rate ** np.arange(n + 1)
    num, den = num / powers, den / powers
    a = np.eye(n, k=-1)
    a[0] = -den[1:]
    scale = _balance(a)
    a, b = a * scale / scale[:, None], np.eye(n)[0] / scale
    return a * rate * dt, b * rate * dt, (num[1:] - num[0] * den[1:]) * scale, float(num[0])


def _balance(a: np.ndarray) -> np.ndarray:
    """Powers of two by which to scale the states so that each row of `a` is about as large as its column."""
    size, scale, changed = abs(a), np.ones(len(a)), True
    while changed:
        changed = False
        for i in range(len(a)):
            column, row = math.hypot(*size[:, i]), math.hypot(*size[i])
            if 0 < column * row < math.inf and not 0.4 < row / column < 2.5:
                factor, changed = 2.0 ** round(math.log2(row / column) / 2), True
                size[:, i] *= factor
                size[i] /= factor
                scale[i] *= factor
    return scale


def _integral(a: np.ndarray, time: float) -> np.ndarray:
    """∫ exp(a t) dt from 0 to `time`: a Taylor series over a short time, which is then doubled."""
    doublings = max(math.frexp(8 * time * abs(a).sum(axis=0).max(initial=0))[1], 0)
    short = math.ldexp(time, -doublings)
    series = _taylor(a, short)
    integral, change = series * short, a @ series * short
    with np.errstate(over="ignore", invalid="ignore"):  # callers test a runaway plant's result
        for _ in range(doublings):
            integral, change = 2 * integral + change @ integral, 2 * change + change @ change
    return integral


@njit(cache=True, nogil=True)
def _taylor(a: np.ndarray, time: float) -> np.ndarray:
    """The mean of exp(a t) up to a short `time`."""
    n = len(a)
    series, before = np.zeros((n, n)), np.zeros((n, n))
    for k in range(12, 1, -1):
        series, before = before, series
        for i in range(n):
            for j in range(n):
                total = 0.0
                for m in range(n):
                    total += a[i, m] * before[m, j]
                series[i, j] = (i == j) + total * (time / k)
    return series
