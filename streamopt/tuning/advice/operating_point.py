"""Where op rests before a set-point step, which decides how much room the actuator has."""

import math

import numpy as np

from streamopt.errors import RefusalError
from streamopt.tuning.identify import Fit
from streamopt.tuning.model import Model

_SLACK = 0.05  # of the output range: a rest this far outside it is put down to the fit


def logged_rest(fit: Fit, t: np.ndarray, op: np.ndarray, level: float | None) -> float:
    """The op that holds pv at `level`, by default its mean in the log.

    The model's equation, a2 y'' + a1 y' + a0 y = b op(t - delay) + c, is averaged over the log to find c, so the
    log need not start or end at rest.
    """
    (b,), (a2, a1, a0) = fit.model.num, (0.0, 0.0, *fit.model.den)[-3:]
    y, t, op = (values[np.isfinite(op)] for values in (fit.predicted, t, op))
    grid = np.linspace(t[0] + fit.model.delay, t[-1], 4000)
    pv, length = np.interp(grid, t, y), grid[-1] - grid[0]
    area = np.concatenate([[0.0], np.cumsum(op[:-1] * np.diff(t))])
    mean_op = np.interp(t[-1] - fit.model.delay, t, area) / length
    mean_pv, slope = np.trapezoid(pv, grid) / length, np.gradient(pv, grid)
    change = (a2 * (slope[-1] - slope[0]) + a1 * (pv[-1] - pv[0])) / length
    return float(mean_op + (a0 * (0.0 if level is None else level - mean_pv) - change) / b)


def assumed_rest(model: Model, output: tuple[float, float], start: float | None, size: float) -> float:
    """Without a log: a step between two levels starts from cold, and any other from the middle of the range."""
    if start is None or math.isinf(model.gain) or (model.poles.real > 0).any():
        return sum(output) / 2
    return output[0] if size * model.gain > 0 else output[1]


def within(output: tuple[float, float], rest: float) -> float:
    low, high = output
    if not low - _SLACK * (high - low) <= rest <= high + _SLACK * (high - low):
        raise RefusalError(
            f"Holding pv where the step starts takes op = {rest:.4g}, outside {low:g} to {high:g}. "
            "Check --step and --output-range, or give --operating-point."
        )
    return min(max(rest, low), high)
