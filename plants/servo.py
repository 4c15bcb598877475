"""The ageing servo of Liu, Li, Jin and Jiao (2021), section 5, with travel stops added."""

import math

import numpy as np

from streamopt.live.story import Stage, Story
from streamopt.tuning.model import Model

GAIN = 400.0
NOTCH = 2.0  # the paper's time keeps pace with the plant's, in steps of this many seconds
HOLD = 1.0
TRAVEL = 5.0  # far enough to saturate the drive, which stops its integral winding up against a stop
NOISE = 0.001


def coefficients(t: float) -> tuple[float, float]:
    """a1 and a2 of eq. 10. No notch falls on a1 = 0, where the plant would lose an order."""
    ageing = 30 * math.sin(math.pi * NOTCH * (t // NOTCH) / 50)
    return 3 + ageing, 43 + ageing


class Servo:
    """The ageing servo of Liu et al., which announces its model and is at times beyond any gains."""

    speed = 1.0
    resting_op = 0.0

    def __init__(self) -> None:
        self._position = self._velocity = 0.0
        self.story = Story(
            "The ageing servo of Liu et al. (2021), which announces each new model to their algorithm, osd-srs",
            100.0,
            (
                Stage(0.0, "the servo is as new", "new servo"),
                Stage(NOTCH, f"the servo ages, with a new model every {NOTCH:g} s"),
                Stage(24.0, "the servo is at its slowest", "aged servo"),
                Stage(28.0, f"the servo recovers, with a new model every {NOTCH:g} s"),
                Stage(52.0, "the paper's plant is unstable whatever the gains, so the front is empty"),
            ),
        )

    def setpoint(self, t: float) -> float:
        return float(int(t / HOLD + 0.5) % 2)

    def measure(self, rng: np.random.Generator) -> float:
        return rng.normal(self._position, NOISE)

    def advance(self, t: float, op: float, dt: float) -> None:
        a1, a2 = coefficients(self.story.time(t))
        lag, final_velocity = a1 / a2, GAIN * op / a2  # eq. 9, solved exactly for a held input
        change = (self._velocity - final_velocity) * math.expm1(-dt / lag)
        self._position += final_velocity * dt - lag * change
        self._velocity += change
        if abs(self._position) > TRAVEL:
            self._position, self._velocity = math.copysign(TRAVEL, self._position), 0.0

    def announcement(self, t: float) -> Model:
        return Model((GAIN,), (*coefficients(self.story.time(t)), 0.0))
