"""Readings that a faulty sensor gave: spikes, and stretches in which it was stuck."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def quantile(values: np.ndarray, share: float) -> float:
    """As NumPy's, for finite values, and ten times as quick on the short records of a live loop."""
    ordered, place = np.sort(values), share * (len(values) - 1)
    low, high = ordered[math.floor(place)], ordered[math.ceil(place)]
    return float(low + (high - low) * (place % 1))


def spikes(pv: np.ndarray) -> np.ndarray:
    """Which readings leave their neighbours by far more than pv ever moves in a sample, and come back."""
    smooth = np.sort(sliding_window_view(np.pad(pv, 3, mode="reflect"), 7))[:, 3].copy()
    limit = max(4 * quantile(np.abs(np.diff(pv)), 0.8), 0.1 * np.ptp(smooth), min(2.5 * resolution(pv), np.ptp(smooth)))
    return np.abs(pv - smooth) > limit


def bursts(op: np.ndarray, pv: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Spikes that only a model shows, being long or small: pv jumps away from the model, and soon jumps back."""
    residual = pv - predicted
    limit = max(8 * quantile(np.abs(np.diff(residual)), 0.8), 0.03 * np.ptp(predicted), 2.5 * resolution(pv))
    jumps = 1 + np.flatnonzero((np.abs(np.diff(pv)) > limit) & (np.abs(np.diff(residual)) > limit))
    edges, found = np.r_[0, jumps, len(pv)], np.zeros(len(pv), bool)
    for k in np.flatnonzero(np.diff(edges) <= max(3, 0.03 * len(pv))):
        run = slice(edges[k], edges[k + 1])
        unprompted = k == 0 and np.ptp(op[: run.stop + 1]) == 0  # a fitted initial state would hide this one
        found[run] = unprompted or np.abs(residual[run]).min() > limit / 2
    return found


def flat_stretches(op: np.ndarray, pv: np.ndarray) -> list[slice]:
    """Long runs of one reading, less the first of each.

    A start at rest counts only if it ends in a jump that no move of op has just caused, as it would in a motor.
    """
    edges = np.r_[0, 1 + np.flatnonzero(np.diff(pv)), len(pv)]
    long = np.flatnonzero(np.diff(edges) >= max(8, 0.02 * len(pv)))
    moves = np.abs(np.diff(pv[edges[1] - 1 : edges[1] + 4]))
    jumps = len(moves) > 1 and moves[0] > max(0.1 * np.ptp(pv), 4 * moves[1:].max())
    jumps = jumps and np.ptp(op[max(0, edges[1] - 5) : edges[1] + 1]) == 0
    return [slice(edges[k] + 1, edges[k + 1]) for k in long if k or jumps]


def frozen(pv: np.ndarray) -> np.ndarray:
    """Which readings, other than 0, repeat for long on a sensor whose noise otherwise never lets them."""
    edges, found = np.flatnonzero(np.diff(pv, prepend=np.nan, append=np.nan)), np.zeros(len(pv), bool)
    lengths, values = np.diff(edges), pv[edges[:-1]]
    if len(lengths) >= 20 and (lengths == 1).mean() > 0.9 and noise(values) > 3 * resolution(pv):
        for k in np.flatnonzero((lengths >= max(8, 0.02 * len(pv))) & (values != 0)):
            rough = np.diff(values[max(0, k - 12) : k])
            found[edges[k] + 1 : edges[k + 1]] = np.count_nonzero(np.diff(np.sign(rough))) >= 3
    return found


def false_ends(op: np.ndarray, pv: np.ndarray) -> np.ndarray:
    """A few first or last readings that a jump parts from the rest while op stands still: a sensor switching."""
    found, reach = np.zeros(len(pv), bool), min(8, len(pv) // 10)
    for order in (slice(None), slice(None, None, -1)):
        moves = np.abs(np.diff(pv[order][: 3 * reach + 2]))
        limit = max(10 * moves[reach:].max(), 10 * resolution(pv), 0.02 * np.ptp(pv))
        if moves.max() > limit and np.ptp(op[order][: 3 * reach + 2]) == 0:
            found[order][: np.flatnonzero(moves > limit)[-1] + 1] = True
    return found


def is_stuck(pv: np.ndarray, predicted: np.ndarray, stretch: slice, scatter: float) -> bool:
    """Whether pv stood still while a model of the other readings, which misses those by `scatter`, moved."""
    limit = max(0.05 * np.ptp(pv), 3 * resolution(pv), 5 * scatter)
    return bool(np.abs(predicted[stretch] - pv[stretch]).max() > limit)


def white_noise(pv: np.ndarray) -> float:
    """The part of `noise` that is no larger over two samples than over one, as a plant's own quick moves are."""
    return float(np.sqrt(max(0.0, 2 * noise(pv) ** 2 - noise(pv[::2]) ** 2)))


def noise(pv: np.ndarray) -> float:
    """The sensor's standard deviation, from second differences, which a smooth response hardly touches."""
    bends = np.abs(np.diff(pv, 2))
    return float(bends[bends <= quantile(bends, 0.95)].mean() / 1.75)


def resolution(pv: np.ndarray) -> float:
    """The least step between two readings."""
    moves = np.abs(np.diff(pv))
    return float(moves[moves > 0].min()) if moves.any() else 0.0
