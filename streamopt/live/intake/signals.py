"""Samples put together from a device's own topics."""

import math
from collections import Counter
from typing import Any

from streamopt.errors import InputError
from streamopt.live.intake import payloads
from streamopt.live.intake.types import Sample
from streamopt.live.loopfile.tables import Flag, Signal, SignalsTable
from streamopt.tuning.forms import Convention

_ABSENT = object()


class Signals:
    """Holds the latest value of every mapped signal. Each fresh pv makes a sample."""

    def __init__(self, table: SignalsTable, convention: Convention, counts: Counter[str]) -> None:
        self._table, self._convention, self._counts = table, convention, counts
        self._sources = table.sources
        self._held: dict[str, Any] = {}
        self.topics = list(dict.fromkeys(source.topic for source in self._sources.values()))

    def read(self, topic: str, payload: bytes, retained: bool) -> tuple[Sample | None, list[str]]:
        """The sample that this message completes, if any, and the paths that it lacks and has never had."""
        message = payloads.decode(payload, bare=True)
        here = {name: _find(message, s.path) for name, s in self._sources.items() if s.topic == topic}
        found = {name: value for name, value in here.items() if value is not _ABSENT}
        self._counts["absent"] += len(here) - len(found)
        self._held |= found
        lacking = [".".join(self._sources[name].path) for name in here if name not in self._held]
        return self._sample() if "pv" in found and not retained else None, lacking

    def _sample(self) -> Sample:
        table = self._table
        t = payloads.seconds(self._held.get("t"), table.t.scale) + table.t.offset if table.t else math.nan
        pv = math.nan if self._flag("sensor_lost") else self._number("pv")
        manual = (table.manual and self._flag("manual") is not False) or (table.auto and not self._flag("auto"))
        return Sample(t, self._number("sp"), pv, self._number("op"), self._gains(), bool(manual))

    def _number(self, name: str) -> float:
        source = self._sources.get(name)
        if not isinstance(source, Signal):
            return math.nan
        return payloads.reading(payloads.reading(self._held.get(name)) * source.scale + source.offset)

    def _flag(self, name: str) -> bool | None:
        source, value = self._sources.get(name), self._held.get(name)
        if not isinstance(source, Flag) or source.equals is None:
            return payloads.flag(value)
        word = str(value).lower()
        return None if word in ("", "none", "null", "nan", "unavailable", "unknown") else word == source.equals.lower()

    def _gains(self) -> tuple[float, float, float] | None:
        if not self._table.gains:
            return None
        try:
            return self._convention.to_parallel({key: self._number(key) for key in self._table.gains})[:3]
        except InputError:
            self._counts["unusable_gains"] += 1
            return None


def _find(message: Any, path: tuple[str, ...]) -> Any:
    """The value at `path`. A null or a word, such as `unavailable`, in place of an object makes all within missing."""
    for key in path:
        if isinstance(message, dict):
            message = message.get(key, _ABSENT)
        elif isinstance(message, list):
            message = message[int(key)] if key.isdecimal() and int(key) < len(message) else _ABSENT
        elif message is not _ABSENT:
            return None
    return message
