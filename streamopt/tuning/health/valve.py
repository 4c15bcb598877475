"""Whether a faulty valve explains pv better than a sound one does, each with the best linear plant behind it.

pv is foretold from its own past too. That is the model of the loads, which would otherwise pass for a fault.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamopt.tuning.health import kernels
from streamopt.tuning.health.kernels import CLIPPED, CURVED, LATE, PV_LAGS, SLIDES, SLOW, STICKS, VALVE_LAGS
from streamopt.tuning.health.trend import Trend, means

# op is scaled to a range of 1, about 0.
_SOUND = np.array(
    [(CLIPPED, -1, 1, 0)]
    + [(CURVED, bend, 0, 0) for bend in (-3, -1.5, -0.7, -0.3, 0.3, 0.7, 1.2, 2, 3)]
    + [(CLIPPED, *ends, 0) for edge in (0, 0.15, 0.3, 0.4) for ends in ((-edge, 1), (-1, edge))]
    + [(CLIPPED, -edge, edge, 0) for edge in (0.2, 0.3, 0.4)],
    float,
)
_SLOW = np.array([(SLOW, rate, 0, 0) for rate in np.geomspace(0.002, 0.4, 16)])
_BANDS = np.r_[np.geomspace(0.015, 0.14, 10), np.linspace(0.17, 0.5, 12), 0.56, 0.63, 0.7, 0.8, 0.9]
_FEW = np.array([(SLIDES, a, b, 0) for a in (0.07, 0.12, 0.19, 0.28, 0.4) for b in (0.2, 1)] + list(_SLOW[4::4]))
_MANY = np.array(
    [(SLIDES, a, b, 0) for a, b in product(_BANDS, (0, 0.3, 0.6, 0.8, 1)) if a * (1 + b) < 1]
    + [(STICKS, a, b, c) for a, b, c in product(_BANDS, (0, 0.5), (-0.4, 0, 0.4)) if a * (1 + b) < 1]
)
_NUDGES = np.c_[np.zeros(48), 2 * (np.arange(1, 49)[:, None] * [0.8192, 0.671, 0.5497] % 1) - 1]
_LATE = np.array([(LATE, *ends, 0) for ends in ((0, 0.5), (0.5, 0), (0, 2), (3, 0), (0, 6), (7, 1), (0, 20))])
_PARTS = 24


@dataclass(frozen=True)
class Evidence:
    """For a fault of `size`: the band in units of op, or the rate in those a second.

    `gain` is the log of how many times smaller the squared error is than with any other valve. `weight` is twice the
    log likelihood ratio, without the parts of the record that sway it most. `turns` counts the valve's reversals,
    and `active` holds the samples of its first and last move.
    """

    size: float
    jump: float
    gain: float
    weight: float
    turns: int
    active: tuple[int, int] = (0, 0)


class _Scale:
    """The record with pv in blocks of `size` samples."""

    def __init__(self, op: np.ndarray, pv: np.ndarray, size: int) -> None:
        self.op, self.pv, self.size = op, np.ascontiguousarray(means(pv, size)), size
        self.late = _LATE * [1, size, size, 0]

    def misfits(self, valves: np.ndarray) -> np.ndarray:
        return np.log(kernels.misfits(self.op, self.pv, self.size, valves))

    def best(self, valves: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.misfits(valves)
        return float(found.min()), valves[found.argmin()]

    def polish(self, valve: np.ndarray, reaches: tuple[float, ...], tries: int = 48) -> tuple[float, np.ndarray]:
        for reach in reaches:
            near = valve + reach * _NUDGES[:tries] * [0, valve[1], 2, 4 * (valve[0] == STICKS)]
            near[:, 2] = near[:, 2].clip(-0.2, 1)
            misfit, valve = self.best(np.vstack([valve, near]))
        return misfit, valve

    def path(self, valve: np.ndarray) -> np.ndarray:
        out = np.empty(len(self.op))
        kernels.travel(self.op, valve, out)
        return out

    def errors(self, valve: np.ndarray) -> np.ndarray:
        """The mean squared error in each part of the record."""
        pv, x = (sliding_window_view(v, VALVE_LAGS + 1) for v in (self.pv, means(self.path(valve), self.size)))
        past = np.c_[pv[:, -1 - PV_LAGS : -1], x[:, :-1], np.ones(len(pv))]
        fitted = np.linalg.solve(past.T @ past + 1e-9 * len(pv) * np.eye(past.shape[1]), past.T @ pv[:, -1])
        return means((pv[:, -1] - past @ fitted) ** 2 + 1e-6, max(4, len(pv) // _PARTS))

    def weigh(self, valve: np.ndarray, rival: np.ndarray) -> float:
        ratios = np.log(self.errors(rival) / self.errors(valve))
        return float(np.sort(ratios)[1:-2].sum() * len(self.pv) / len(ratios))


def examine(trend: Trend, suspect: bool) -> tuple[list[Evidence], list[Evidence]]:
    """The evidence of sticking, and of a speed limit, from each scale of time at which there is any.

    Unless the loop is `suspect`, a few valves decide whether it is worth trying many.
    """
    span, sticking, slow = float(np.ptp(trend.op)), list[Evidence](), list[Evidence]()
    if len(trend) < 60 or not span > 0 or not trend.pv.std() > 0:
        return sticking, slow
    op, pv = (trend.op - trend.op.min()) / span - 0.5, (trend.pv - trend.pv.mean()) / trend.pv.std()
    sizes = [size for size in (32, 16, 8, 4, 2) if len(op) >= 120 * size] + [1]
    if not suspect and not any(_is_promising(_Scale(op, pv, size)) for size in sizes[:3:2]):
        return sticking, slow
    tried = _MANY
    for size in sizes if len(sizes) < 4 or len(op) > 2000 else sorted({*sizes[::2], 1}, reverse=True):
        scale = _Scale(op, pv, size)
        sound, limited = scale.best(np.vstack([_SOUND, scale.late])), scale.polish(scale.best(_SLOW)[1], (0.2,), 8)
        ranked = tried[np.argsort(scale.misfits(tried))]
        starts = [start for kind in (STICKS, SLIDES) for start in ranked[ranked[:, 0] == kind][:2]]
        sticky = min((scale.polish(start, (0.15,), 20) for start in starts), key=_misfit)
        sticky = scale.polish(sticky[1], (0.06, 0.02), 24)
        tried = np.vstack([tried, sticky[1]])
        for (misfit, valve), rivals, out in ((sticky, (sound, limited), sticking), (limited, (sound, sticky), slow)):
            other, rival = min(rivals, key=_misfit)
            if other > misfit + 0.01:
                moves, reach = np.diff(scale.path(valve)), valve[1] * span
                turns = int(np.count_nonzero(np.diff(np.sign(moves[moves != 0]))))
                extent = reach / trend.dt if valve[0] == SLOW else reach * (1 + valve[2])
                jump, weight = reach * (1 - valve[2]), scale.weigh(valve, rival)
                active = int(np.argmax(moves != 0)), len(moves) - int(np.argmax(moves[::-1] != 0))
                out.append(Evidence(extent, jump, other - misfit, weight, turns, active))
    return sticking, slow


def _is_promising(scale: _Scale) -> bool:
    found = scale.misfits(np.vstack([_FEW, _SOUND[0], scale.late[:4]]))
    return bool(found[len(_FEW) :].min() - found[: len(_FEW)].min() > 12 / len(scale.pv))


def _misfit(fitted: tuple[float, np.ndarray]) -> float:
    return fitted[0]
