"""Operating regions: where each model was learnt, and whether the loop is heading anywhere else."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_jsonable_python

from streamopt.live.intake.types import Sample
from streamopt.tuning.controller import Gains
from streamopt.tuning.identify.uncertainty import Estimate, difference

# Over this share of op's range, a usual equal-percentage valve gains a third, which takes Ms from 1.8 to 2.4.
OP_MARGIN = 0.075
SP_MARGIN = 3.0  # times the range of set points that was seen
WIDE = 2.5  # times a region's size: a move so large crosses others, and says nothing against its model
CURVED = 0.25  # of op's range: over more, one linear model may be only an average
STEEP = math.log(50)  # the change in log gain over the range of a usual equal-percentage valve
MOST_REGIONS, IDLE = 6, 40  # a region is in use until this many stretches have been elsewhere


class Extent(NamedTuple):
    """The ranges of steady op and of the set point. In manual, pv stands in for the set point."""

    op_low: float
    op_high: float
    sp_low: float
    sp_high: float

    def __or__(self, other: "Extent") -> "Extent":
        return Extent(min(self[0], other[0]), max(self[1], other[1]), min(self[2], other[2]), max(self[3], other[3]))

    def op_beyond(self, low: float, high: float) -> float:
        return max(self.op_low - high, low - self.op_high, 0.0)

    def sp_beyond(self, low: float, high: float) -> float:
        return max(self.sp_low - high, low - self.sp_high, 0.0)

    @property
    def sp_range(self) -> float:
        return self.sp_high - self.sp_low


@dataclass(eq=False)
class Region:
    """`gains` are the best for it alone. `idle` counts the stretches since the loop was last known to use it."""

    estimate: Estimate
    extent: Extent
    gains: Gains | None = None
    idle: int = 0
    revisited: bool = False

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Region":
        estimate, gains = Estimate.restored(saved["estimate"]), saved["gains"] and Gains(*saved["gains"])
        return cls(estimate, Extent(*saved["extent"]), gains, saved["idle"], saved["revisited"])

    @property
    def op_travel(self) -> float:
        """The range of op that the set points account for. The rest may be the kicks of a fast controller."""
        return min(self.extent.op_high - self.extent.op_low, 2 * self.extent.sp_range / abs(self.estimate.model.gain))

    def as_message(self) -> dict[str, Any]:
        return {"op": self.extent[:2], "sp": self.extent[2:], "gains": self.gains and self.gains._asdict()}


class Regions:
    """`all` has the present region first, and is empty while the model is not tied to a place.

    `held` are the others on which gains must keep the limits too. `outside` says how the loop has left them all.
    """

    def __init__(self, saved: list[dict[str, Any]], *, schedule: bool) -> None:
        self.all = [Region.restored(each) for each in saved]
        self._schedule, self._op, self._last = schedule, math.nan, Sample(math.nan, math.nan, math.nan, math.nan)
        self._span = math.inf
        self._on_way: tuple[float, float] | None = None  # the error and the time at which a move counts as over
        self._at_home: tuple[float, float] | None = None  # a set point and span that lie in the present region
        self.outside: str | None = None
        self.held = self._in_use()

    def save(self) -> list[dict[str, Any]]:
        return list(to_jsonable_python(self.all))  # `asdict` is too slow for a fleet

    def forget(self) -> None:
        self.all, self.held, self.outside = [], [], None

    def observe(self, sample: Sample, span: float, settling: float) -> bool:
        """Follow the operating point, and say whether it has arrived in another known region.

        `span` is op's range, and `settling` the time over which op is averaged.
        """
        self._follow_op(sample, settling)
        self._last, self._span = sample, span
        if not self.all or math.isnan(self._op) or sample.manual:
            return False
        if self._at_home == (sample.sp, span) and self._has_op(self.all[0].extent):
            return False
        present = self.all[0]
        there = (region for region in self.all if self._has_sp(region) and self._has_op(region.extent))
        arrived = next(there, present)
        if arrived is not present:
            arrived.revisited, arrived.idle, present.revisited = True, 0, True
            self.all.sort(key=lambda region: region is not arrived)
        self._locate()
        return arrived is not present

    def _follow_op(self, sample: Sample, settling: float) -> None:
        """Average op, but not on pv's way to a new set point, when op says nothing of where it will rest."""
        error = abs(sample.sp - sample.pv)
        if sample.gap or math.isnan(self._last.t) or abs(sample.sp - self._last.sp) > 0.5 * error > 0:
            self._on_way = 0.25 * error, sample.t + 4 * settling
        elif self._on_way and not (error > self._on_way[0] and sample.t < self._on_way[1]):
            self._on_way = None
        if not math.isfinite(sample.op):
            return
        if not 0 < settling < math.inf or not self.all:
            self._op = sample.op
        elif not self._on_way:
            share = 1.0 if math.isnan(self._op) else -math.expm1(-(sample.t - self._last.t) / settling)
            self._op = sample.op if share == 1 else self._op + share * (sample.op - self._op)

    def is_crossed_by(self, extent: Extent) -> bool:
        if not self.all:
            return False
        known = self.all[0].extent
        op_range = max(WIDE * (known.op_high - known.op_low), 2 * OP_MARGIN * self._span)
        return extent.op_high - extent.op_low > op_range and extent.sp_range > WIDE * known.sp_range > 0

    def confirm(self, estimate: Estimate, extent: Extent) -> None:
        """A stretch has borne the present model out here."""
        if not self.all:
            self.all = [Region(estimate, extent)]
        self.all[0].extent |= extent
        for region in self.all[1:]:
            region.idle += 1
        self._locate()

    def learn(self, estimate: Estimate, extent: Extent, omega: float, *, refines: bool = False) -> str:
        """Take a new model, and say in a sentence what it means. Models are compared at the frequency `omega`."""
        new, kept, news = Region(estimate, extent), [], ""
        op, sp = (extent.op_low + extent.op_high) / 2, (extent.sp_low + extent.sp_high) / 2
        for old in self.all:
            same_place = old.extent.op_beyond(op, op) <= OP_MARGIN * self._span and self._has_sp(old, sp)
            apart = complex(difference(estimate.model, old.estimate.model, np.array([omega]))[0])
            curved = self._may_be_curved(old, extent, abs(apart.real))
            alike = abs(apart) < 0.17 or (refines and same_place and old is self.all[0] and not curved)
            if curved and not alike:  # the gains must suit both
                old.revisited, old.idle = True, max(old.idle, IDLE // 2)
                kept.append(old)
            elif same_place or (alike and old is self.all[0]):
                new.extent |= old.extent
                news = news or ("" if alike else " The plant has changed at this operating point.")
            else:
                kept.append(old)
        if kept and len(kept) == len(self.all):
            news = " It is of a new operating region; the models of the others are kept."
        elif news:
            kept = []  # what was known elsewhere is of the plant as it was
        self.all = [new, *kept][:MOST_REGIONS]
        self._locate()
        return news

    def _may_be_curved(self, old: Region, extent: Extent, log_gain: float) -> bool:
        """Whether one curved plant could give two models this far apart, as averages over a wide range of op."""
        shift = abs(extent.op_low + extent.op_high - old.extent.op_low - old.extent.op_high) / 2
        width = max(each.op_high - each.op_low for each in (extent, old.extent))
        return old.op_travel > CURVED * self._span and 0.1 < log_gain < STEEP * (shift + width / 4) / self._span

    def _in_use(self) -> list[Region]:
        """One that differs only in op may be the plant as it once was, so it counts once the loop has gone back."""
        return [
            region
            for region in self.all[1:]
            if not self._schedule and region.idle < IDLE and (region.revisited or self._sp_differs(region))
        ]

    def _sp_differs(self, region: Region) -> bool:
        return region.extent.sp_beyond(*self.all[0].extent[2:]) > 0

    def _locate(self) -> None:
        present, in_use = self.all[0], self._in_use()
        has_sp = self._has_sp(present)
        ahead = [] if has_sp else [region for region in self.all if self._has_sp(region)]
        self.held = [region for region in self.all[1:] if region in in_use or region in ahead]
        hull = present.extent
        for region in self.held:
            hull |= region.extent
        if not (ahead or has_sp):
            self.outside = "the set point is outside the range in which the plant is known"
        elif self._has_op(hull, 0.7 if self.outside else 1.0):
            self.outside = None
        else:
            self.outside = "op is outside the range in which the plant is known"
        self._at_home = (self._last.sp, self._span) if has_sp and not self.outside else None

    def _has_op(self, extent: Extent, share: float = 1.0) -> bool:
        return not extent.op_beyond(self._op, self._op) > share * OP_MARGIN * self._span

    def _has_sp(self, region: Region, sp: float | None = None) -> bool:
        """Whether a set point is within the region's, or takes op no further from there than the margin."""
        sp = self._last.sp if sp is None else sp
        reach = OP_MARGIN * self._span * abs(region.estimate.model.gain)
        reach = max(reach - region.extent.sp_range / 2, reach / 2)  # the model is that of the range's middle
        return not region.extent.sp_beyond(sp, sp) > min(reach, SP_MARGIN * region.extent.sp_range or reach)
