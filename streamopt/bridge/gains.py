"""From a `gains` message to the raw numbers that may be written."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from streamopt.bridge.readings import SINGLE, Readings, is_plausible, is_sentinel, scaled
from streamopt.errors import InputError, RefusalError
from streamopt.live.intake.payloads import decode
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.plc import PlcTable, Point
from streamopt.live.loopfile.tables import explain
from streamopt.tuning.controller import Gains

ROUNDING = 0.1  # the most by which storing a gain may change it


class GainsMessage(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    v: Literal[1] = 1
    id: Any = None
    kp: float
    ki: float
    kd: float

    @classmethod
    def read(cls, payload: bytes) -> Self:
        try:
            return cls.model_validate(decode(payload))
        except ValidationError as error:
            raise InputError(explain(error)) from None

    @property
    def gains(self) -> Gains:
        return Gains(self.kp, self.ki, self.kd)


def changes(
    loop: Loop, plc: PlcTable, gains: Gains, present: Readings, stored: Callable[[str, float], float]
) -> dict[str, float]:
    """The raw numbers that differ from those present, in the gentlest order; RefusalError unless all are allowed.

    Gains are never clipped, since nobody has judged the tuning that would result.
    """
    convention = loop.convention
    wanted, raw, new = convention.from_parallel(gains), {}, {}
    for key, point in plc.gains.items():
        if key not in present.values:
            raise RefusalError(f"The PLC's {key} cannot be read.")
        # This is what stops a write through a wrong address, type, scale or word order.
        _check_bounds(point, present.values[key], f"The PLC's present {key}", "Check where and how it is stored.")
        _check_bounds(point, wanted[key], key, "Narrow [search], or widen them.")
        raw[key] = stored(key, (wanted[key] - point.offset) / point.scale)
        new[key] = scaled(point, raw[key])
        _check_bounds(point, new[key], f"Once rounded, {key}", "Narrow [search], or widen them.")
        if is_sentinel(point, raw[key]) or not is_plausible(point, raw[key]):
            raise RefusalError(f"{key} = {new[key]:g} would read back as missing.")
    run = convention.to_parallel(new)
    slack = 0.0, 0.0, abs(gains.kp) * loop.controller.sample_time  # a derivative time within one sample is slight
    if not all(math.isclose(run[n], gains[n], rel_tol=ROUNDING, abs_tol=slack[n]) for n in range(3)):
        raise RefusalError(f"The PLC would run {convention.words(run)}. Map every gain, in a fine enough type.")
    order = convention.gentlest_order(wanted | {key: present.values[key] for key in raw}, wanted | new)
    return {key: raw[key] for key in order if key in raw and not same(raw[key], present.raw[key])}


def same(raw: float, other: float | None) -> bool:
    return other is not None and math.isclose(raw, other, rel_tol=SINGLE)


def _check_bounds(point: Point, value: float, what: str, remedy: str) -> None:
    assert point.bounds
    low, high = point.bounds
    if not (low <= value <= high or same(value, low) or same(value, high)):
        raise RefusalError(f"{what} is {value:g}, outside its bounds of {low:g} to {high:g}. {remedy}")
