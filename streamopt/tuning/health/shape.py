"""The shapes that a sticking valve leaves in a swing: an integrator turns its square wave into a triangle."""

from itertools import pairwise

import numpy as np

from streamopt.tuning.health.oscillation import Swing
from streamopt.tuning.health.trend import means, straightened


def squareness(swing: Swing) -> float:
    """How far pv dwells on two levels while op ramps between its own: 1 for a square and a triangle, 0 for sines."""
    if swing.period < 12:
        return 0.0
    size = max(1, round(swing.period / 24))
    op, error = means(swing.trend.op, size), means(swing.trend.error, size)
    rises, jumps = np.abs(np.diff(op)), np.abs(np.diff(error))
    dwelling = jumps <= np.median(jumps)
    return float(min(rises[dwelling].mean() / rises.mean(), 1) - jumps[dwelling].mean() / jumps.mean())


def sharpness(x: np.ndarray, period: float) -> float:
    """He's index: near 1 if the half cycles of `x` are triangles, and near 0 if they are arches of a sine."""
    size = max(1, round(period / 40))
    x, period = straightened(means(x, size)), period / size
    windows = (np.hanning(max(3, int(cycles * period) | 1)) for cycles in (0.25, 3))
    smooth, slow = (np.convolve(x, window / window.sum(), "same") for window in windows)
    x, edges, misses = x - slow, 1 + np.flatnonzero(np.diff(smooth > slow)), []
    for start, stop in pairwise(edges[:60]):
        if max(6, 0.25 * period) <= stop - start <= period:
            y, at, peaks = x[start:stop], (np.arange(stop - start) + 0.5) / (stop - start), np.c_[0.1:0.91:0.05]
            rise = np.minimum(at / peaks, (1 - at) / (1 - peaks))
            fits = [_unexplained(y, shapes) for shapes in (np.sin(np.pi / 2 * rise), rise)]
            misses.append(fits[0] / (sum(fits) + 1e-12))
    return float(np.mean(misses)) if len(misses) >= 5 else 0.5


def _unexplained(y: np.ndarray, shapes: np.ndarray) -> float:
    """By the best of the rows of `shapes`, as a share."""
    y, shapes = y - y.mean(), shapes - shapes.mean(axis=1, keepdims=True)
    return float(1 - ((shapes @ y) ** 2 / (shapes**2).sum(axis=1)).max() / (y @ y))
