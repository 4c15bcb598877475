"""A flow loop whose valve begins to stick, which no gains cure."""

import math

import numpy as np

from streamopt.live.story import Stage, Story

SETPOINTS, HOLD = (40.0, 48.0, 38.0, 46.0, 34.0), 150.0
STICKS, CYCLE = 1500.0, 7200.0  # from then the set point rests and the valve sticks, until it is serviced
STATIC, SLIDING = 3.0, 1.0  # the friction, in % of op; the band is their sum, and the jump their difference
RESTING = 40.8  # a flow that lies between two of the places to which the stem jumps
GAIN, LAG, NOISE = 0.8, 6.0, 0.05


class Valve:
    """A flow through a valve that begins to stick, so that the loop cycles whatever its gains."""

    speed, resting_op = 120.0, 50.0

    def __init__(self) -> None:
        self._stem, self._flow = self.resting_op, GAIN * self.resting_op
        sticks = Stage(STICKS, "the valve sticks, which is reported since no gains cure it", "sticking valve")
        stages = Stage(0.0, "the valve moves freely", "free valve"), sticks
        self.story = Story("A flow under its own PID, through a valve that begins to stick", CYCLE, stages)

    def setpoint(self, t: float) -> float:
        return SETPOINTS[int(t % CYCLE / HOLD + 0.75) % len(SETPOINTS)] if self._is_free(t) else RESTING

    def measure(self, rng: np.random.Generator) -> float:
        return rng.normal(self._flow, NOISE)

    def advance(self, t: float, op: float, dt: float) -> None:
        self._flow -= (GAIN * self._stem - self._flow) * math.expm1(-dt / LAG)  # before the stem: a sample's delay
        if self._is_free(t):
            self._stem = op
        elif abs(op - self._stem) > STATIC:
            self._stem = op - math.copysign(SLIDING, op - self._stem)

    def announcement(self, t: float) -> None:
        return None

    def _is_free(self, t: float) -> bool:
        return self.story.time(t) % CYCLE < STICKS
