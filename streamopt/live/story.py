"""How a simulated plant changes over time, and what its simulator tells people. The tuner reads none of it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pydantic import BaseModel


class Stage(NamedTuple):
    """From `start` on, the plant is in a `condition` that a visitor may ask for, or else on its way to one."""

    start: float
    text: str
    condition: str | None = None


@dataclass
class Story:
    """Stages that repeat every `cycle` seconds, unless one is `held`. The first starts at 0, and another differs."""

    about: str
    cycle: float
    stages: tuple[Stage, ...]
    held: Stage | None = None

    @property
    def conditions(self) -> dict[str, Stage]:
        return {stage.condition: stage for stage in reversed(self.stages) if stage.condition}

    def time(self, t: float) -> float:
        """The time whose dynamics the plant has at `t`."""
        return self.held.start if self.held else t

    def stage(self, t: float) -> Stage:
        return self.held or next(stage for stage in reversed(self.stages) if stage.start <= t % self.cycle)

    def following(self, t: float) -> tuple[Stage, float]:
        """The next stage that differs, and the seconds until it starts."""
        now = self.stage(t)
        news = [stage for stage in self.stages if (stage.condition or stage.text) != (now.condition or now.text)]
        stage = min(news, key=lambda stage: (stage.start - t) % self.cycle)
        return stage, (stage.start - t) % self.cycle


class Account(BaseModel):
    """The retained message on `simulation`. `wait` is in wall seconds, and `approval` names a loop to try that on."""

    v: Literal[1] = 1
    about: str
    now: str
    next: str | None = None
    wait: int = 0
    conditions: list[str] = []
    held: str | None = None
    result: str | None = None
    approval: str | None = None

    @property
    def outlook(self) -> str:
        later = f"Next, in {self.wait} s: {self.next}" if self.next else "It stays so until you change it"
        return f"Now: {self.now}. {later}."


class _Move(NamedTuple):
    gains: tuple[float, ...]
    error: float  # the mean of |sp - pv|, as a share of the move
    overshoot: float


class Comparison:
    """Measures each set-point move, and compares the gains that a condition began with to those that followed.

    A move counts only if neither the gains nor the stage changed during it. `result` is the latest comparison.
    """

    def __init__(self) -> None:
        self.result: str | None = None
        self._stage: Stage | None = None
        self._gains: tuple[float, ...] = ()
        self._before: _Move | None = None
        self._after: _Move | None = None
        self._sp, self._size = math.nan, 0.0
        self._count, self._error, self._overshoot = 0, 0.0, 0.0

    def add(self, stage: Stage, sample: dict[str, float]) -> None:
        gains = sample["kp"], sample["ki"], sample["kd"]
        if sample["sp"] != self._sp:
            if self._size and self._stage and self._stage.condition:
                self._compare(self._stage.condition, _Move(self._gains, self._error / self._count, self._overshoot))
            self._size = 0.0 if math.isnan(self._sp) else sample["sp"] - self._sp
            self._sp, self._count, self._error, self._overshoot = sample["sp"], 0, 0.0, 0.0
        if stage != self._stage:
            self._before = self._after = None
        if self._count and (stage, gains) != (self._stage, self._gains):
            self._size = 0.0
        self._stage, self._gains, self._count = stage, gains, self._count + 1
        if self._size:
            excess = (sample["pv"] - self._sp) / self._size
            self._error, self._overshoot = self._error + abs(excess), max(self._overshoot, excess)

    def _compare(self, condition: str, move: _Move) -> None:
        if self._before is None or move.gains == self._before.gains:
            self._before = move
        elif self._after is None or move.gains != self._after.gains:
            old, self._after = self._before, move
            self.result = (
                f"Measured on a set-point move before and after the retune ({condition}): mean error "
                f"{100 * old.error:.0f} % of the move, then {100 * move.error:.0f} %; "
                f"overshoot {100 * old.overshoot:.0f} %, then {100 * move.overshoot:.0f} %."
            )
