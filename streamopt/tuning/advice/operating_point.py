"""Where op rests before a set-point step, which decides how much room the actuator has."""

import math

from streamopt.errors import RefusalError
from streamopt.tuning.identify import Fit
from streamopt.tuning.model import Model

_SLACK = 0.05  # of the output range: a rest this far outside it is put down to the fit


def logged_rest(fit: Fit, level: float | None) -> float:
    """The op that holds pv at `level`, by default its mean in the log."""
    op, pv = fit.balance
    return float(op + ((fit.predicted.mean() if level is None else level) - pv) / fit.model.gain)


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
