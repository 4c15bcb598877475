"""From a PLC's raw values to readings, and to the telemetry that a device would send."""

import math
from collections.abc import Mapping
from typing import Any

from streamopt.errors import InputError
from streamopt.live.intake.payloads import MAX_READING
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.plc import PlcTable, Point

SMALLEST = 1e-15  # a float below this is made of the wrong bytes, or is what a filter has left of nothing
SINGLE = 2e-7  # the relative precision of a float32


def is_sentinel(point: Point, raw: float) -> bool:
    return any(math.isclose(raw, sentinel, rel_tol=SINGLE) for sentinel in point.missing)


def is_plausible(point: Point, raw: float) -> bool:
    return raw == 0 or SMALLEST <= abs(raw * point.scale) <= MAX_READING


def scaled(point: Point, raw: float) -> float:
    return raw * point.scale + point.offset


class Readings:
    """One read of a PLC. `values` are scaled and lack the missing points, for each of which `faults` has the cause."""

    def __init__(self, plc: PlcTable, raw: Mapping[str, float | None], notes: Mapping[str, str]) -> None:
        self.raw: dict[str, float] = {}
        self.values: dict[str, float] = {}
        self.faults: dict[str, str] = {}
        for name, point in plc.points.items():
            if (number := raw[name]) is None:
                self.faults[name] = notes.get(name, "its quality is bad")
            elif is_sentinel(point, number):
                self.faults[name] = f"it holds {number:g}, which is listed as missing"
            elif not is_plausible(point, number):
                self.faults[name] = "it holds no plausible number"
            else:
                self.raw[name], self.values[name] = number, scaled(point, number)


def telemetry(loop: Loop, plc: PlcTable, readings: Readings) -> dict[str, Any]:
    """A sample without its time. Gains that the form cannot hold become faults of `readings`."""
    values = readings.values
    sample: dict[str, Any] = {name: values.get(name) for name in ("sp", "pv", "op") if name in plc.points}
    if plc.manual:
        sample["manual"] = values.get("manual") != 0
    if plc.auto:
        sample["manual"] = not values.get("auto")
    if plc.gains and plc.gains.keys() <= values.keys():
        try:
            kp, ki, kd, _ = loop.convention.to_parallel({key: values[key] for key in plc.gains})
            sample |= {"kp": kp, "ki": ki, "kd": kd}
        except InputError as error:
            readings.faults["the gains"] = str(error).rstrip(".")
    return sample
