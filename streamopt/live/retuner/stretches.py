"""Cutting a stream of telemetry into the stretches that can say something of the plant."""

import math
from collections import deque
from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.live.retuner.regions import Extent
from streamopt.live.retuner.ring import Ring
from streamopt.tuning.identify import evidence, faults
from streamopt.tuning.identify.record import Record, make_record

KEPT = 16_384  # samples; a stretch takes up to half, and the rest is its past
SHORTEST, STILL, LONGEST_RAMP = 24, 12, 1000  # samples
SWINGS = 4  # half-cycles that make an oscillation

Cause = Literal["move", "manual", "start", "oscillation"]


class Stretch(NamedTuple):
    """Unbroken rows of t, sp, pv and op. No other stretch has the pv from row `first` on; before it, op is history."""

    rows: np.ndarray
    first: int
    cause: Cause


class _Swing(NamedTuple):
    start: int
    peak: float
    saturated: bool


class Cutter:
    """Opens a stretch at a move of the set point or of op in manual, or at a start far from the set point.

    It is closed when pv has settled.
    """

    def __init__(self, output: tuple[float, float] | None) -> None:
        self._low, self._high = output or (-math.inf, math.inf)
        self._ring = Ring(KEPT, 4)
        self._count = self._unbroken = self._unused = self._moved = self._heard = self._began = 0
        self._start: int | None = None
        self._last: Sample | None = None
        self._readings: deque[float] = deque(maxlen=3)
        self._noise, self._resolution = 0.0, math.inf
        self.grain = 0.0  # the sensor's noise, or half its step
        self._level = self._origin = math.nan
        self._reach = self._side = 0.0
        self._swings: deque[_Swing] = deque(maxlen=SWINGS + 1)

    @property
    def is_open(self) -> bool:
        return self._start is not None

    def add(self, sample: Sample) -> Stretch | None:
        done, last = None, self._last
        drive = sample.op if sample.manual else sample.sp
        if last is None or sample.gap or sample.manual != last.manual:
            done = self._close()
            if sample.gap:
                self._unbroken = self._unused = self._count
                self._readings.clear()
            self._level = last.op if last and sample.manual and not sample.gap else drive
            self._swings.clear()
            self._began = self._count
        if abs(drive - self._level) > 0:
            done = self._move(drive, sample.manual) or done
        elif math.isnan(self._level):
            self._level = drive
        self._ring.add(sample[:4])
        self._last, self._count = sample, self._count + 1
        pv = self._smooth(sample.pv)
        if (
            self._count == self._began + STILL and self._start is None and not sample.manual
        ):  # the noise is known by now
            sp, first = self._ring.value(self._began, 1), self._ring.value(self._began, 2)
            if min(abs(sp - first), 2 * abs(sp - pv)) > 20 * self.grain > 0:
                self._start, self._moved, self._reach, self._origin = self._began, self._began, 0.0, first
        oscillating = not sample.manual and self._oscillates(sample.sp - pv, sample.op)
        if done:
            return done
        if oscillating:
            start = self._swings[0].start
            self._swings = deque([self._swings[-1]], maxlen=SWINGS + 1)
            start, self._start = min(start, self._start or start), None
            return self._cut(start, "oscillation")
        return self._close() if self._settled(pv) else None

    def _move(self, drive: float, manual: bool) -> Stretch | None:
        done = self._close() if self._count - self._moved > STILL and self._age >= SHORTEST else None
        if self._start is None:
            if not (done or manual) and abs(drive - self._level) < 1.5 * self.grain:
                return None
            self._start, self._reach, self._origin = self._count, 0.0, math.nan
        if self._swings and abs(drive - self._level) > 0.5 * max(swing.peak for swing in self._swings):
            self._swings.clear()
        self._level, self._moved = drive, self._count
        return done

    @property
    def _age(self) -> int:
        return 0 if self._start is None else self._count - self._start

    def _smooth(self, pv: float) -> float:
        """The median of three readings, which drops a spike. Also follows the sensor's noise and step."""
        if math.isnan(pv):
            return pv
        self._readings.append(pv)
        if len(self._readings) < 3:
            return pv
        a, b, c = self._readings
        if 0 < abs(c - b) < self._resolution:
            self._resolution = abs(c - b)
        self._heard += 1
        half_step = self._resolution / 2 if self._resolution < math.inf else 0.0
        bend = min(abs(a - 2 * b + c) / 2, 4 * max(self._noise, half_step) or math.inf)
        self._noise += (bend - self._noise) / min(self._heard, 200)
        self.grain = max(self._noise, half_step)
        return sorted(self._readings)[1]

    def _settled(self, pv: float) -> bool:
        """Whether pv has responded, and then stood still for as long as the response took."""
        if self._start is None:
            return False
        if math.isnan(self._origin):
            self._origin = pv
        self._reach = max(self._reach, abs(pv - self._origin))
        since = self._count - self._moved
        if self._age >= (LONGEST_RAMP if since < 2 else KEPT // 2):
            return True
        if self._reach <= 6 * self.grain or since < 2 * SHORTEST:
            return False
        band = max(0.06 * self._reach, 2 * self.grain)
        earlier = (self._ring.value(self._moved + int(share * since), 2) for share in (0.5, 0.6, 0.7, 0.85))
        return abs(pv - self._origin) > 0.3 * self._reach and all(abs(pv - reading) <= band for reading in earlier)

    def _oscillates(self, error: float, op: float) -> bool:
        """Regular swings that grow, fade slowly, or that only op's limits hold. Steady ones may be a load's."""
        swings = self._swings
        if not (abs(error) > 5 * self.grain and (error * self._side <= 0 or not swings)):
            if swings:
                start, peak, saturated = swings[-1]
                saturated = saturated or op <= self._low or op >= self._high
                if error * self._side > peak or saturated:
                    swings[-1] = _Swing(start, max(peak, error * self._side), saturated)
            return False
        self._side = math.copysign(1, error)
        swings.append(_Swing(self._count, abs(error), False))
        if len(swings) <= SWINGS:
            return False
        lengths = [later.start - earlier.start for earlier, later in pairwise(swings)]
        peaks = [swing.peak for swing in swings][:-1]
        growth, most = sorted(later / earlier for earlier, later in zip(peaks, peaks[2:], strict=False))
        unevenness = max(abs(math.log(a / b)) for a, b in zip(lengths, lengths[2:], strict=False))
        held = growth > 0.85 and sum(swing.saturated for swing in swings) >= 2
        rings = 0.45 < growth <= most < min(0.88, 1.3 * growth) and self._start is None
        return unevenness < 0.3 and max(lengths) < 3 * min(lengths) and (held or growth > 1.15 or rings)

    def _close(self) -> Stretch | None:
        start, self._start = self._start, None
        if start is None or self._last is None:
            return None
        return self._cut(start, "manual" if self._last.manual else "start" if start == self._unbroken else "move")

    def _cut(self, start: int, cause: Cause) -> Stretch | None:
        length = self._count - start
        oldest = max(self._unbroken, start - length, self._count - KEPT)
        first = max(oldest, self._unused, start - (0 if cause == "oscillation" else length // 3))
        # The tail is left to the next stretch, which must see where pv stood before its move.
        end = self._count - (0 if cause == "oscillation" else length // 5)
        if end - first < SHORTEST:
            return None
        self._unused = end
        return Stretch(self._ring.rows(oldest, end), first - oldest, cause)


def extent_of(stretch: Stretch) -> Extent:
    """Of a stretch that `as_record` takes. op is averaged over a fifth of it."""
    _, sp, pv, op = stretch.rows[max(0, stretch.first - STILL) :].T
    op, width = op[np.isfinite(op)], max(1, len(op) // 5)
    steady = [faults.quantile(op[:STILL], 0.5), *np.convolve(op, np.ones(width) / width, "valid")]
    levels = pv if stretch.cause == "manual" else sp
    low, high = (faults.quantile(levels[np.isfinite(levels)], share) for share in (0.01, 0.99))
    return Extent(float(min(steady)), float(max(steady)), low, high)


def as_record(stretch: Stretch, sample_time: float) -> Record | None:
    """None if the stretch has too few readings, or shows the work of loads more than that of a test."""
    t, sp, pv, op = stretch.rows.T
    held, used = np.isfinite(op), np.isfinite(pv) & (np.arange(len(t)) >= stretch.first)
    if used.sum() < evidence.MIN_SAMPLES or held.mean() < 0.7:
        return None
    used[used] = ~faults.spikes(pv[used])
    both = used & held & (np.isfinite(sp) | (stretch.cause == "manual"))
    if both.sum() < evidence.MIN_SAMPLES or not np.ptp(op[held]) or not np.ptp(pv[used]):
        return None
    if stretch.cause == "manual":
        return make_record(t[held], op[held], t[used], pv[used])
    # Between two readings a faster controller has already moved op, on average this much earlier.
    early = max(0.0, faults.quantile(np.diff(t), 0.5) - sample_time) / 2
    record = make_record(t[held] - early, op[held], t[used], pv[used])
    error, since = (sp - pv)[both], sp[max(0, stretch.first - 1) :]
    travel = np.nanmax(since) - np.nanmin(since)
    if travel >= 0.2 * np.ptp(error) or evidence.warms_up(pv[both], sp[both]):
        glides = abs(np.diff(since[np.isfinite(since)])).max() < 0.1 * travel  # then any jump of op is the noise's
        return replace(record, sign=evidence.controller_sign(op[both], error), smooth=record.smooth or bool(glides))
    if stretch.cause != "oscillation":
        return None
    error = error - error.mean()
    if abs(np.corrcoef(error, op[both])[0, 1]) < 0.5:  # integral action leads: far below crossover, as under a load
        return None
    turns = np.count_nonzero(np.diff(np.sign(error[abs(error) > 0.5 * error.std()])))
    period = float(2 * np.ptp(t[both]) / max(turns, 3))
    return replace(record, period=period, sign=1 if error @ op[both] > 0 else -1)
