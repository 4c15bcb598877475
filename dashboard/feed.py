"""The recent past of every loop on a broker, gathered over one connection."""

import asyncio
import contextlib
import functools
import json
import math
import threading
import time
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import ValidationError

from streamopt.errors import InputError, RefusalError
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.tuning.controller import Gains
from streamopt.tuning.forms import Convention
from streamopt.tuning.model import Model
from streamopt.tuning.model_text import describe, lags_of

from .messages import Audit, Event, Front, Look, ModelRecord, Past, Plant, ProblemFront, Response, Sample, Status, Units

RETAINED = ("front", "history", "simulation", "status")
TOPICS = [f"streamopt/+/{leaf}" for leaf in ("status", "front", "events", "trend", "history", "simulation")]
EPOCH = 1e9  # a loop's clock beyond this is taken for Unix time
SAMPLES, FRONTS, EVENTS, SEARCH, LOOPS = 3000, 6, 60, 300, 1000  # how many of each are kept


@dataclass(frozen=True)
class History:
    """One loop, oldest first. `fronts` has the last front of each recent model that differed.

    `spoke` is when the service last sent a status, `heard` when it last had a sample, and `news` are the events
    that came live, with their times: all by time.monotonic. `search` has the events behind `models`, `looks` and
    `responses`, and `ahead` is Unix time less the loop's clock.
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
    began: float = field(default_factory=time.monotonic)
    form: Convention = Convention()  # noqa: RUF009
    ahead: float | None = None
    search: tuple[Event, ...] = ()
    is_problem: bool = False
    solutions: tuple[ProblemFront, ...] = ()
    simulation: dict[str, Any] | None = None

    def in_form(self, gains: Gains) -> dict[str, float]:
        """Parallel gains in the controller's own form, by labels such as "ti (s)". An integral time of 1e9 is none."""
        form, note = (self.form, "") if self.form.written(gains) else (Convention(), "parallel ")
        numbers, names = form.written(gains), {"pv": self.units.pv or "pv", "op": self.units.op or "op"}
        if form.pv_factor != 1:
            names["pv"] = "controller unit"
        units = {term.key: " ".join(names.get(word, word) for word in term.unit.split()) for term in form.form.terms}
        return {f"{note}{key} ({unit})": numbers[key] for key, unit in units.items()}

    def words(self, gains: Gains) -> str:
        return self.form.words(gains)

    def clock(self, t: float | None) -> float | None:
        """The Unix time of a time on the loop's clock."""
        if t is None or t > EPOCH:
            return t
        return None if self.ahead is None else t + self.ahead

    @property
    def models(self) -> tuple[ModelRecord, ...]:
        plants = ((event, event.model) for event in self.search if isinstance(event.model, Plant))
        described = ((event, plant, _described(plant, self.units)) for event, plant in plants)
        return tuple(ModelRecord(event.t, event.wall, plant, *parts) for event, plant, parts in described if parts)

    @property
    def looks(self) -> tuple[Look, ...]:
        return tuple(
            Look(e.t, e.wall, math.inf if e.shift is None else e.shift, e.threshold, e.kind == "change_detected")
            for e in self.search
            if e.threshold is not None
        )

    @property
    def responses(self) -> tuple[Response, ...]:
        return tuple(Response(event.t, event.wall, event.shares) for event in self.search if event.shares)

    @property
    def problem_fronts(self) -> tuple[list[tuple[float, ...]], ...]:
        """The objectives of the last front before each recent change, and then of the newest."""
        return tuple([point.f for point in front.points] for front in self.solutions)

    def after(self, leaf: str, payload: bytes, retained: bool) -> "History":
        """This history with one more message. Raises ValueError for one that cannot be read."""
        if leaf == "status":
            return self._with_status(Status.model_validate_json(payload), retained)
        if leaf == "simulation":
            told = json.loads(payload or b"null")
            return replace(self, simulation=told if isinstance(told, dict) else None)
        if leaf == "front":
            try:
                return self._with_front(Front.model_validate_json(payload))
            except ValidationError:
                if b'"env"' not in payload:
                    raise
                return self._with_solutions(ProblemFront.model_validate_json(payload))
        if leaf == "events":
            event = Event.model_validate_json(payload)
            news = (*self.news, (time.monotonic(), event))
            events = self.events if event.kind == "no_change" else (*self.events, event)
            return replace(self, events=events[-EVENTS:], news=news[-EVENTS:])._with_search((event,))
        past = Past.model_validate_json(payload)
        whole = replace(self, events=past.events[-EVENTS:], audit=past.audit[-EVENTS:]) if leaf == "history" else self
        if past.form and not self.status.form:  # the status of a loop that is offline or failed has none
            whole = replace(whole, form=past.form, units=past.units)
        return whole._with_samples(past.samples)._with_search(past.search)

    def _with_status(self, status: Status, retained: bool) -> "History":
        # A broker may have kept a status for long after its sender died.
        spoke = time.monotonic() - (max(time.time() - (status.wall or 0.0), 0.0) if retained else 0.0)
        heard = self.heard if status.age is None else spoke - status.age
        units = status.units if status.controller else self.units
        ahead = self.ahead
        if status.t is not None and status.wall is not None and (ahead is None or not status.backlog):
            measured = status.wall - (status.age or 0.0) - status.t
            ahead = measured if ahead is None or abs(measured - ahead) > 2 else ahead  # or charts would jitter
        is_problem = status.evaluations is not None or (self.is_problem and not status.controller)
        known: dict[str, Any] = {"units": units, "form": status.form or self.form, "is_problem": is_problem}
        return replace(self, status=status, spoke=spoke, heard=heard, ahead=ahead, **known)

    def _with_search(self, events: tuple[Event, ...]) -> "History":
        new = [e for e in events if isinstance(e.model, Plant) or e.threshold is not None or e.shares]
        if not new:
            return self
        merged = {(event.wall, event.kind, event.t): event for event in (*self.search, *new)}
        return replace(self, search=tuple(sorted(merged.values(), key=lambda event: event.wall or 0.0))[-SEARCH:])

    def _with_solutions(self, new: ProblemFront) -> "History":
        earlier = [old for old in self.solutions if old.changes < new.changes and old.points]
        return replace(self, solutions=(*earlier, new)[-FRONTS:], is_problem=True)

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


