"""A loop's samples made ready for the checks: finite, in order and, for those that need it, evenly spaced."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamopt.tuning.identify import faults

VIEW = 4000  # samples that the checks of dynamics look at together
_LARGEST = 1e30  # a reading beyond this is a device's code for "bad"


@dataclass(frozen=True, eq=False)
class Trend:
    t: np.ndarray
    op: np.ndarray
    pv: np.ndarray
    sp: np.ndarray | None
    manual: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | np.ndarray) -> "Trend":
        sp, manual = (None if column is None else column[rows] for column in (self.sp, self.manual))
        return Trend(self.t[rows], self.op[rows], self.pv[rows], sp, manual)

    @cached_property
    def dt(self) -> float:
        return float(np.median(np.diff(self.t)))

    @cached_property
    def error(self) -> np.ndarray:
        """Without a set point, the distance from pv's mean."""
        return (self.pv.mean() if self.sp is None else self.sp) - self.pv

    @cached_property
    def noise(self) -> float:
        return faults.noise(self.pv)

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which steps of time are breaks in the record."""
        steps = np.diff(self.t)
        return steps > 10 * self.dt if steps.max() <= 10 * self.dt else steps > 10 * np.quantile(steps, 0.95)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each sample's share of the time."""
        steps = np.append(np.where(self.gaps, self.dt, np.diff(self.t)), self.dt)
        return steps / steps.sum()

    @cached_property
    def stepped(self) -> bool:
        """Whether op is only held and stepped, as by hand or in a test. A coarse op creeps by one count instead."""
        moves = np.abs(np.diff(self.op))
        moves = moves[moves > 0]
        if not len(moves) or np.median(moves) > 0.9 * np.ptp(self.op):
            return True
        creeps = len(moves) > 20 and np.median(moves) < 1.5 * moves.min() < 0.4 * np.ptp(self.op)
        return len(moves) < 0.1 * len(self) and not creeps and np.median(moves) > 0.03 * np.ptp(self.op)


def make_trend(t: ArrayLike, op: ArrayLike, pv: ArrayLike, sp: ArrayLike | None, manual: ArrayLike | None) -> Trend:
    """The rows that have a pv, in order of time. A missing op or set point is the one before it."""
    columns = [np.asarray(column, float).ravel() for column in (t, op, pv)]
    length = min(map(len, columns))
    time, reading = columns[0][:length], columns[2][:length]
    order = np.flatnonzero(np.abs(time) < _LARGEST)
    order = order[np.argsort(time[order], kind="stable")]
    kept = np.flatnonzero(np.abs(reading[order]) < _LARGEST)
    kept = kept[np.diff(time[order[kept]], append=np.inf) > 1e-12]

    def held(column: ArrayLike | None) -> np.ndarray | None:
        values = np.asarray([] if column is None else column, float).ravel()
        if len(values) < length or not (known := np.abs(values[order]) < _LARGEST).any():
            return None
        return values[order][np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))][kept]

    output, mode = held(op), held(manual)
    if output is None:
        return Trend(np.empty(0), np.empty(0), np.empty(0), None)
    return Trend(time[order[kept]], output, reading[order[kept]], held(sp), None if mode is None else mode > 0)


def runs(mask: np.ndarray) -> np.ndarray:
    """A row of start and stop for each stretch in which `mask` holds."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def repeats(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins, and the end."""
    return np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))


def means(values: np.ndarray, size: int) -> np.ndarray:
    return values if size == 1 else values[: len(values) // size * size].reshape(-1, size).mean(axis=1)


def straightened(x: np.ndarray) -> np.ndarray:
    ramp = np.arange(len(x)) - (len(x) - 1) / 2
    return x - x.mean() - ramp * (ramp @ x) / (ramp @ ramp)


def views(trend: Trend, usable: np.ndarray) -> Iterator[Trend]:
    """Evenly spaced looks at the longest unbroken stretch. A long one is seen whole, then closer where it swings."""
    joined = runs(usable[1:] & usable[:-1] & ~trend.gaps)
    if not len(joined):
        return
    start, stop = joined[np.argmax(joined[:, 1] - joined[:, 0])]
    if stop - start < 40:
        return
    even = _evenly(trend if stop - start + 1 == len(trend) else trend[start : stop + 1])
    size = max(1, round(len(even) / VIEW))
    while True:
        sp = None if even.sp is None else means(even.sp, size)
        coarse = even if size == 1 else Trend(means(even.t, size), means(even.op, size), means(even.pv, size), sp)
        yield _liveliest(coarse) if len(coarse) > 1.5 * VIEW else coarse
        if size == 1:
            return
        size = max(1, size // 6)


def _evenly(trend: Trend) -> Trend:
    """With spikes taken out, too."""
    pv, bends = trend.pv, np.diff(trend.pv, 2)
    if np.abs(bends).max() > 15 * trend.noise:
        pv = np.where(spikes := faults.spikes(pv), np.nan, pv)
        pv = trend.pv if spikes.mean() > 0.02 else np.interp(trend.t, trend.t[~spikes], pv[~spikes])
    if np.abs(np.diff(trend.t) - trend.dt).max() < 0.5 * trend.dt:
        return trend if pv is trend.pv else Trend(trend.t, trend.op, pv, trend.sp)
    t = np.linspace(trend.t[0], trend.t[-1], int(min(np.ptp(trend.t) / trend.dt + 1.5, 4 * len(trend))))
    last = np.searchsorted(trend.t, t + 0.25 * trend.dt, "right") - 1
    return Trend(t, trend.op[last], np.interp(t, trend.t, pv), None if trend.sp is None else trend.sp[last])


def _liveliest(trend: Trend) -> Trend:
    """The part in which the error is most steadily astir."""
    count = len(trend) // VIEW
    spread = trend.error[-count * VIEW :].reshape(count, 8, -1).std(axis=2)
    start = len(trend) - (count - int(np.median(spread, axis=1).argmax())) * VIEW
    return trend[start : start + VIEW]
