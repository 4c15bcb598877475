"""Samples put together from a device's own topics."""

import math
from collections import Counter
from typing import Any

from streamopt.errors import InputError
from streamopt.live.intake import payloads
from streamopt.live.intake.missing import NOTHING, Missing, explain, only_retained, stopped
from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.tables import Flag, Signal, SignalsTable

REGULAR = 5  # times that a signal must repeat its value, to be taken for one that is sent even when it is unchanged
PATIENCE, LEAST_WAIT = 5, 10  # a signal has stopped after so many of its longest pauses, and so many messages of pv


class _Channel:
    """One signal's latest value, and its rhythm, counted in messages on the topic of pv."""

    __slots__ = ("at", "longest", "name", "path", "repeats", "times", "topic", "value")

    def __init__(self, name: str, source: Signal | Flag) -> None:
        self.name, self.topic, self.path = name, source.topic, source.path
        self.value: Any = NOTHING
        self.at = self.longest = self.repeats = self.times = 0

    @property
    def patience(self) -> int:
        return max(LEAST_WAIT, PATIENCE * self.longest)

    def take(self, value: Any, now: int) -> None:
        pause = now - self.at
        if pause > self.longest and self.times:  # one outage must not make the next much slower to be noticed
            self.longest = pause if self.times < REGULAR or pause <= self.patience else 2 * self.longest + 1
        if pause and self.repeats < REGULAR:
            self.repeats += value == self.value
        self.value, self.at = value, now
        self.times += 1


class Signals:
    """Holds the latest value of every mapped signal. Each fresh pv makes a sample."""

    def __init__(self, table: SignalsTable, loop: Loop, counts: Counter[str]) -> None:
        self._table, self._convention, self._counts = table, loop.convention, counts
        self._output = loop.controller.output
        self._sources = table.sources
        self._channels = {name: _Channel(name, source) for name, source in self._sources.items()}
        self._scales = {name: (s.scale, s.offset) for name, s in self._sources.items() if isinstance(s, Signal)}
        self.topics: dict[str, list[_Channel]] = {}
        for channel in self._channels.values():
            self.topics.setdefault(channel.topic, []).append(channel)
        self._last: dict[str, Any] = dict.fromkeys(self.topics, NOTHING)
        self._pv, self._now = self._channels["pv"], 0
        self._converted: tuple[object, tuple[float, float, float] | None] = None, None

    def read(self, topic: str, payload: bytes, retained: bool) -> tuple[Sample | None, list[str]]:
        """The sample that this message completes, if any, and the paths that it lacks and has never had."""
        fresh = topic == self._pv.topic and not retained
        self._now += fresh
        try:
            message = self._last[topic] = payloads.decode(payload, bare=True)
        except InputError as error:
            self._last[topic] = InputError(str(error))  # without the traceback, which holds the payload
            raise
        lacking = []
        for channel in self.topics[topic]:
            if (value := _find(message, channel.path)) is not NOTHING:
                channel.take(value, self._now)
                continue
            self._counts["absent"] += 1
            if channel.value is NOTHING:
                lacking.append(".".join(channel.path))
        return self._sample() if fresh and self._pv.at == self._now else None, lacking

    def values(self) -> dict[str, Any]:
        """The latest of each signal that has arrived: a scaled number, a flag, or the time as it was written."""
        read = {name: self._number if name in self._scales else self._flag for name in self._channels}
        heard = {name: channel.value for name, channel in self._channels.items() if channel.value is not NOTHING}
        return {name: value if name == "t" else read[name](name) for name, value in heard.items()}

    def missing(self, *, silent: bool) -> list[Missing]:
        """The signals that have never come, cannot be read, or have stopped. With `silent`, pv has stopped."""
        found = []
        for name, channel in self._channels.items():
            where, message = (name, channel.topic, channel.path), self._last[channel.topic]
            wanted = None if channel.value is NOTHING else self._unreadable(name)
            if channel.value is NOTHING or wanted:
                found.append(explain(*where, message, wanted or "a number"))
            elif channel is self._pv and not self._now:
                found.append(only_retained(*where))
            elif (silent and channel is self._pv) or self._has_stopped(channel):
                gone = isinstance(message, InputError) or _find(message, channel.path) is NOTHING
                found.append(explain(*where, message) if gone else stopped(*where))
        return found

    def _unreadable(self, name: str) -> str | None:
        """What the signal should be, if it is not."""
        if name == "t":
            try:
                payloads.seconds(self._channels[name].value, self._scales[name][0])
            except InputError:
                return "seconds or an ISO 8601 time"
            return None
        if name in self._scales:
            return "a number" if math.isnan(self._number(name)) else None
        plain = not isinstance(self._channels[name].value, dict | list)
        return None if plain and self._flag(name) is not None else "a flag, such as true or off"

    def _has_stopped(self, channel: _Channel) -> bool:
        """Many devices send a signal only when it changes. Its silence then says nothing, unless it must change."""
        if self._now - channel.at <= channel.patience:
            return False
        if channel.name == "op" and channel.repeats < REGULAR:
            low, high = self._output or (-math.inf, math.inf)
            return channel.times >= REGULAR and low < self._number("op") < high and not self._is_manual()
        return channel.name in ("pv", "t") or channel.repeats >= REGULAR

    def _sample(self) -> Sample:
        table, t = self._table, math.nan
        if table.t:
            written = self._channels["t"].value
            t = payloads.seconds(None if written is NOTHING else written, table.t.scale) + table.t.offset
        pv = math.nan if table.sensor_lost and self._flag("sensor_lost") else self._number("pv")
        return Sample(t, self._number("sp"), pv, self._number("op"), self._gains(), self._is_manual())

    def _is_manual(self) -> bool:
        table = self._table
        return bool((table.manual and self._flag("manual") is not False) or (table.auto and not self._flag("auto")))

    def _number(self, name: str) -> float:
        if name not in self._scales:
            return math.nan
        scale, offset = self._scales[name]
        return payloads.reading(payloads.reading(self._channels[name].value) * scale + offset)

    def _flag(self, name: str) -> bool | None:
        source, value = self._sources[name], self._channels[name].value
        if value is NOTHING:
            return None
        if not isinstance(source, Flag) or source.equals is None:
            return payloads.flag(value)
        word = str(value).lower()
        return None if word in ("", "none", "null", "nan", "unavailable", "unknown") else word == source.equals.lower()

    def _gains(self) -> tuple[float, float, float] | None:
        if not self._table.gains:
            return None
        numbers = {key: self._number(key) for key in self._table.gains}
        if numbers != self._converted[0]:
            try:
                self._converted = numbers, self._convention.to_parallel(numbers)[:3]
            except InputError:
                self._converted = numbers, None
        if self._converted[1] is None:
            self._counts["unusable_gains"] += 1
        return self._converted[1]


def _find(message: Any, path: tuple[str, ...]) -> Any:
    """The value at `path`. A null or a word, such as `unavailable`, in place of an object makes all within missing."""
    for key in path:
        if isinstance(message, dict):
            message = message.get(key, NOTHING)
        elif isinstance(message, list):
            message = message[int(key)] if key.isdecimal() and int(key) < len(message) else NOTHING
        elif message is not NOTHING:
            return None
    return message
