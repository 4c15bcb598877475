"""From the evidence of swings, of their shapes and of valve models to findings."""

import numpy as np

from streamopt.tuning.health.cycle import dead_band, is_driven
from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.health.oscillation import Swing, find_swing, linear_cause, oscillation
from streamopt.tuning.health.shape import sharpness, squareness
from streamopt.tuning.health.trend import Trend, means
from streamopt.tuning.health.valve import Evidence, examine
from streamopt.tuning.identify import faults

_QUICK = 2000  # samples. Up to here, a loop that looks sound gets only a quick look at its valve


def check(trend: Trend, step: float, limits: np.ndarray, stroke: float) -> list[Finding]:
    """`trend` is evenly spaced, `step` is the sensor's, and `limits` are the values at which op saturates.

    `stroke` is the valve's whole travel: infinite if that is unknown, and 0 for a switch.
    """
    swing = None if trend.stepped and np.ptp(trend.op) > 0 else find_swing(trend, step)
    saturated = float(np.isin(swing.trend.op, limits).mean()) if swing else 0.0
    coarse = np.ptp(trend.pv) < 3.5 * step  # such a sensor imitates stiction
    fault = None if coarse or not stroke else _valve_fault(trend, swing, saturated, stroke)
    found = [fault] if fault else []
    if swing and (swing.is_regular or (swing.is_rough and fault and fault.kind == "stiction")):
        found.append(oscillation(swing, "valve" if fault else linear_cause(swing, saturated)))
    return found


def _valve_fault(trend: Trend, swing: Swing | None, saturated: float, stroke: float) -> Finding | None:
    regular = swing if swing and swing.is_regular else None
    if not regular and not _is_restless(trend):
        return None
    odd = swing is not None and (swing.is_rough or squareness(swing) > 0.4)
    sticking, slow = examine(trend, odd or trend.stepped or trend.sp is None or len(trend) > _QUICK)
    sticking = [each for each in sticking if _is_credible(trend, each, stroke)]
    blurred = swing is not None and (saturated > 0.05 or swing.period < 8)
    if regular and blurred:  # any valve fits a swing that is clipped, or logged too slowly
        sticking, slow = ([each for each in found if each.gain > 1] for found in (sticking, slow))
    if best := max((each for each in sticking if _sticks(trend, each, regular)), key=_merit, default=None):
        return _stiction(best) if _sticks_while_active(trend, best) else None
    if best := max((each for each in slow if _is_slow(trend, each, slow)), key=_merit, default=None):
        return _rate_limit(best)
    if swing and swing.is_rough and not blurred and (best := _by_shape(swing, sticking)):
        return _stiction(best) if best.size < 0.3 * stroke else None
    if swing and swing.is_rough and not blurred and swing.period >= 16 and is_driven(swing):
        best = dead_band(swing)
        if best.weight > 6 and 0.3 * swing.trend.op.std() < best.size < 0.3 * stroke:  # chi-squared at 5 %
            return _stiction(best)
    return None


def _is_credible(trend: Trend, evidence: Evidence, stroke: float) -> bool:
    """A band that op hardly ever crosses only switches op off, to match a load that comes or goes.

    Few valves stick by an eighth of their stroke, or jump past op, so such a claim needs strong evidence.
    """
    if evidence.size > 0.4 * stroke or (evidence.size > 5 * trend.op.std() and evidence.turns < 2):
        return False
    if evidence.size > 0.125 * stroke:
        return evidence.gain > 1
    return evidence.jump <= 1.2 * evidence.size or evidence.gain > 0.25 or evidence.weight > 40


def _is_restless(trend: Trend) -> bool:
    """Whether op moves enough to show a fault, and the error is often beyond what noise would give."""
    if trend.stepped:
        return bool(np.count_nonzero(np.diff(trend.op)) >= 3)
    return bool(np.quantile(np.abs(means(trend.error, 8)), 0.8) > 0.7 * trend.noise)


def _merit(evidence: Evidence) -> float:
    return evidence.gain * max(evidence.weight, 1)


