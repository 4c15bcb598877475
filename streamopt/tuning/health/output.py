"""Times at which the controller was not in control: op at a limit, or in manual."""

import numpy as np

from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.health.trend import Trend, repeats, runs

_USUAL_LIMITS = (0.0, 100.0, -100.0, 255.0)


def at_limit(trend: Trend, output: tuple[float, float] | None) -> np.ndarray:
    """Which samples rest at a limit of op. An unknown limit is an extreme that op comes back to, or a usual one."""
    op, found = trend.op, np.zeros(len(trend), bool)
    known = output is not None and bool(np.isfinite(output).all())
    low, high = output if output is not None and known else (op.min(), op.max())
    near, moves = (1e-3 if known else 1e-9) * (high - low), np.count_nonzero(np.diff(op))
    for limit, there in ((low, op <= low + near), (high, op >= high - near)):
        rests = runs(there)
        rests = rests[rests[:, 1] - rests[:, 0] >= 3]
        lively = not trend.stepped and moves > 0.5 * np.count_nonzero(~there)
        if (
            known
            or (lively and (len(rests) > 1 or _crept_to(op, rests)))
            or (limit in _USUAL_LIMITS and (lively or trend.sp is not None))
        ):
            for start, stop in rests:
                found[start:stop] = True
    return found if trend.manual is None else found & ~trend.manual


def stroke(trend: Trend, output: tuple[float, float] | None) -> float:
    """The valve's whole travel: infinite if that is unknown, and 0 if op is only switched on and off."""
    low, high = trend.op.min(), trend.op.max()
    if np.mean((trend.op == low) | (trend.op == high)) > 0.95 and np.count_nonzero(np.diff(trend.op == low)) > 5:
        return 0.0
    if output is not None and np.isfinite(output).all():
        return float(output[1] - output[0])
    return 100.0 if low >= 0 and 5 < high <= 100 else np.inf


def _crept_to(op: np.ndarray, rests: np.ndarray) -> bool:
    """Whether op came to rest as it was going, and not by an operator's jump."""
    before = np.abs(np.diff(op[max(0, rests[0, 0] - 4) : rests[0, 0] + 1])) if len(rests) else np.empty(0)
    return len(before) == 4 and bool(before[-1] < 5 * before[:-1].max())


def in_manual(trend: Trend, saturated: np.ndarray) -> np.ndarray:
    """As recorded, or else where op stands for long while pv moves, which it otherwise follows at every sample."""
    if trend.manual is not None:
        return trend.manual
    edges = repeats(trend.op)
    lengths = np.diff(edges)
    if trend.stepped:
        return ~saturated & (np.ptp(trend.pv) > 0)
    changes = np.r_[0, np.cumsum(np.diff(trend.pv) != 0)]
    ignored = (lengths >= 30) & (changes[edges[1:] - 1] - changes[edges[:-1]] >= 15)
    return np.repeat(ignored & (np.mean(lengths == 1) > 0.8), lengths) & ~saturated


def saturation(trend: Trend, saturated: np.ndarray) -> Finding | None:
    if trend.weights[saturated].sum() <= 0.05 or (trend.stepped and trend.sp is None and np.ptp(trend.op) > 0):
        return None
    stuck = saturated.copy()
    rests = runs(saturated)
    for start, stop in rests[np.argsort(rests[:, 0] - rests[:, 1])[:200]]:
        stuck[start:stop] = not _is_expected(trend, start, stop)
    if (share := float(trend.weights[stuck].sum())) <= 0.05:
        return None
    limit = float(np.quantile(trend.op[stuck], 0.5, method="lower"))
    text = (
        f"op rests at a limit ({limit:.4g}) for {share:.0%} of the time, where no gains can help. "
        "Check that the set point can be reached, and that the valve or heater is the right size."
    )
    return Finding("saturation", text, {"share": short(share), "limit": limit}, 0.3 + 0.5 * share)


def _is_expected(trend: Trend, start: int, stop: int) -> bool:
    """Whether the loop was switched off, or pv was on its way to a new set point, as in a warm-up."""
    pv, before = trend.pv[start:stop], slice(max(0, start - 10), start + 1)
    if trend.sp is None:
        asked = np.abs(np.diff(trend.op[before])).max(initial=0) > 0.4 * np.ptp(trend.op)
    elif trend.op[start] == 0 and not trend.sp[start:stop].any() and (pv >= 0).all():
        return True
    else:
        asked = np.ptp(trend.sp[before]) > 0.2 * abs(trend.error[start])
    if not (asked or start < 10 or trend.gaps[before].any()):
        return False
    if asked and trend.sp is not None and stop < len(trend) and np.ptp(trend.sp[start : stop + 1]) == 0:
        return True
    first, *_, late, last = (part.mean() for part in np.array_split(pv, min(len(pv), 6)))
    return bool(abs(last - first) > 8 * trend.noise and (last - late) / (last - first) > 0.02)


def manual_time(trend: Trend, manual: np.ndarray) -> Finding | None:
    share, recorded = float(trend.weights[manual].sum()), trend.manual is not None
    if share <= 0.1 or (not recorded and (len(trend) < 100 or (trend.stepped and np.ptp(trend.op) > 0))):
        return None
    evidence = (
        "The loop is in manual" if recorded else "op stands still while pv moves, so the loop is likely in manual"
    )
    text = f"{evidence} for {share:.0%} of the time. Gains do nothing there: ask the operators why it is."
    return Finding("manual", text, {"share": short(share)}, 0.2 + 0.3 * share)
