"""Process plants: a pipe, some lags and a sensor each. Now and then the actuator gets stronger or weaker."""

import math
from collections import deque

import numpy as np

from streamopt.live.story import Stage, Story
from streamopt.tuning.model import Model

MOVES_PER_SPELL = 10  # the actuator is as new for this many set-point moves, then changed for as many


class Process:
    """op passes a delay and `lags`, and then drives a store whose level is pv. `steady` keeps the actuator as new."""

    about = "A process under its own PID"
    speed: float
    resting_op = 50.0
    setpoints: tuple[float, ...]
    hold: float
    delay: float
    lags: tuple[float, ...] = ()
    rate: float  # pv per second and unit of op
    leak = 0.0  # 1 / the store's time constant
    noise: float
    resolution = 0.0
    changed = 1.0  # the actuator's strength in every second spell

    def __init__(self, *, steady: bool = False) -> None:
        self._steady, self._pv = steady, self.setpoints[0]
        self._stages = [0.0] * len(self.lags)
        self._pipe = deque([(-math.inf, 0.0)])  # when each push arrives
        spell = MOVES_PER_SPELL * self.hold
        changed = Stage(spell, f"the actuator is {self.changed:g} times as strong", "changed actuator")
        self.story = Story(self.about, 2 * spell, (Stage(0.0, "the actuator is as new", "new actuator"), changed))

    def setpoint(self, t: float) -> float:
        return self.setpoints[int(t / self.hold + 0.75) % len(self.setpoints)]

    def measure(self, rng: np.random.Generator) -> float:
        pv = rng.normal(self._pv, self.noise)
        return round(self.resolution * round(pv / self.resolution), 9) if self.resolution else pv

    def advance(self, t: float, op: float, dt: float) -> None:
        as_new = self._steady or self.story.time(t) // (MOVES_PER_SPELL * self.hold) % 2 == 0
        self._pipe.append((t + self.delay, (op - self.resting_op) * (1.0 if as_new else self.changed)))
        h = dt / 2
        for middle in (t + h / 2, t + 3 * h / 2):
            while len(self._pipe) > 1 and self._pipe[1][0] <= middle:
                self._pipe.popleft()
            push = self._pipe[0][1]
            for i, lag in enumerate(self.lags):
                excess, fall = self._stages[i] - push, -math.expm1(-h / lag)
                self._stages[i] -= excess * fall
                push += excess * fall * lag / h  # the stage's mean over the step
            halfway = self._pv + h / 2 * (self.rate * push - self._outflow(self._pv))
            self._pv += h * (self.rate * push - self._outflow(halfway))

    def announcement(self, t: float) -> None:
        return None

    def linearised(self, pv: float) -> Model:
        """The plant as new, near `pv`. It is for judging a tuner, which must not see it."""
        den = np.array([1.0, round((self._outflow(pv + 0.01) - self._outflow(pv - 0.01)) / 0.02, 12)])
        for lag in self.lags:
            den = np.polymul(den, [lag, 1.0])
        return Model((self.rate,), tuple(den.tolist()), self.delay)

    def _outflow(self, pv: float) -> float:
        """How much faster pv falls than it does at rest."""
        return self.leak * (pv - self.setpoints[0])


class Tank(Process):
    """A tank that drains through a hole, so that its gain and its lag grow with the level."""

    about = "The level of a draining tank under its own PID"
    speed, hold, setpoints = 240.0, 400.0, (40.0, 52.0, 62.0, 48.0, 36.0, 26.0)
    delay, lags, rate, noise, changed = 8.0, (5.0,), 0.02, 0.15, 2.0

    def _outflow(self, pv: float) -> float:
        return self.rate * self.resting_op * (math.sqrt(max(pv, 0.0) / self.setpoints[0]) - 1)


class Drum(Process):
    """An integrating level, pumped out at a steady rate and fed through a slow valve."""

    about = "The integrating level of a drum under its own PID"
    speed, hold, setpoints = 120.0, 220.0, (50.0, 54.0, 49.0, 53.0, 47.0, 45.0)
    delay, lags, rate, noise, changed = 4.0, (3.0,), 0.02, 0.05, 2.0


class Conveyor(Process):
    """A belt weigher far from its feeder: nearly all delay."""

    about = "A belt weigher with a long dead time, under its own PID"
    speed, hold, setpoints = 120.0, 220.0, (60.0, 68.0, 58.0, 66.0, 54.0, 50.0)
    delay, lags, rate, leak, noise, changed = 16.0, (1.0,), 0.3, 0.25, 0.2, 1.7


class Cooler(Process):
    """A reverse-acting cooler with four lags: more op lowers pv."""

    about = "A reverse-acting cooler under its own PID"
    speed, hold, setpoints = 240.0, 440.0, (8.0, 6.0, 9.0, 7.0, 10.0, 11.0)
    delay, lags, rate, leak, noise, changed = 6.0, (10.0, 7.0, 4.0), -0.0075, 0.025, 0.04, 0.5


class Room(Process):
    """A room with a four-hour lag, read every five minutes in steps of 0.1 °C."""

    about = "A heated room under its own PID"
    speed, hold, setpoints = 30_000.0, 43_200.0, (19.0, 21.0, 18.5, 20.5, 18.0, 21.0)
    delay, lags, rate, leak, changed = 900.0, (900.0,), 0.25 / 14_400, 1 / 14_400, 1.8
    noise, resolution = 0.03, 0.1