def _sticks(trend: Trend, evidence: Evidence, swing: Swing | None) -> bool:
    """The narrower the band and the fewer the turns, the more evidence it takes.

    A narrow band merely takes the noise out of op, and a valve that seldom turns can be timed to match the loads.
    """
    gain, weight, turns, width = evidence.gain, evidence.weight, evidence.turns, evidence.size / trend.op.std()
    if trend.stepped:
        return gain > 0.3 and weight > 20 and width > 0.2 and turns >= 2
    clearance = evidence.size / max(faults.noise(trend.op), 1e-300)
    if gain > 0.6 and weight > 80 and clearance > 12 and (width > 1 or (width > 0.15 and turns >= 2)):
        return True
    if swing:
        if gain < 0.5 and max(sharpness(x, swing.period) for x in (swing.trend.op, swing.trend.error)) < 0.33:
            return False  # pure sines
        keeps_time = turns > 0.4 * len(swing.trend) / swing.period
        if keeps_time and clearance > 6 and 0.38 < width <= 1 and gain > 0.12 and weight > 100:
            return True
        return keeps_time and clearance > 4 and 1 < width < 4.6 and gain > 0.05 and weight > 20
    if 0.5 < width < 4.2 and clearance > 10 and turns >= 3 and gain > 0.25 and weight > 35:
        return True
    asked = 0 if trend.sp is None else np.count_nonzero(np.diff(trend.sp))
    if 1 < width < 4.2 and clearance > 8 and turns >= 4 and gain > 0.12 and weight > 17:
        return True
    if 1.3 < width < 4.2 and clearance > 8 and turns >= 10 + asked and gain > 0.045 and weight > 22:
        return True
    return 0.38 < width <= 1 and clearance > 12 and turns >= 6 and gain > 0.1 and weight > 20


def _sticks_while_active(trend: Trend, evidence: Evidence) -> bool:
    """A periodic load that stops looks like a valve that stops. Then the part with the moves must show it alone."""
    start, stop = evidence.active
    few = evidence.turns < 4 and evidence.size < 5 * trend.op.std()
    if trend.stepped or few or stop - start > 0.75 * len(trend):
        return True
    margin = (stop - start) // 10
    sticking, _ = examine(trend[start + margin * (start > margin) : stop - margin], True)
    return any(each.gain > 0.3 * min(evidence.gain, 1) and each.weight > 10 for each in sticking)


def _by_shape(swing: Swing, sticking: list[Evidence]) -> Evidence | None:
    """A triangle in op, or in a level. A load could draw one too, so a steady swing needs some help from the models."""
    op = swing.trend.op
    fitting = max((each for each in sticking if 0.8 < each.size / op.std() < 4.6), key=_merit, default=None)
    error = swing.trend.error  # its sum is op without the proportional part, which blurs the triangle with noise
    in_op, in_sum, in_pv = (sharpness(x, swing.period) for x in (op, np.cumsum(error - error.mean()), error))
    in_op = max(in_op, in_sum)
    if (in_op > max(0.55 if swing.is_regular else 0.58, in_pv) or squareness(swing) > 0.65) and (
        fitting or swing.regularity < 0.9
    ):
        band = float(np.median(np.ptp(op[: len(op) // (n := round(swing.period)) * n].reshape(-1, n), axis=1)))
        return fitting or Evidence(band, band, 0.0, 0.0, 0)
    return fitting if in_pv > 0.6 and fitting and fitting.weight > 5 else None


def _is_slow(trend: Trend, evidence: Evidence, scales: list[Evidence]) -> bool:
    """A rate near op's noise merely smooths it, and one seen at a single scale, or in equal steps, is a mere lag."""
    moves = np.abs(np.diff(trend.op))
    if trend.stepped and moves.max() < 1.8 * moves[moves > 0].min():
        return False
    jumps = moves[moves > max(2 * evidence.size * trend.dt, 10 * np.median(moves))]
    if len(jumps) and jumps.max() < min(1.8 * jumps.min(), 8 * evidence.size * trend.dt):  # equal jumps, soon over
        return False
    if len(trend) >= 240 and sum(abs(each.size / evidence.size - 1) < 0.3 for each in scales) < 2:
        return False
    clear = evidence.gain > 0.4 or evidence.size * trend.dt > 3.5 * faults.noise(trend.op)
    return clear and (evidence.gain > 0.7 or (evidence.gain > 0.2 and evidence.weight > 30))


def _stiction(evidence: Evidence) -> Finding:
    band = float(f"{evidence.size:.2g}")
    fault = "sticks" if evidence.jump > 0.1 * evidence.size else "has backlash or sticks"
    text = (
        f"The valve likely {fault}: pv does not answer until op has turned by about {band:g}, and no gains cure that. "
        f"Confirm it in manual with steps of {band / 4:.2g} up and then down, and have the valve serviced."
    )
    return Finding("stiction", text, {"band": band}, 0.75 + 0.2 * min(evidence.gain, 1))


def _rate_limit(evidence: Evidence) -> Finding:
    text = (
        f"The valve likely moves by at most {evidence.size:.2g} a second, and lags behind large moves of op. "
        "Confirm it by timing a small and a large step in manual; then ramp the set point, or fit a faster actuator."
    )
    return Finding("rate_limit", text, {"rate": short(evidence.size)}, 0.45)
