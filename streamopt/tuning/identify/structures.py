"""The model structures, and the search for the one that a record supports. Time is in samples throughout."""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from scipy.optimize import leastsq

from streamopt.tuning.identify.regression import Record, independent_samples, project, regressors

Structure = Literal["first order", "second order", "integrating", "integrating with lag"]

_SHORTEST_LAG = 0.1
_DAMPING = (0.02, 20.0)


@dataclass(frozen=True)
class Shape:
    """A plant but for its gain. `lag` is the sum of its time constants; a second order's is 2 `damping` / ω."""

    structure: Structure
    at_rest: bool
    delay: float
    lag: float = 0.0
    damping: float = 0.0

    @property
    def integrates(self) -> bool:
        return self.structure.startswith("integrating")

    @property
    def order(self) -> int:
        return 1 if self.structure in ("first order", "integrating") else 2

    @property
    def poles(self) -> tuple[complex, complex]:
        if self.structure == "second order":
            omega = 2 * self.damping / self.lag
            spread = cmath.sqrt(self.damping**2 - 1) or 1e-6  # partial fractions need distinct poles
            return complex(omega * (spread - self.damping)), complex(-omega * (spread + self.damping))
        pole = complex(-1 / self.lag) if self.lag else 0j
        return (0j, pole) if self.integrates else (pole, 0j)

    @property
    def time_scale(self) -> float:
        """The lag, or 1 / ω of a resonance."""
        return self.lag / min(1.0, 2 * self.damping) if self.damping else self.lag

    @property
    def parameters(self) -> int:
        return 3 + bool(self.lag) + bool(self.damping) + (self.integrates if self.at_rest else self.order)

    def rows(self, record: Record) -> np.ndarray:
        return regressors(record, self.poles, self.order, self.delay, self.at_rest)

    def residual(self, record: Record) -> np.ndarray:
        return project(self.rows(record), record.pv)[0]

    def error(self, record: Record) -> float:
        """The mean square residual, floored so that rounding cannot decide between models of noiseless data."""
        residual = self.residual(record)
        return float(residual @ residual) / len(residual) + 1e-8


def best_shape(record: Record) -> Shape:
    """The shape with the least information criterion, for a record whose pv has unit variance."""
    shapes = [shape for at_rest in (True, False) for shape in _candidates(record, at_rest)]
    errors = {shape: shape.error(record) for shape in shapes}
    # Counting coloured residuals as independent would buy a second lag with any disturbance.
    samples = independent_samples(min(shapes, key=errors.__getitem__).residual(record))

    def criterion(shape: Shape) -> float:
        # Under a periodic op, a delay longer by half a period fits as well as the true one, with the other sign.
        doubt = 0.5 * math.log1p(shape.delay / (1 + shape.time_scale)) if not shape.integrates else 0.0
        return samples * math.log(errors[shape]) + (shape.parameters + doubt) * math.log(samples)

    best = min(shapes, key=criterion)
    if best.structure == "second order":
        first = min((shape for shape in shapes if shape.structure == "first order"), key=criterion)
        best = first if _lag_is_drift(best.residual(record), first.residual(record)) else best
    if best.time_scale > record.pv_t[-1]:  # all that the record shows of so long a lag is a ramp
        ramp = min((shape for shape in shapes if shape.integrates), key=criterion)
        if math.sqrt(errors[ramp]) < math.sqrt(errors[best]) + 0.05:
            return ramp
    return best


def _lag_is_drift(second: np.ndarray, first: np.ndarray) -> bool:
    """Whether the first order's residual is the smaller once both are whitened: a second lag only followed a load."""
    pole = second[1:] @ second[:-1] / (second @ second + 1e-300)
    return bool(np.std(first[1:] - pole * first[:-1]) < np.std(second[1:] - pole * second[:-1]))


def _candidates(record: Record, at_rest: bool) -> Iterator[Shape]:
    """Each structure at its best: a coarse grid, then a descent. Simpler structures seed the others."""
    span = float(record.pv_t[-1])
    step = span / len(record.pv_t)
    delays = [0.0, *_ladder(step, span / 2, 1.3)]

    def least(shapes: Iterable[Shape]) -> Shape:
        return min(shapes, key=lambda shape: shape.error(record))

    lags = _ladder(step, span, 4.0)
    profile = [least(Shape("first order", at_rest, delay, lag) for lag in lags) for delay in delays]
    firsts = [_descend(shape, record) for shape in _valleys(profile, record)]
    yield from firsts

    delay = least(firsts).delay
    grid = product((0.0, 0.5 * delay, 0.85 * delay), _ladder(step, span / 4, 2.0), (0.25, 1.1))
    seconds = [Shape("second order", at_rest, shorter, 2 * zeta * time, zeta) for shorter, time, zeta in grid]
    for first in firsts:
        moved = max(0.4 * first.delay, 0.5 * step)
        zeta = (first.lag + moved) / (2 * math.sqrt(first.lag * moved))
        seconds.append(Shape("second order", at_rest, 0.6 * first.delay, first.lag + moved, zeta))
    yield _descend(least(seconds), record)

    ramp = _descend(least(Shape("integrating", at_rest, delay) for delay in delays), record)
    yield ramp
    yield _descend(Shape("integrating with lag", at_rest, ramp.delay / 2, max(ramp.delay / 2, step)), record)


def _ladder(low: float, high: float, ratio: float) -> list[float]:
    return [low * ratio**k for k in range(1 + max(0, round(math.log(high / low, ratio))))]


def _valleys(profile: list[Shape], record: Record) -> list[Shape]:
    """The deepest few local minima along the delay."""
    errors = [math.inf, *(shape.error(record) for shape in profile), math.inf]
    found = [k for k in range(1, len(errors) - 1) if errors[k - 1] > errors[k] <= errors[k + 1]]
    return [profile[k - 1] for k in sorted(found, key=errors.__getitem__)[:3]]


def _descend(start: Shape, record: Record) -> Shape:
    """Levenberg-Marquardt on logarithms. A sine keeps the bounds, for a fraction of a bounded solver's overhead."""
    span = float(record.pv_t[-1])
    count = 1 + bool(start.lag) + bool(start.damping)
    low = np.log([1.0, _SHORTEST_LAG, _DAMPING[0]][:count])
    width = np.log([1 + 0.7 * span, 30 * span, _DAMPING[1]][:count]) - low

    def shape(angles: np.ndarray) -> Shape:
        delay, lag, damping = [*np.exp(low + width * np.sin(angles) ** 2).tolist(), 0.0, 0.0][:3]
        return replace(start, delay=delay - 1, lag=lag, damping=damping)

    share = (np.log([1 + start.delay, start.lag, start.damping][:count]) - low) / width
    angles = np.arcsin(np.sqrt(share.clip(0.01, 0.99)))
    options = {"ftol": 1e-5, "xtol": 1e-6, "epsfcn": 1e-12, "factor": 0.3, "maxfev": 30 * (count + 1)}
    return shape(leastsq(lambda x: shape(x).residual(record), angles, full_output=True, **options)[0])
