"""Every value that a broker carries for a while, kept in bounded memory."""

import asyncio
import math
import re
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

from streamopt.errors import InputError
from streamopt.live.intake import payloads
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.mqtt.packets import is_filter
from streamopt.live.setup.names import role_of
from streamopt.tuning.logs.names import words

MAX_SERIES = 3000  # of those with a telling name, and as many again of the rest
MAX_VALUES = 100
MAX_LEAVES = 200  # of one message
MAX_PAYLOAD = 1 << 16
MAX_NAME = 300
MAX_WORD = 40
CONNECT_TIME = 8.0


class Series:
    """The latest values at one path of one topic. `live` has the arrival time of each that was not retained."""

    def __init__(self, topic: str, path: tuple[str, ...]) -> None:
        self.topic, self.path = topic, path
        self.label = f"{topic}:{'.'.join(path)}" if path else topic
        self.parent = (*topic.split("/"), *path)[:-1]
        self.role, self.rank = role_of(topic, path)
        self.last: float | str = ""
        self.live: deque[tuple[float, float | str]] = deque(maxlen=MAX_VALUES)

    @property
    def numbers(self) -> list[float]:
        values = [value for _, value in self.live] or [self.last]
        return [value for value in values if isinstance(value, float)]

    @property
    def moves(self) -> bool:
        return len(set(self.numbers)) > 1

    @property
    def loop(self) -> str | None:
        """The loop's name, if this is telemetry in streamopt's own format."""
        own = re.fullmatch(r"streamopt/([^/]+)/telemetry", self.topic)
        return own[1] if own else None

    @cached_property
    def parts(self) -> set[str]:
        """The words and numbers by which the signals of one device resemble each other."""
        return {*words(self.label), *re.findall(r"\d+", self.label), *self.topic.lower().split("/")}


class Heard:
    """`full` says that some signals were left out for lack of room."""

    def __init__(self) -> None:
        self._named: dict[tuple[str, ...], Series] = {}
        self._others: dict[tuple[str, ...], Series] = {}
        self.full = False

    @property
    def series(self) -> list[Series]:
        return sorted([*self._named.values(), *self._others.values()], key=lambda series: series.topic)

    def add(self, topic: str, payload: bytes, retained: bool, arrival: float) -> None:
        own = topic.startswith("streamopt/")
        if (own and not topic.endswith("/telemetry")) or not payload or len(payload) > MAX_PAYLOAD:
            return
        try:
            message = payloads.decode(payload, bare=True)
        except InputError:
            return
        for item in message[-MAX_VALUES:] if own and isinstance(message, list) else [message]:
            for path, value in islice(_leaves(item, ()), MAX_LEAVES):
                if series := self._series(topic, path):
                    series.last = _kept(value)
                    if not retained:
                        series.live.append((arrival, series.last))

    def _series(self, topic: str, path: tuple[str, ...]) -> Series | None:
        place = (topic, *path)
        if known := self._named.get(place) or self._others.get(place):
            return known
        if len(name := "".join(place)) > MAX_NAME or not name.isprintable():
            return None
        series = Series(topic, path)
        table = self._others if series.role in ("", "other") else self._named
        if len(table) == MAX_SERIES:
            self.full = True
            return None
        return table.setdefault(place, series)


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _leaves(item, (*path, str(key)))


def _kept(value: Any) -> float | str:
    """A number, which may be as large as a time in nanoseconds, or else a short text."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    return number if abs(number) < 1e20 else str(value)[:MAX_WORD]


async def listen(broker: Broker, topics: list[str], seconds: float) -> Heard:
    """What arrives on these topic filters within `seconds` of connecting. Nothing is published."""
    for topic in topics:
        if not topic.isprintable() or not is_filter(topic):
            raise InputError(f"--topic {topic!r} is not a topic filter, such as 'oven/#' or '+/oven/+'.")
    heard, clock = Heard(), asyncio.get_running_loop().time

    def take(topic: str, payload: bytes, retained: bool) -> None:
        heard.add(topic, payload, retained, clock())

    async with Link(broker, topics, take, bulk=topics) as link:
        deadline = clock() + CONNECT_TIME
        while not link.connected.is_set():
            if link.refusal or clock() > deadline:
                raise InputError(link.refusal or f"Cannot reach {broker}. Check --broker, and that it is running.")
            await asyncio.sleep(0.02)
        await asyncio.sleep(seconds)
    return heard