@functools.lru_cache(maxsize=1000)
def _described(plant: Plant, units: Units) -> tuple[float, tuple[float, ...], float, str] | None:
    try:
        model = Model(plant.num, plant.den, plant.delay)
    except InputError:
        return None
    return model.low_frequency_gain, lags_of(model), model.delay, describe(model, units.pv, units.op)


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
        elif name in self.loops or (payload and len(self.loops) < LOOPS):
            with contextlib.suppress(ValueError, RecursionError, InputError):
                self.loops = self.loops | {name: self.loops.get(name, History()).after(leaf, payload, retained)}

    def send(self, name: str, leaf: str, payload: dict[str, Any]) -> None:
        """Publish a command now or never, from any thread. Every command passes here, whichever page gave it."""
        self._publish(name, leaf, payload)

    def clear(self, name: str) -> None:
        """Remove what the broker has kept of an offline loop. Its claim stays, since a hold may be kept there."""
        if name in self.loops and self.loops[name].status.state != "offline":
            raise RefusalError("Only an offline loop can be cleared. Stop its service first.")
        for leaf in RETAINED:  # the status is last, as the loop is gone with it
            self._publish(name, leaf, "", retain=True)

    def _publish(self, name: str, leaf: str, payload: dict[str, Any] | str, *, retain: bool = False) -> None:
        if not self.control:
            raise RefusalError("This dashboard is read-only. Start it on loopback, or with --allow-control.")
        if name not in self.loops:
            raise RefusalError("There is no such loop on the broker.")
        if not self.connected:
            raise RefusalError("There is no connection to the broker.")
        topic = f"streamopt/{name}/{leaf}"
        self._events.call_soon_threadsafe(
            lambda: self._link.publish(topic, payload, qos=1, retain=retain, perishable=True)
        )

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
