"""A clock that only advances, made from timestamps that may repeat, come late, jump or start again."""

import math
from array import array
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from statistics import median_high
from typing import NamedTuple

from streamopt.live.intake.types import Sample

GAP = 3.5  # usual steps
JUMP = 100  # usual steps: past this, a step that the wall clock does not bear out is cut from the loop's time
WITNESSES = 3  # messages in a row that it takes to believe that a clock has gone back
MEMORY = 5000  # samples, at least, among which a duplicate is recognised


class _Run(NamedTuple):
    """Rising timestamps that all lie in the past."""

    t: float
    since: float
    messages: int
    novel: bool


class Clock:
    """Puts samples on the loop's clock, which is the device's own until that misbehaves.

    One timestamp never moves it far: a leap forward waits for the next sample, and a step back for three messages.
    """

    def __init__(self, sample_time: float, counts: Counter[str], *, t: float | None, gap_after: float | None) -> None:
        self._sample_time, self._counts, self._gap_after = sample_time, counts, gap_after
        self._t = t
        self._offset = 0.0
        self._marks: deque[tuple[float, float]] = deque(maxlen=16)  # (arrival, loop time), one a message
        self._steps: deque[float] = deque(maxlen=9)
        self._stamps, self._contents = array("d"), array("q")  # of the samples since the clock last broke, so they rise
        self._stamp: float | None = None
        self._last: Sample | None = None
        self._leap: Sample | None = None
        self._run: _Run | None = None

    @property
    def usual(self) -> float:
        """The usual seconds between samples."""
        return median_high(self._steps) if self._steps else self._sample_time

    def place(self, samples: Sequence[Sample], arrival: float, *, stamped: bool) -> Iterator[list[Sample]]:
        """For each of one message's samples in order, the new ones that it brings.

        Unless `stamped`, their times are arrival times.
        """
        for n, sample in enumerate(samples[::-1] if _reversed(samples) else samples):
            if not stamped and self._in_burst(sample.t):
                self._counts["bursts"] += 1
                yield []
            else:
                yield self._place(sample, arrival, first=n == 0)

    def blank(self) -> Sample | None:
        """A missing reading just after the last sample, for a message without a usable time. One marks a run."""
        last = self._last
        if last is None or math.isnan(last.pv):
            return None
        self._t = math.nextafter(last.t, math.inf)
        self._last = Sample(self._t, last.sp, math.nan, math.nan, manual=last.manual)
        return self._last

    def _in_burst(self, t: float) -> bool:
        """Messages that were queued somewhere arrive together, which says nothing of when they were measured."""
        if self._stamp is None or not self._steps:
            return False
        return 0 <= t - self._stamp < min(self.usual / 10, self._sample_time / 2)

    def _place(self, sample: Sample, arrival: float, *, first: bool) -> list[Sample]:
        if self._stamp is None:
            if self._t is not None and sample.t <= self._t:
                self._offset = self._t + self.usual - sample.t
            return [self._accept(sample, arrival, gap=self._t is not None)]
        leap, self._leap = self._leap, None
        if leap and sample.t > leap.t:
            return [self._believe(leap, sample.t - leap.t, arrival), *self._place(sample, arrival, first=first)]
        if leap:
            self._counts["duplicates" if sample.t == leap.t else "wild_times"] += 1
            if sample.t == leap.t:
                self._leap = leap
                return []
        step = sample.t - self._stamp
        if step <= 0:
            return self._behind(sample, arrival, first=first)
        limit = self._gap_after or GAP * self.usual
        if step > limit and step > limit + 1.5 * self._elapsed(arrival):
            self._leap = sample
            return []
        gap = step > limit and bool(self._steps or self._gap_after)
        self._counts["outages"] += gap
        self._steps.append(step)
        return [self._accept(sample, arrival, gap=gap)]

    def _believe(self, leap: Sample, following: float, arrival: float) -> Sample:
        step = leap.t - (self._stamp or 0.0)
        usual = self.usual if self._steps else max(following, self.usual)
        if step > JUMP * usual:
            return self._rebase(leap, arrival)
        gap = step > (self._gap_after or GAP * usual)
        self._counts["outages"] += gap
        self._steps.append(step)
        return self._accept(leap, arrival, gap=gap)

    def _behind(self, sample: Sample, arrival: float, *, first: bool) -> list[Sample]:
        k = bisect_left(self._stamps, sample.t, hi=len(self._stamps) - 1)
        novel = (self._stamps[k], self._contents[k]) != (sample.t, _content(sample))
        run = self._run
        if run and sample.t > run.t:
            run = _Run(sample.t, run.since, run.messages + first, run.novel or novel)
        elif not run or sample.t < run.t:
            run = _Run(sample.t, arrival, 1, novel)
        self._run = run
        # A steady plant repeats its readings after a restart too, but not in one burst, as a broker does.
        if run.messages >= WITNESSES and (run.novel or arrival - run.since > max(1.0, self.usual)):
            return [self._rebase(sample, arrival)]
        self._counts["out_of_order" if novel and sample.t != self._stamp else "duplicates"] += 1
        return []

    def _rebase(self, sample: Sample, arrival: float) -> Sample:
        now = self._t or 0.0
        expected = now + max(self._elapsed(arrival), self.usual)
        back_in_step = now < sample.t <= expected + GAP * self.usual
        self._offset = 0.0 if back_in_step else expected - sample.t
        self._counts["clock_jumps" if sample.t > (self._stamp or 0.0) / 2 else "restarts"] += 1
        del self._stamps[:], self._contents[:]
        return self._accept(sample, arrival, gap=True)

    def _elapsed(self, arrival: float) -> float:
        """Loop seconds since the last sample, judged by the wall clock, which a simulated plant outruns."""
        (then, t_then), (last, t_last) = self._marks[0], self._marks[-1]
        speed = (t_last - t_then) / (last - then) if last - then > 0.1 else 1.0
        return max(arrival - last, 0.0) * max(speed, 1.0)

    def _accept(self, sample: Sample, arrival: float, *, gap: bool) -> Sample:
        earliest = -math.inf if self._t is None else math.nextafter(self._t, math.inf)  # the offset may round
        self._stamp, self._t, self._run = sample.t, max(sample.t + self._offset, earliest), None
        self._stamps.append(sample.t)
        self._contents.append(_content(sample))
        if len(self._stamps) > MEMORY + MEMORY // 10:
            del self._stamps[:-MEMORY], self._contents[:-MEMORY]
        if self._marks and self._marks[-1][0] == arrival:
            self._marks.pop()
        self._marks.append((arrival, self._t))
        self._last = sample if (sample.t, sample.gap) == (self._t, gap) else sample._replace(t=self._t, gap=gap)
        return self._last


def _content(sample: Sample) -> int:
    readings = sample[1:4]
    return hash(tuple(x if x == x else None for x in readings) if math.isnan(sum(readings)) else readings)


def _reversed(samples: Sequence[Sample]) -> bool:
    """Whether a list runs newest first."""
    return len(samples) > 1 and all(samples[n].t < samples[n - 1].t for n in range(1, len(samples)))
