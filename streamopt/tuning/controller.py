"""A PID as a device runs it, and its gains."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from streamopt.errors import InputError, unknown
from streamopt.tuning.model import is_number

_CHOICES = {
    "structure": ("p", "pi", "pid"),
    "derivative_on": ("measurement", "error"),
    "anti_windup": ("clamp", "freeze"),
}


class Gains(NamedTuple):
    """Signed parallel gains, in seconds: op = kp e + ki ∫e dt + kd s/(tf s + 1) e, with e = sp - pv."""

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Controller:
    """Everything about a PID but its gains.

    Each sample, with dt = `sample_time` and v = e or -pv according to `derivative_on`:

        I += ki dt e
        D = (tf D + kd (v - v_before)) / (tf + dt)
        op = clip(kp e + I + D, *output)

    `anti_windup` is "clamp" (I is kept within `output`) or "freeze" (I also stands still while kp e + I + D, before
    I's update, is past a limit that the update would push it further past). New gains get
    tf = (kd / kp) / `filter_ratio`, unless the device fixes `tf` (0 for an unfiltered derivative).

    With a set-point `weight` b below 1, only b kp e acts directly, and I also falls by (1 - b) kp for each unit that pv
    rises. That is kp (b sp - pv), and 0 is proportional on measurement. Loads and Ms are the same at any weight.

    The actuator follows op at no more than `rate_limit` a second. A live loop allows for firmware that averages its
    last `output_averaging` outputs, as a delay, and for one that weakens its gains within `deadband` of the set point.
    """

    sample_time: float
    output: tuple[float, float] | None = None
    structure: Literal["p", "pi", "pid"] = "pid"
    derivative_on: Literal["measurement", "error"] = "measurement"
    anti_windup: Literal["clamp", "freeze"] = "freeze"
    filter_ratio: float = 10.0
    tf: float | None = None
    weight: float = 1.0
    rate_limit: float | None = None
    output_averaging: int = 1
    deadband: float = 0.0

    def __post_init__(self) -> None:
        for name in ("sample_time", "filter_ratio"):
            value = getattr(self, name)
            if not is_number(value) or not 1e-12 <= value <= 1e12:
                raise InputError(f"{name} must be a positive, finite number, not {value!r}")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(name, str(getattr(self, name)), choices)
        if self.tf is not None and not (is_number(self.tf) and 0 <= self.tf < math.inf):
            raise InputError(f"tf must be a number of seconds, 0 or more, not {self.tf!r}")
        if not (is_number(self.weight) and 0 <= self.weight <= 1) or (self.weight < 1 and self.structure == "p"):
            raise InputError(
                f"the set-point weight must be from 0 to 1, and 1 without integral action, not {self.weight!r}"
            )
        if self.rate_limit is not None and not (is_number(self.rate_limit) and 0 < self.rate_limit < math.inf):
            raise InputError(f"rate_limit must be a positive number of op units a second, not {self.rate_limit!r}")
        if self.output is not None:
            object.__setattr__(self, "output", as_range("output", self.output))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the gains that this structure has."""
        return Gains._fields[: len(self.structure)]

    @property
    def averaging_lag(self) -> float:
        return (self.output_averaging - 1) / 2 * self.sample_time

    def with_filter(self, terms: np.ndarray) -> np.ndarray:
        """(k, 4) gains from rows of kp[, ki[, kd]]: terms outside the structure are 0, and tf is the device's."""
        gains = np.zeros((len(terms), 4))
        used = terms[:, : len(self.structure)]
        gains[:, : used.shape[1]] = used
        kp, kd = abs(gains[:, 0]), abs(gains[:, 2])
        if self.tf is None:
            np.divide(kd, kp * self.filter_ratio, out=gains[:, 3], where=kp > 0)
        else:
            gains[:, 3] = self.tf
        return gains

    def gains(self, kp: float, ki: float, kd: float) -> Gains:
        """One tuning, as `with_filter` completes it."""
        return Gains(*self.with_filter(np.array([[kp, ki, kd]]))[0].tolist())


def as_range(name: str, given: Any) -> tuple[float, float]:
    """`given` as a checked (low, high) pair."""
    pair = tuple(given) if np.iterable(given) else ()
    if len(pair) != 2 or not all(map(is_number, pair)) or pair[0] >= pair[1]:
        raise InputError(f"{name} must be two numbers, the lower first, not {given!r}")
    return float(pair[0]), float(pair[1])


def as_rows(gains: Any) -> np.ndarray:
    """One tuning or several as a (k, 4) array."""
    try:
        rows = np.array(gains, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError):
        raise InputError(f"gains must be rows of four numbers, kp, ki, kd and tf, not {gains!r:.80}") from None
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 4):
        raise InputError(f"gains must be rows of four numbers, kp, ki, kd and tf, not of shape {rows.shape}")
    return rows.reshape(-1, 4)
