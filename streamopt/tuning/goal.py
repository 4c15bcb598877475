"""What a tuning is judged by."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamopt.errors import InputError, unknown
from streamopt.tuning.controller import as_range
from streamopt.tuning.model import is_number

OBJECTIVES = {
    "error": "mean of the set-point and load IAE, each relative to a rule-based tuning (no unit)",
    "iae": "integrated absolute error after the set-point step (pv·s)",
    "load_iae": "integrated absolute error after a load step of one op unit (pv·s per op)",
    "itae": "integrated time-weighted absolute error after the set-point step (pv·s²)",
    "overshoot": "peak above the final value after the set-point step (%)",
    "rise_time": "time from 10 % to 90 % of the final value (s)",
    "settling_time": "time to stay within 2 % of the final value (s)",
    "effort": "total movement of the output after the set-point step (op)",
    "noise_gain": "immediate change of the output for a jump of one pv unit (op per pv)",
    "ms": "peak sensitivity: 1.2 is very robust, 2 is aggressive (no unit)",
    "j1": "J1 of Liu et al.: integrated absolute error plus integrated overshoot (pv·s)",
    "j2": "J2 of Liu et al.: the rise time (s)",
}
# By focus: the set-point step's share of `error`, and the factor on `error` that a low overshoot may cost.
FOCUSES = {"balanced": (0.5, 1.7), "setpoint": (0.9, 3.0), "load": (0.1, 1.0)}


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The objectives to trade against each other, and the conditions they are measured under.

    limits: upper limits on any objectives, by name; math.inf switches one off.
    step: the set-point step in pv units, simulated with the output limits. None gives figures per unit of a step
        small enough to stay linear.
    horizon: seconds to simulate. None follows each tuning until it has settled.
    bounds: (low, high) magnitudes for any of kp, ki and kd; the rest come from the model.
    operating_point: op at rest before the step; by default the middle of the output range.
    direction: 1 or -1 to fix the sign of the gains, which otherwise comes from the model.
    focus: one of FOCUSES. None weighs set points and loads alike, and takes any overshoot.
    """

    objectives: tuple[str, ...] = ("error", "ms")
    limits: Mapping[str, float] = field(default_factory=lambda: {"ms": 1.8}, hash=False)
    step: float | None = None
    horizon: float | None = None
    bounds: Mapping[str, tuple[float, float]] | None = field(default=None, hash=False)
    operating_point: float | None = None
    direction: int | None = None
    focus: str | None = None

    def __post_init__(self) -> None:
        names = (self.objectives,) if isinstance(self.objectives, str) else tuple(self.objectives)
        for name in (*names, *self.limits):
            _check_name("objective", name, OBJECTIVES)
        if len(set(names)) < max(len(names), 2):
            raise InputError(f"objectives must be two or more different names, not {list(names)}")
        for name, limit in self.limits.items():
            if not is_number(limit) or limit < 0 or (name == "ms" and limit <= 1):
                raise InputError(f"the limit on {name} must be a number above {int(name == 'ms')}, not {limit!r}")
        for name in ("step", "horizon", "operating_point"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and math.isfinite(value)):
                raise InputError(f"{name} must be a finite number, not {value!r}")
        if self.step == 0:
            raise InputError("step must not be 0; leave it out for a small step that stays linear")
        if self.horizon is not None and self.horizon <= 0:
            raise InputError(f"horizon must be a positive number of seconds, not {self.horizon!r}")
        if self.focus is not None:
            _check_name("focus", self.focus, FOCUSES)
        if self.direction not in (None, 1, -1):
            raise InputError(f"direction must be 1 or -1, not {self.direction!r}")
        object.__setattr__(self, "objectives", names)
        object.__setattr__(self, "limits", {name: float(limit) for name, limit in self.limits.items()})
        if self.bounds is not None:
            object.__setattr__(self, "bounds", {name: _bound(name, pair) for name, pair in self.bounds.items()})

    def error(self, iae: Any, load_iae: Any) -> Any:
        """From the two IAEs, each relative to the yardstick's."""
        share = FOCUSES[self.focus or "balanced"][0]
        return share * iae + (1 - share) * load_iae


def _bound(name: str, pair: object) -> tuple[float, float]:
    _check_name("gain", name, ("kp", "ki", "kd"))
    low, high = as_range(f"the bounds on {name}", pair)
    if low < 0 or high == math.inf:
        raise InputError(f"the bounds on {name} are magnitudes, finite and 0 or more, not {pair!r}")
    return low, high


def _check_name(kind: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, str(name), known)


def spelt(objective: str) -> str:
    """An objective's name in a sentence, where "ms" would read as milliseconds."""
    return "Ms" if objective == "ms" else objective
