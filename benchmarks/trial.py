"""What the closed-loop benchmarks share: a plant with changes, loads and spikes, and a retuner that keeps it tuned."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from streamopt import Retuner
from streamopt.live.loopfile import Loop, load_loop
from streamopt.live.simulator import Device
from streamopt.plants import PLANTS, loop_file
from streamopt.tuning.model import Model

LEARNT = [name for name in PLANTS if hasattr(PLANTS[name], "linearised")]
SPIKE_RATE, LOAD_SIZE, MOVES_PER_LOAD = 0.002, 3.0, 3


class Troubled:
    """A plant with spikes and load steps, whose gain and delay follow `change`: (start, end, gain, delay factor)."""

    def __init__(self, name: str, seed: int, change: tuple[float, ...] = (0, 1, 1, 1), *, moves: bool = True) -> None:
        self.inner: Any = PLANTS[name](steady=True)  # type: ignore[call-arg]
        self.speed, self.resting_op, self.hold = self.inner.speed, self.inner.resting_op, self.inner.hold
        self._change, self._moves, self._rng = change, moves, np.random.default_rng([seed, 1])
        self._delay = self.inner.linearised(self.inner.setpoints[0]).delay
        self._ops = deque([self.resting_op] * 100, maxlen=100)
        self._load = 0.0
        self.true_pv = 0.0

    def setpoint(self, t: float) -> float:
        return float(self.inner.setpoint(t if self._moves else 0.0))

    def measure(self, rng: np.random.Generator) -> float:
        self.true_pv = self.inner.measure(rng)
        spike = rng.choice([-1, 1]) * rng.uniform(20, 100) * self.inner.noise if rng.random() < SPIKE_RATE else 0.0
        return float(self.true_pv + spike)

    def advance(self, t: float, op: float, dt: float) -> None:
        if self._rng.random() < dt / (MOVES_PER_LOAD * self.hold):
            self._load = self._rng.uniform(-LOAD_SIZE, LOAD_SIZE)
        gain, later = self.state(t, dt)
        self._ops.appendleft(op)
        self.inner.advance(t, self.resting_op + gain * (self._ops[later] - self.resting_op) + self._load, dt)

    def announcement(self, t: float) -> None:
        return None

    def state(self, t: float, dt: float) -> tuple[float, int]:
        """The factor on the gain, and the added delay in samples."""
        start, end, gain, delay = self._change
        share = min(max((t - start) / (end - start), 0.0), 1.0)
        return gain**share, round(share * (delay - 1) * self._delay / dt)

    def truth(self, t: float, dt: float, pv: float | None = None) -> Model:
        """The linearisation at `pv`, by default the set point."""
        model, (gain, later) = self.inner.linearised(self.setpoint(t) if pv is None else pv), self.state(t, dt)
        return replace(model, num=(gain * model.num[0],), delay=model.delay + later * dt)


class RetunedDevice:
    """A device under a `Retuner`. `sent` holds the time and message of each change of gains."""

    def __init__(self, loop: Loop, plant: Troubled, seed: int) -> None:
        self.device = Device(plant, loop.controller, loop.gains, seed=seed)
        self.events: list[dict[str, Any]] = []
        self.sent: list[tuple[float, dict[str, Any]]] = []
        self._retuner = Retuner(loop)

    def step(self) -> dict[str, float]:
        row = self.device.step()
        for leaf, payload in self._retuner.feed("telemetry", row):
            self._hear(leaf, payload)
        return row

    @property
    def models(self) -> list[dict[str, Any]]:
        return [event for event in self.events if event["kind"] == "model_accepted"]

    def _hear(self, leaf: str, payload: dict[str, Any]) -> None:
        if leaf == "events":
            self.events.append(payload)
        elif leaf == "gains":
            self.device.take(payload)
            self.sent.append((self.device.t, payload))


def loop_of(name: str) -> Loop:
    return load_loop(loop_file(name))
