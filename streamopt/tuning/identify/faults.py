"""Readings that a faulty sensor gave: spikes, and stretches in which it was stuck."""

import numpy as np
from scipy.ndimage import median_filter


def spikes(pv: np.ndarray) -> np.ndarray:
    """Which readings leave their neighbours by far more than pv ever moves in a sample, and come back."""
    smooth = median_filter(pv, size=7, mode="mirror")
    limit = max(
        4 * np.quantile(np.abs(np.diff(pv)), 0.8), 0.1 * np.ptp(smooth), min(2.5 * _resolution(pv), np.ptp(smooth))
    )
    return np.abs(pv - smooth) > limit


def bursts(op: np.ndarray, pv: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Spikes that only a model shows, being long or small: pv jumps away from the model, and soon jumps back."""
    residual = pv - predicted
    limit = max(8 * np.quantile(np.abs(np.diff(residual)), 0.8), 0.03 * np.ptp(predicted), 2.5 * _resolution(pv))
    jumps = 1 + np.flatnonzero((np.abs(np.diff(pv)) > limit) & (np.abs(np.diff(residual)) > limit))
    edges, found = np.r_[0, jumps, len(pv)], np.zeros(len(pv), bool)
    for k in np.flatnonzero(np.diff(edges) <= max(3, 0.03 * len(pv))):
        run = slice(edges[k], edges[k + 1])
        unprompted = k == 0 and np.ptp(op[: run.stop + 1]) == 0  # a fitted initial state would hide this one
        found[run] = unprompted or np.abs(residual[run]).min() > limit / 2
    return found


def flat_stretches(pv: np.ndarray) -> list[slice]:
    """Long runs of one reading, less the first of each. A start at rest does not count unless it ends in a jump."""
    edges = np.r_[0, 1 + np.flatnonzero(np.diff(pv)), len(pv)]
    long = np.flatnonzero(np.diff(edges) >= max(8, 0.02 * len(pv)))
    moves = np.abs(np.diff(pv[edges[1] - 1 : edges[1] + 4]))
    jumps = len(moves) > 1 and moves[0] > max(0.1 * np.ptp(pv), 4 * moves[1:].max())
    return [slice(edges[k] + 1, edges[k + 1]) for k in long if k or jumps]


def is_stuck(pv: np.ndarray, predicted: np.ndarray, stretch: slice, scatter: float) -> bool:
    """Whether pv stood still while a model of the other readings, which misses those by `scatter`, moved."""
    limit = max(0.05 * np.ptp(pv), 3 * _resolution(pv), 5 * scatter)
    return bool(np.abs(predicted[stretch] - pv[stretch]).max() > limit)


def _resolution(pv: np.ndarray) -> float:
    moves = np.abs(np.diff(pv))
    return float(moves[moves > 0].min()) if moves.any() else 0.0
