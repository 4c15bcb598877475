"""A model of any order, reduced to a gain, one or two lags and a delay."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamopt.tuning.controller import Controller
from streamopt.tuning.model import Model

_SLOW = 1e6  # an integrator is a lag this many times longer than everything else


class Reduced(NamedTuple):
    """gain · exp(-delay s) / ((lag s + 1)(second s + 1)), in seconds; the delay includes half a sample."""

    gain: float
    lag: float
    second: float
    delay: float


@lru_cache(maxsize=64)
def reduce(model: Model, controller: Controller, *, order: int = 1) -> Reduced:
    """Skogestad's half rule. Complex roots count by their size, and unstable poles as integrators."""
    delay = model.delay + controller.sample_time / 2
    roots = np.concatenate([model.poles, model.zeros])
    slow = _SLOW * (delay + float((1 / abs(roots[roots != 0])).sum()))
    gain, lags = abs(model.low_frequency_gain), []
    for pole in model.poles:
        integrating = pole == 0 or (pole.real > 0 and pole.imag == 0)
        lags.append(slow if integrating else 1 / abs(pole))
        gain *= slow * (abs(pole) or 1.0) if integrating else 1.0
    delay += sum(1 / abs(zero) for zero in model.zeros if zero.real > 0)
    for lead in sorted((1 / abs(zero) for zero in model.zeros if zero and zero.real <= 0), reverse=True):
        lag = lags.pop(int(np.argmin(abs(np.log(np.array(lags) / lead)))))
        gain *= math.hypot(1, lead / (2 * delay)) / math.hypot(1, lag / (2 * delay))  # their ratio near crossover
    lags = [*sorted(lags, reverse=True), 0.0, 0.0, 0.0]
    lags[order - 1] += lags[order] / 2
    delay += lags[order] / 2 + sum(lags[order + 1 :])
    return Reduced(model.direction * gain, lags[0], lags[1] if order == 2 else 0.0, delay)
