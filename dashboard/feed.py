"""The recent past of every loop on a broker, gathered over one connection."""

import asyncio
import contextlib
import functools
import math
import threading
import time
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

from pydantic import ValidationError

from streamopt.errors import RefusalError
from streamopt.live.mqtt.connection import Broker, Link

from .messages import Audit, Event, Front, Past, Sample, Status, Units

TOPICS = [f"streamopt/+/{leaf}" for leaf in ("status", "front", "events", "trend", "history")]
SAMPLES, FRONTS, EVENTS, LOOPS = 3000, 6, 60, 1000  # how many of each are kept


@dataclass(frozen=True)
class History:
    """One loop, oldest first. `fronts` has the last front of each recent model that differed.

    `spoke` is when the service last sent a status, `heard` when it last had a sample, and `news` are the events
    that came live, with their times: all by time.monotonic.
    """

    status: Status = Status(state="offline", reason="The tuner has sent no status.")  # noqa: RUF009
    units: Units = Units()  # noqa: RUF009
    samples: tuple[Sample, ...] = ()
    fronts: tuple[Front, ...] = ()
    events: tuple[Event, ...] = ()
    audit: tuple[Audit, ...] = ()
    news: tuple[tuple[float, Event], ...] = ()
    spoke: float = -math.inf
    heard: float | None = None

    def after(self, leaf: str, payload: bytes, retained: bool) -> "History":
        """This history with one more message. Raises ValidationError for one that cannot be read."""
        if leaf == "status":
            return self._with_status(Status.model_validate_json(payload), retained)
        if leaf == "front":
            return self._with_front(Front.model_validate_json(payload))
        if leaf == "events":
            event = Event.model_validate_json(payload)
            news = (*self.news, (time.monotonic(), event))
            return replace(self, events=(*self.events, event)[-EVENTS:], news=news[-EVENTS:])
        past = Past.model_validate_json(payload)
        whole = replace(self, events=past.events[-EVENTS:], audit=past.audit[-EVENTS:]) if leaf == "history" else self
        return whole._with_samples(past.samples)

    def _with_status(self, status: Status, retained: bool) -> "History":
        # A broker may have kept a status for long after its sender died.
        spoke = time.monotonic() - (max(time.time() - (status.wall or 0.0), 0.0) if retained else 0.0)
        heard = self.heard if status.age is None else spoke - status.age
        units = status.units if status.controller else self.units
        return replace(self, status=status, units=units, spoke=spoke, heard=heard)

    def _with_front(self, new: Front) -> "History":
        earlier = [old for old in self.fronts if old.model.id < new.model.id and old.objectives == new.objectives]
        earlier = [old for old in earlier if old.points]
        if len(earlier) > 1 and earlier[-1].resembles(earlier[-2]):  # refits of one plant would crowd out the rest
            earlier.pop()
        return replace(self, fronts=(*earlier, new)[-FRONTS:])

    def _with_samples(self, new: tuple[Sample, ...]) -> "History":
        if not new:
            return self
        kept = self.samples[: bisect_left(self.samples, new[0][0], key=lambda sample: sample[0])]
        return replace(self, samples=(kept + new)[-SAMPLES:])


class Feed:
    """Listens to a broker. `loops` is replaced, never changed, so any thread may read it without a lock."""

    def __init__(self, broker: Broker, *, control: bool = False) -> None:
        self.broker, self.control = broker, control
        self.loops: dict[str, History] = {}
        self._link = Link(broker, TOPICS, self.hear)

    @property
    def connected(self) -> bool:
        return self._link.connected.is_set()

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        _, name, leaf = topic.split("/")
        if leaf == "status" and not payload:  # someone has cleared away a loop that is gone
            self.loops = {other: loop for other, loop in self.loops.items() if other != name}
        elif name in self.loops or len(self.loops) < LOOPS:
            with contextlib.suppress(ValidationError):
                self.loops = self.loops | {name: self.loops.get(name, History()).after(leaf, payload, retained)}

    def send(self, name: str, leaf: str, payload: dict[str, Any]) -> None:
        """Publish a command now or never, from any thread. Every command passes here, whichever page gave it."""
        if not self.control:
            raise RefusalError("This dashboard is read-only. Start it on loopback, or with --allow-control.")
        if name not in self.loops:
            raise RefusalError("There is no such loop on the broker.")
        if not self.connected:
            raise RefusalError("There is no connection to the broker.")
        topic = f"streamopt/{name}/{leaf}"
        self._events.call_soon_threadsafe(lambda: self._link.publish(topic, payload, qos=1, perishable=True))

    async def listen(self) -> None:
        self._events = asyncio.get_running_loop()
        async with self._link:
            await asyncio.Future()


@functools.cache
def shared_feed(url: str, control: bool) -> Feed:
    """The process's one feed from a broker, listening on a thread of its own."""
    feed = Feed(Broker.parse(url), control=control)
    runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)
    threading.Thread(target=runner.run, args=[feed.listen()], daemon=True).start()
    return feed
