"""From the evidence of swings and of valve models to findings."""

import numpy as np

from streamopt.tuning.health import valve
from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.health.oscillation import Swing, find_swing, linear_cause, oscillation, squareness
from streamopt.tuning.health.trend import Trend, means
from streamopt.tuning.identify import faults


def check(trend: Trend, step: float, limits: np.ndarray) -> list[Finding]:
    """`trend` is evenly spaced, `step` is the sensor's, and `limits` are the values at which op saturates."""
    swing = None if trend.stepped and np.ptp(trend.op) > 0 else find_swing(trend, step)
    regular = swing if swing and swing.is_regular else None
    rough = swing if swing and swing.regularity > 0.25 else None
    saturated = float(np.isin(regular.trend.op, limits).mean()) if regular else 0.0
    fault = None
    if np.ptp(trend.pv) > 3.5 * step and (regular or _is_restless(trend)):  # a coarse sensor imitates stiction
        sticking, slow = valve.examine(trend, trend.stepped or rough is not None)
        if regular and (saturated > 0.15 or regular.period < 8):  # any valve fits a swing that is clipped or blurred
            sticking, slow = ([each for each in found if each.gain > 1] for found in (sticking, slow))
        if best := max((each for each in sticking if _sticks(trend, each, regular)), key=_merit, default=None):
            return [_stiction(best)] + ([oscillation(rough, "valve")] if rough else [])
        if best := max((each for each in slow if _is_slow(trend, each)), key=_merit, default=None):
            fault = _rate_limit(best)
    found = [fault] if fault else []
    return [*found, oscillation(regular, "valve" if fault else linear_cause(regular, saturated))] if regular else found


def _is_restless(trend: Trend) -> bool:
    """Whether op moves enough to show a fault, and the error is often beyond what noise would give."""
    if trend.stepped:
        return np.count_nonzero(np.diff(trend.op)) >= 3
    return bool(np.quantile(np.abs(means(trend.error, 8)), 0.8) > 0.7 * trend.noise)


def _merit(evidence: valve.Evidence) -> float:
    return evidence.gain * max(evidence.weight, 1)


def _sticks(trend: Trend, evidence: valve.Evidence, swing: Swing | None) -> bool:
    """A narrow band merely takes the noise out of op, and a valve that seldom turns can be timed to match loads."""
    gain, weight, width = evidence.gain, evidence.weight, evidence.size / trend.op.std()
    if trend.stepped:
        return gain > 0.3 and weight > 20 and width > 0.2 and evidence.turns >= 2
    if width < 0.7 or evidence.turns < 4:
        clear = evidence.size > 12 * faults.noise(trend.op) and evidence.turns >= 2 and width > 0.15
        return clear and gain > 0.6 and weight > 80
    if swing:
        return (gain > 0.05 and weight > 25) or (gain > 0.02 and squareness(swing) > 0.6)
    return width < 4.2 and ((gain > 0.1 and weight > 25) or (gain > 0.04 and weight > 45 and width > 1.3))


def _is_slow(trend: Trend, evidence: valve.Evidence) -> bool:
    """A rate near op's noise merely smooths it."""
    return evidence.size * trend.dt > 3.5 * faults.noise(trend.op) * (evidence.gain < 0.4) and (
        evidence.gain > 0.2 and evidence.weight > 30 or evidence.gain > 0.7
    )


def _stiction(evidence: valve.Evidence) -> Finding:
    band = float(f"{evidence.size:.2g}")
    fault = "sticks" if evidence.jump > 0.1 * evidence.size else "has backlash or sticks"
    text = (
        f"The valve likely {fault}: pv does not answer until op has turned by about {band:g}, and no gains cure that. "
        f"Confirm it in manual with steps of {band / 4:.2g} up and then down, and have the valve serviced."
    )
    return Finding("stiction", text, {"band": band}, 0.75 + 0.2 * min(evidence.gain, 1))


def _rate_limit(evidence: valve.Evidence) -> Finding:
    text = (
        f"The valve likely moves by at most {evidence.size:.2g} a second, and lags behind large moves of op. "
        "Confirm it by timing a small and a large step in manual; then ramp the set point, or fit a faster actuator."
    )
    return Finding("rate_limit", text, {"rate": short(evidence.size)}, 0.45)
