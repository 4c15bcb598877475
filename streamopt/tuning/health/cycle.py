"""Whether the shape of a swing in pv is that of op behind a dead band, rather than behind a delay and a lag.

pv's own past foretells a smooth, steady swing so well that `valve.examine` has nothing left to judge by. Here pv is
drawn from op alone, and the swing's first harmonics decide.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamopt.tuning.health import kernels
from streamopt.tuning.health.oscillation import Swing
from streamopt.tuning.health.trend import straightened
from streamopt.tuning.health.valve import Evidence

# op is scaled to a range of 1, about 0.
_LOOSE = np.array([(kernels.SLIDES, a, b, 0) for a, b in product(np.arange(0.03, 0.4, 0.015), (0.3, 0.6, 0.8, 1))])
_BENDS = np.linspace(-1, 1, 11)
_DELAYS, _LAGS = np.arange(0, 0.3, 0.004), np.r_[0, np.geomspace(0.005, 0.5, 14)]  # in periods
_HARMONICS, _CYCLES = 6, 30


def is_driven(swing: Swing) -> bool:
    """Whether the set point swings, logged or not: if it stood, a PI controller would put op behind pv, not ahead."""
    op, pv = (np.fft.rfft(straightened(x)) for x in (swing.trend.op, swing.trend.pv))
    near = np.abs(np.fft.rfftfreq(len(swing.trend)) * swing.period - 1) < 0.25
    return bool(10 < np.angle(np.vdot(pv[near], op[near]) ** 2, deg=True) / 2 < 75)


def dead_band(swing: Swing) -> Evidence:
    """The loose valve that draws pv best, against the best sound one. Either may be curved."""
    trend = swing.trend[-round(_CYCLES * swing.period) :]
    n, span = len(trend), float(np.ptp(trend.op))
    op, f = (trend.op - trend.op.min()) / span - 0.5, np.fft.rfftfreq(n) * swing.period
    kept = np.flatnonzero((f > 0.5) & (f < _HARMONICS))
    edge = np.minimum(np.arange(n), np.arange(n)[::-1]) / (0.5 * swing.period)
    taper, s = np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2, 2j * np.pi * f[kept]
    plants = (np.exp(-s * _DELAYS[:, None, None]) / (1 + s * _LAGS[:, None])).reshape(-1, len(s))
    y, reach = np.fft.rfft(straightened(trend.pv) * taper)[kept], max(4, round(n / swing.period / 2))

    def background(miss: np.ndarray) -> np.ndarray:
        return np.median(sliding_window_view(np.pad(np.abs(miss) ** 2, reach, "reflect"), 2 * reach + 1), axis=1)

    def fit(paths: np.ndarray, noise: np.ndarray) -> tuple[int, np.ndarray]:
        """The best of `paths`, and what it leaves of pv's spectrum."""
        x = np.fft.rfft((paths - paths.mean(axis=1, keepdims=True)) * taper)[:, kept]
        shared, own = ((x * y.conj() / noise) @ plants.T).real, (np.abs(x) ** 2 / noise) @ (np.abs(plants) ** 2).T
        path, plant = np.unravel_index(np.argmax(shared**2 / (own + 1e-300)), own.shape)
        return int(path), y - shared[path, plant] / own[path, plant] * x[path] * plants[plant]

    paths, curved = np.empty((len(_LOOSE), n)), op + _BENDS[:, None] * op**2
    for valve, path in zip(_LOOSE, paths, strict=True):
        kernels.travel(op, valve, path)
    noise = background(fit(curved, background(y))[1])
    path = paths[fit(paths, noise)[0]]
    bend = _BENDS[fit(path + _BENDS[:, None] * path**2, noise)[0]]
    best, miss = fit(paths + bend * paths**2, noise)
    sound, loose = (np.sum(np.abs(each) ** 2 / noise) for each in (fit(curved, noise)[1], miss))
    gain, (_, a, b, _) = float(np.log(sound / loose)), _LOOSE[best]
    return Evidence(span * a * (1 + b), span * a * (1 - b), gain, 2 * len(y) * gain, round(2 * n / swing.period))
