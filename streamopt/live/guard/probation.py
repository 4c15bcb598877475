"""How well a loop controls, judged from its telemetry alone, so that a wrong model cannot excuse bad gains."""

import math
from array import array
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from streamopt.live.intake.types import Sample

SWINGS = 5  # half-cycles that make an oscillation
MOVES = 2  # set-point moves compared on each side of a retune; one alone could have met a load
WORSE = 1.3
RINGS, LEAST_RING, MORE_RINGING = 3, 0.04, 0.3  # half-cycles that make ringing; and per unit of step, each and in all
LONGEST_MOVE = 2000  # samples


@dataclass
class _Move:
    """A set-point step, and its integrated error per unit of step at each time since."""

    start: float
    size: float
    times: "array[float]" = field(default_factory=lambda: array("d", [0]))
    errors: "array[float]" = field(default_factory=lambda: array("d", [0]))
    swings: list[tuple[float, float]] = field(default_factory=list)  # peak per unit of step, and duration


class Probation:
    """Follows the error's swings and the responses to set-point steps."""

    def __init__(self) -> None:
        self._last: Sample | None = None
        self._swings: deque[tuple[float, float]] = deque(maxlen=SWINGS)  # peak and duration
        self._side, self._peak, self._crossed = 0.0, 0.0, 0.0
        self._move: _Move | None = None
        self._before: list[_Move] = []
        self._after: deque[_Move] = deque(maxlen=MOVES)
        self._oscillated, self._sp_travel = False, 0.0

    def add(self, sample: Sample, count: float, settling: float) -> None:
        """`count` is the sensor's step or noise, and `settling` how long a step response should take."""
        last, self._last = self._last, sample
        error = sample.sp - sample.pv
        if last is None or sample.gap or sample.manual:
            self._move = None
            self._swings.clear()
        elif abs(sample.sp - last.sp) > 4 * count:
            self._end_move()
            self._move = _Move(sample.t, abs(sample.sp - last.sp))
            self._swings.clear()
        elif not math.isnan(error):
            self._sp_travel += abs(sample.sp - last.sp) if math.isfinite(last.sp) else 0.0
            self._swing(sample.t, error, 3 * count)
            if move := self._move:
                move.errors.append(move.errors[-1] + abs(error) / move.size * (sample.t - move.start - move.times[-1]))
                move.times.append(sample.t - move.start)
                if move.times[-1] > 2 * settling or len(move.times) > LONGEST_MOVE:
                    self._end_move()

    def retuned(self) -> None:
        """What has been seen becomes the yardstick for the new gains."""
        self._oscillated = self.oscillating
        self._before, self._move = list(self._after), None
        self._after.clear()
        self._swings.clear()

    @property
    def oscillating(self) -> bool:
        """Whether the error swings regularly, well above the noise, and does not die away."""
        if len(self._swings) < SWINGS or self._last is None:
            return False
        peaks, durations = zip(*self._swings, strict=True)
        regular = max(*durations, self._last.t - self._crossed) < 3 * min(durations)
        return regular and all(later > 0.8 * earlier for earlier, later in zip(peaks, peaks[2:], strict=False))

    @property
    def began_to_oscillate(self) -> bool:
        return not self._oscillated and self.oscillating

    @property
    def ringing(self) -> float:
        """The sum of the regular swings past the set point after the present step, per unit of it; or 0."""
        swings = self._move.swings if self._move else []
        if swings and swings[0][0] > 0.9:  # the step's own error, which began with a crossing
            swings = swings[1:]
        if len(swings) < RINGS:
            return 0.0
        peaks, durations = zip(*swings[:RINGS], strict=True)
        return sum(peaks) if min(peaks) > LEAST_RING and max(durations) < 2.2 * min(durations) else 0.0

    @property
    def seen_enough(self) -> bool:
        return len(self._after) == MOVES

    def slower(self, expected: float) -> bool:
        """Whether every move since the retune went worse than every like move before it.

        `expected` is the ratio of errors that the model foretold, above 1 where speed was given up for safety.
        """
        ratios = []
        for new in self._after:
            for old in self._before:
                if 0.5 <= new.size / old.size <= 2:  # the output's limits make unlike steps incomparable
                    until = min(new.times[-1], old.times[-1])
                    errors = [np.interp(until, move.times, move.errors) for move in (new, old)]
                    ratios.append(errors[0] > WORSE * max(1.0, expected) * errors[1])
        return self.seen_enough and len(ratios) >= MOVES and all(ratios)

    def _end_move(self) -> None:
        if self._move and len(self._move.times) > 5:
            self._after.append(self._move)
        self._move = None

    def _swing(self, t: float, error: float, band: float) -> None:
        if abs(error) > band and error * self._side <= 0:
            self._swings.append((self._peak, t - self._crossed))
            if self._move and self._crossed > self._move.start + 1e-9 and len(self._move.times) > 3:
                self._move.swings.append((self._peak / self._move.size, t - self._crossed))
            if self._sp_travel > 0.5 * self._peak:  # the error only follows a set point that wanders
                self._swings.clear()
            self._sp_travel = 0.0
            self._side, self._peak, self._crossed = math.copysign(1, error), 0.0, t
        self._peak = max(self._peak, error * self._side)


def rings_more(measured: float, predicted_pv: np.ndarray, step: float) -> bool:
    """Whether `Probation.ringing` is clearly more than that of a predicted step response."""
    error = predicted_pv / step - 1
    half_cycles = np.split(abs(error), 1 + np.flatnonzero(np.diff(np.sign(error))))[1 : 1 + RINGS]
    return measured > sum(float(part.max()) for part in half_cycles) + MORE_RINGING
