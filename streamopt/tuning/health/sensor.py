"""A sensor that is frozen, coarse or noisy."""

import numpy as np

from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.health.trend import Trend, repeats, runs
from streamopt.tuning.identify import faults


def frozen_rows(trend: Trend, step: float) -> np.ndarray:
    """Where pv repeats far longer than it ever otherwise does, although it was noisy before or op moves far."""
    edges, found = repeats(trend.pv), np.zeros(len(trend), bool)
    lengths, values = np.diff(edges), trend.pv[edges[:-1]]
    for k in np.argsort(-lengths)[: min(20, np.count_nonzero(lengths >= 30))]:
        rows = slice(edges[k], edges[k + 1])
        op, around = trend.op[rows], slice(max(0, k - 20), k) if k >= 10 else slice(k + 1, k + 21)
        if op.min() == trend.op.min() <= 0 and values[k] == values.min() and np.median(op) == op.min() < trend.op.max():
            continue  # shut off
        leaves = abs(values[k + 1] - values[k]) > 2.5 * step if k + 1 < len(values) else lengths[k] > 0.3 * len(trend)
        usual = lengths[around].mean() if lengths[around].size else np.nan
        if step and not leaves and usual > 1.3:
            continue  # a coarse sensor at rest
        steps = np.diff(values[around])
        noisy = np.count_nonzero(np.diff(np.sign(steps))) >= 5 and lengths[k] >= 20 * usual
        noisy = noisy and (usual < 1.3 or (lengths[k] >= 300 and np.ptp(op) > 0))
        alone = lengths[k] >= min(300, max(100, len(trend))) and lengths[k] > 0.8 * lengths[lengths >= 30].sum()
        driven = np.ptp(op[len(op) // 2 :]) > 0.25 * np.ptp(trend.op) or np.ptp(op) > 0.5 * np.ptp(trend.op)
        found[rows] = noisy or (alone and driven and not (trend.stepped and np.count_nonzero(np.diff(op)) < 3))
    return found


def frozen(trend: Trend, rows: np.ndarray) -> Finding | None:
    if not rows.any():
        return None
    start, stop = max(runs(rows), key=lambda run: run[1] - run[0])
    duration = float(trend.t[stop - 1] - trend.t[start])
    text = (
        f"pv stays at exactly {trend.pv[start]:.6g} for {duration:.4g} s, so the sensor or its link is likely frozen, "
        "or out of its range. Step op in manual, and compare pv with a local gauge."
    )
    details = {"start": float(trend.t[start]), "duration": short(duration)}
    return Finding("frozen", text, details, 0.6 + 0.4 * float(rows.mean()))


def count(pv: np.ndarray) -> float:
    """The step between the levels that pv can take; 0 if it shows none."""
    moves = np.abs(np.diff(pv))
    moves = moves[moves > 0]
    if len(moves) < 6 or len(moves) > 0.9 * len(pv):
        return 0.0
    step = float(np.median(moves[moves < 1.5 * moves.min()]))
    return (
        step
        if np.mean(np.abs(moves / step - np.round(moves / step)) < 0.1) > 0.95 and step > 1e-3 * moves.max()
        else 0.0
    )


def quantisation(trend: Trend, step: float) -> Finding | None:
    """Only where the steps hide what the loop does: noise does not blur them, and the error spans few."""
    if not step or trend.stepped or len(trend) < 100:
        return None
    still = np.mean(np.diff(trend.pv) == 0)
    if still < 0.6 or trend.error.std() > 3 * step or (levels := len(np.unique(trend.pv))) >= 20:
        return None
    text = (
        f"pv takes only {levels} values, {step:.3g} apart, so it cannot be held closer and may hunt between them. "
        "Narrow the sensor's range, or read and log more digits."
    )
    return Finding("quantisation", text, {"step": short(step)}, 0.3)


def noise(trend: Trend, output: tuple[float, float] | None) -> Finding | None:
    """Only where it shakes the valve. Without limits, an op that could be a percentage is taken for one."""
    if output is None and not (trend.op.min() >= 0 and 5 < trend.op.max() <= 100):
        return None
    span = 100.0 if output is None else output[1] - output[0]
    if len(trend) < 100 or trend.stepped or not 0 < 0.015 * span < (shake := faults.noise(trend.op)):
        return None
    bends = np.corrcoef(np.diff(trend.op, 2), np.diff(trend.pv, 2))[0, 1]
    if not abs(bends) > 0.6 or faults.white_noise(trend.pv) < 0.7 * trend.noise:
        return None
    text = (
        f"Noise of {trend.noise:.3g} on pv shakes op by {shake / span:.1%} of its range at every sample, which wears "
        "the valve. If it stays in manual, check the sensor and its wiring, and filter pv or lower kp and kd."
    )
    return Finding("noise", text, {"noise": short(trend.noise)}, 0.25)
