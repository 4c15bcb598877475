"""A simulated plant with its own PID, which behaves on MQTT as a device would."""

import asyncio
import contextlib
import json
import math
import time
from collections.abc import Callable
from typing import Any, Literal, Protocol

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from streamopt.errors import InputError
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.story import Account, Comparison, Story
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.model import Model

TICK = 0.05  # wall seconds between telemetry messages, at the least
LONGEST_BATCH = 200  # samples in one message
BALANCE_DECAY = 0.9  # what is left, a sample later, of the offset that smooths a change of gains


class Plant(Protocol):
    """The physics behind a device. Times are the plant's own, in seconds from its start.

    One that has a `story` also tells people what it is doing, and lets them change it.
    """

    speed: float  # plant seconds per wall second at which it is best watched
    resting_op: float  # the output that holds it in its initial state

    def setpoint(self, t: float) -> float: ...

    def measure(self, rng: np.random.Generator) -> float:
        """What the sensor reads now."""

    def advance(self, t: float, op: float, dt: float) -> None:
        """Move from `t` to `t + dt` with `op` held."""

    def announcement(self, t: float) -> Model | None:
        """The model that the plant makes public at `t`, if any."""


class _GainsMessage(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    v: Literal[1] = 1
    kp: float
    ki: float
    kd: float
    tf: float | None = Field(default=None, ge=0)


class _ProbeMessage(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    v: Literal[1] = 1
    offset: float
    duration: float = Field(ge=0)


class _SimulateMessage(BaseModel):
    v: Literal[1] = 1
    condition: str | None


class Device:
    """A plant under the PID that `Controller` describes. The same seed gives the same run."""

    def __init__(self, plant: Plant, controller: Controller, gains: Gains, *, seed: int = 0) -> None:
        self.plant, self.controller, self.gains = plant, controller, gains
        self._rng = np.random.default_rng(seed)
        self._count = 0
        self._integral, self._derivative = plant.resting_op, 0.0
        self._error = self._balance = 0.0
        self._before: float | None = None
        self._last_pv: float | None = None
        self._offset = self._offset_ends = 0.0
        self._story: Story | None = getattr(plant, "story", None)
        self._comparison = Comparison()

    @property
    def t(self) -> float:
        """The time of the next sample."""
        return round(self._count * self.controller.sample_time, 9)

    def step(self) -> dict[str, float]:
        """Measure, act, and let one sample time pass. Returns the telemetry sample."""
        t, (kp, ki, kd, _) = self.t, self.gains
        sp = self.plant.setpoint(t) + (self._offset if t < self._offset_ends else 0.0)
        pv = self.plant.measure(self._rng)
        op = self._control(sp, pv)
        self.plant.advance(t, op, self.controller.sample_time)
        self._count += 1
        sample = {"t": t, "sp": sp, "pv": pv, "op": op, "kp": kp, "ki": ki, "kd": kd}
        if self._story:
            self._comparison.add(self._story.stage(t), sample)
        return sample

    def take(self, message: object) -> bool:
        """Adopt a decoded `gains` message without a bump in the output. A malformed one is ignored: False."""
        try:
            new = _GainsMessage.model_validate(message)
        except ValidationError:
            return False
        tf = self.controller.tf if self.controller.tf is not None else new.tf
        if tf is None:
            tf = abs(new.kd / new.kp) / self.controller.filter_ratio if new.kp else 0.0
        # Put into the integral instead, this would stay as an offset in pv for as long as ki is small.
        self._balance += (self.gains.kp - new.kp) * self.controller.weight * self._error
        self.gains = Gains(new.kp, new.ki, new.kd, tf)
        return True

    def probe(self, message: object) -> bool:
        """Add a decoded `probe` message's offset to the set point until it expires. False for a malformed one."""
        try:
            probe = _ProbeMessage.model_validate(message)
        except ValidationError:
            return False
        self._offset, self._offset_ends = probe.offset, self.t + probe.duration
        return True

    def change(self, message: object) -> bool:
        """Hold the plant in a decoded `simulate` message's condition, or with null release it. False if it is none."""
        try:
            condition = _SimulateMessage.model_validate(message).condition
        except ValidationError:
            return False
        if self._story is None or condition not in (None, *self._story.conditions):
            return False
        self._story.held = self._story.conditions[condition] if condition else None
        return True

    def account(self, speed: float) -> Account | None:
        """What the plant is doing and will do, for someone who watches it at this speed."""
        if (story := self._story) is None:
            return None
        following, wait = story.following(self.t)
        return Account(
            about=f"{story.about}, {'in' if speed == 1 else f'at {speed:,g} times'} real time.",
            now=story.stage(self.t).text,
            next=None if story.held else following.text,
            wait=0 if story.held else math.ceil(wait / speed),
            conditions=sorted(story.conditions),
            held=story.held.condition if story.held else None,
            result=self._comparison.result,
        )

    def _control(self, sp: float, pv: float) -> float:
        (kp, ki, kd, tf), dt = self.gains, self.controller.sample_time
        low, high = self.controller.output or (-math.inf, math.inf)
        self._error = error = sp - pv
        watched = error if self.controller.derivative_on == "error" else -pv
        change = 0.0 if self._before is None else watched - self._before
        self._before = watched
        self._derivative = (tf * self._derivative + kd * change) / (tf + dt)

        b = self.controller.weight
        self._integral -= (1 - b) * kp * (0.0 if self._last_pv is None else pv - self._last_pv)
        self._last_pv = pv

        direct, push = b * kp * error + self._derivative + self._balance, ki * dt * error
        self._balance *= BALANCE_DECAY
        wanted = direct + self._integral
        winding_up = (wanted > high and push > 0) or (wanted < low and push < 0)
        if not (winding_up and self.controller.anti_windup == "freeze"):
            self._integral = min(max(self._integral + push, low), high)
        return min(max(direct + self._integral, low), high)


async def simulate(
    device: Device,
    name: str,
    broker: Broker,
    *,
    speed: float | None = None,
    say: Callable[[str], None] = lambda _: None,
    approval: str | None = None,
) -> None:
    """Run `device` as loop `name` until cancelled, at `speed` plant seconds a second (default: the plant's own).

    `say` hears of each stage of the plant's story, and of each retune's measured effect. The page refers to the
    loop `approval` for trying one.
    """
    speed = device.plant.speed if speed is None else speed
    if not 0 < speed < math.inf:
        raise InputError(f"The speed must be a positive number, not {speed}: 1 is real time.")
    period = device.controller.sample_time / speed

    root = f"streamopt/{name}/"
    orders = {root + "gains": device.take, root + "probe": device.probe, root + "simulate": device.change}

    def obey(topic: str, payload: bytes, retained: bool) -> None:
        if not retained:  # retained gains were meant for a plant as it once was
            with contextlib.suppress(ValueError, RecursionError):
                orders[topic](json.loads(payload))

    told: Account | None = None
    # Once the simulator has gone, a real plant may take the loop's name.
    async with Link(broker, list(orders), obey, will=(root + "simulation", {})) as link:
        await link.connected.wait()
        due, announced = time.monotonic(), None
        while True:
            if (model := device.plant.announcement(device.t)) != announced and model is not None:
                link.publish(root + "model", {"num": model.num, "den": model.den, "delay": model.delay})
                announced = model
            if (account := device.account(speed)) and account != told:
                link.publish(root + "simulation", account.model_dump() | {"approval": approval}, retain=True)
                if not told or (account.now, account.held) != (told.now, told.held):
                    say(account.outlook)
                if told and account.result and account.result != told.result:
                    say(account.result)
                told = account
            samples: list[Any] = []
            while due <= time.monotonic() and len(samples) < LONGEST_BATCH:
                samples.append(device.step())
                due += period
            if samples:
                link.publish(root + "telemetry", samples if len(samples) > 1 else samples[0])
            if len(samples) == LONGEST_BATCH:  # too slow for this speed: slip rather than run up a debt
                due = time.monotonic() - TICK
            await asyncio.sleep(max(due - time.monotonic(), TICK))
