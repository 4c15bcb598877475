"""An oil heater whose pipe fouls. Temperatures are in °C, and heat flows in % of the element's power."""

import math
from collections import deque

import numpy as np

from streamopt.live.story import Stage, Story
from streamopt.tuning.model import Model

AMBIENT, KELVIN = 20.0, 273.15
CAPACITY = 20.0  # %·s per °C
RADIATION = 8e-10  # % per K⁴
SETPOINTS, HOLD = (100.0, 112.0, 102.0, 114.0, 104.0, 92.0), 180.0
NOISE, RESOLUTION = 0.1, 0.25

# Clean, then fully fouled. Deposits throttle the flow, which carries off less heat and reaches the sensor
# later, and they coat the element.
FLOW_LOSS = (0.42, 0.26)  # % per °C
DELAY = (5.0, 10.0)
ELEMENT_LAG = (3.0, 6.0)

CYCLE, FOULING_STARTS, FOULED, CLEANED = 7200.0, 1500.0, 1800.0, 5000.0
BRISK_SPELL = 1440.0  # long enough to be learnt, retuned for and measured

_CLEAN = Stage(0.0, "the pipe is clean", "clean pipe")
_FOULED = Stage(FOULED, "the pipe is fouled, which raises the gain and doubles the dead time", "fouled pipe")
_CLEANED = Stage(CLEANED, "the pipe is clean again", "clean pipe")
_STAGES = _CLEAN, Stage(FOULING_STARTS, "the pipe is fouling"), _FOULED, _CLEANED
# For the demo: four sudden changes in its first minute, since SRS has little to choose from before the third.
_BRISK = _CLEAN, *(stage._replace(start=k * BRISK_SPELL) for k, stage in enumerate((_FOULED, _CLEANED) * 2, 1))


def fouling(t: float) -> float:
    """From 0 (clean) to 1. Each cycle the pipe fouls, stays so for a while, and is cleaned at once."""
    return float(np.interp(t % CYCLE, [FOULING_STARTS, FOULED, CLEANED], [0, 1, 1], right=0))


def _loss(temperature: float, flow_loss: float) -> float:
    return flow_loss * (temperature - AMBIENT) + RADIATION * ((temperature + KELVIN) ** 4 - (AMBIENT + KELVIN) ** 4)


class Heater:
    """A nonlinear heater with delay, noise and a coarse sensor, which fouls and is cleaned."""

    speed, setpoints, hold, noise = 120.0, SETPOINTS, HOLD, NOISE
    resting_op = _loss(SETPOINTS[0], FLOW_LOSS[0])

    def __init__(self, *, steady: bool = False, brisk: bool = False) -> None:
        self._steady, self._brisk = steady, brisk
        about = "An oil heater under its own PID, whose pipe fouls and is cleaned"
        self.story = Story(about, 10 * BRISK_SPELL, _BRISK) if brisk else Story(about, CYCLE, _STAGES)
        self._heat = self.resting_op
        self._temperature = self._at_sensor = SETPOINTS[0]
        self._pipe = deque([(0.0, self._temperature)])  # when oil left the heater, and how hot

    def setpoint(self, t: float) -> float:
        return SETPOINTS[int(t / HOLD + 0.75) % len(SETPOINTS)]

    def measure(self, rng: np.random.Generator) -> float:
        return RESOLUTION * round(rng.normal(self._at_sensor, NOISE) / RESOLUTION)

    def advance(self, t: float, op: float, dt: float) -> None:
        share = 0.0 if self._steady else self._fouling(t)
        flow_loss, delay, lag = (clean + share * (foul - clean) for clean, foul in (FLOW_LOSS, DELAY, ELEMENT_LAG))
        heat = op + (self._heat - op) * math.exp(-dt / lag)
        self._temperature += dt * ((self._heat + heat) / 2 - _loss(self._temperature, flow_loss)) / CAPACITY
        self._heat = heat

        self._pipe.append((t + dt, self._temperature))
        while self._pipe[1][0] < t - max(DELAY):
            self._pipe.popleft()
        times, temperatures = zip(*self._pipe, strict=True)
        self._at_sensor = float(np.interp(t + dt - delay, times, temperatures))

    def _fouling(self, t: float) -> float:
        return float(self.story.stage(t).condition == _FOULED.condition) if self._brisk else fouling(self.story.time(t))

    def announcement(self, t: float) -> None:
        return None

    def linearised(self, pv: float) -> Model:
        """The clean heater near `pv`. It is for judging a tuner, which must not see it."""
        loss = FLOW_LOSS[0] + 4 * RADIATION * (pv + KELVIN) ** 3
        return Model((1.0,), tuple(np.polymul([CAPACITY, loss], [ELEMENT_LAG[0], 1.0]).tolist()), DELAY[0])
