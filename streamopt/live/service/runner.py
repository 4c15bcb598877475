"""Runs one loop in the service: owns its connection, claim, queue and history, and restarts it after a failure."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import asdict

from streamopt.errors import StreamoptError
from streamopt.live.home_assistant import Announcer
from streamopt.live.intake import payloads
from streamopt.live.intake.parser import Parser
from streamopt.live.intake.types import Command, Input, Rejected
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.service.claim import Claim
from streamopt.live.service.handover import inherit, on_hold
from streamopt.live.service.queue import InputQueue, is_hold
from streamopt.live.service.session import ActiveSession
from streamopt.live.service.time_slices import TimeSlices
from streamopt.live.service.workers import Workers
from streamopt.live.store.database import Message, Store
from streamopt.live.store.history import History

log = logging.getLogger(__name__)

FIRST_RESTART, LAST_RESTART = 1.0, 60.0  # seconds
BROKER_QUEUE = 1000  # messages that Mosquitto keeps for an absent client, by default; it drops any more
NOT_RUNNING = "the loop has failed and is not running. Send it again once it has restarted"
LATE = "it was sent while no service had the loop, and only a hold is obeyed late. Send it again if it is still wanted"


class LoopRunner:
    """Serves one loop whenever it has the claim to it.

    `counts` counts what its sessions have done, and `on_front` is told the seconds from each model to its first front.
    """

    def __init__(self, loop: Loop, broker: Broker, store: Store, workers: Workers, busy: set[str]) -> None:
        self.loop, self.store, self.workers, self.root = loop, store, workers, f"streamopt/{loop.name}/"
        self.parser = Parser(loop, store.last_time(loop.name))
        units = {"pv": loop.pv_unit, "op": loop.op_unit}
        self.history = History(store, loop.name, form=asdict(loop.convention), units=units)
        self.time_slices = TimeSlices(loop.name, busy)
        self.queue = InputQueue(self.parser, self._take, self.time_slices)
        self.claim = Claim(loop.name, broker, self._on_claim_lost)
        self.announcer = Announcer(loop)
        self._births = set(self.announcer.births) - set(self.parser.topics)
        self.link = self.claim.link = Link(
            broker,
            [*self.parser.topics, self.claim.topic, *self._births],
            self._receive,
            identifier=self.claim.identifier,
            permit=self._permit,
            rest=self.time_slices.rest,
            bulk={*self.parser.readings, *self._births},
            persistent=True,
        )
        self.counts: Counter[str] = Counter()
        self.on_front: Callable[[float], None] = lambda _seconds: None
        self.session: ActiveSession | None = None
        self._serving: asyncio.Task[None] | None = None
        self._hold_missed = self._succeeding = self._stood_by = False
        self._kept = 0  # messages that came on this connection before the claim had caught up

    @property
    def state(self) -> str:
        if self.claim.standing_by:
            return "standby"
        if not self.link.connected.is_set():
            return "offline"
        return session.status.get("state", "waiting") if (session := self.session) else "failed"

    async def run(self) -> None:
        async with self.link:
            try:
                while True:
                    try:
                        await self.queue.parse_backlog()
                    except Exception:
                        log.exception("Reading a message failed.", extra={"loop": self.loop.name})
            finally:
                await self._stop_serving()

    def tick(self, now: float, pace: float = 1.0) -> None:
        self.claim.tick(now)
        if self.session:
            self.session.tick(now, pace)
        if self.loop.home_assistant and self.claim.valid:
            self.announcer.announce(self.link, self.session.status.get("proposal") if self.session else None)

    @contextlib.asynccontextmanager
    async def _permit(self) -> AsyncIterator[None]:
        """Around each connect. A session outlasts a lost connection, unless another service has the loop meanwhile."""
        async with self.claim.won(self._on_standby_command):
            if self._serving is None or self._serving.cancelling():
                await self._stop_serving()
                self._succeeding, self._stood_by = True, self.claim.standing_by
                self._serving = asyncio.create_task(self._serve())
            self._kept = 0
            yield
        if self._hold_missed and self.session:
            self._hold_missed = False
            self.session.take([Command(action="hold")])

    def _inheritance(self) -> Message | None:
        own, t = self.store.latest(self.loop.name)
        if inherited := inherit(self.loop, own, self.claim.handover, stood_by=self._stood_by):
            self.parser.restart(max((x for x in (t, inherited.get("t")) if x is not None), default=None))
        return inherited

    def _on_claim_lost(self) -> None:
        if self._serving and not self._serving.cancelling():
            self._serving.cancel()
            self.link.discard()
            self.announcer.forget()

    async def _stop_serving(self) -> None:
        if self._serving:
            self._serving.cancel()
            await asyncio.wait([self._serving])

    async def _serve(self) -> None:
        pause = 0.0
        while True:
            began = time.monotonic()
            try:
                await self._work(gap=pause > 0)
            except* Exception as failure:
                was_well = not pause or time.monotonic() - began > LAST_RESTART
                pause = FIRST_RESTART if was_well else min(2 * pause, LAST_RESTART)
                self._report(failure.exceptions[0], pause)
            if self._serving and self._serving.cancelling():  # an error on the way out has hidden the cancellation
                return
            await asyncio.sleep(pause)

    async def _work(self, *, gap: bool) -> None:
        inherited = self._inheritance() if self._succeeding else None
        if not inherited:  # a hold is the one command that is as good late as on time
            self._hold_missed |= any(map(is_hold, self.store.unhandled_commands(self.loop.name)))
        self.session = session = ActiveSession(self, inherited, gap=gap)
        self._succeeding = False
        if self._hold_missed:
            self._hold_missed = False
            session.take([Command(action="hold")])
        try:
            await session.run()
        except Exception:
            self._answer_without_session(session.unanswered)
            raise
        finally:
            self.session = None
            self._hold_missed |= session.owes_hold

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == b"online" and topic in self.announcer.births:
            self.announcer.forget()
        if topic in self._births:
            return
        late = not (retained or self.claim.caught_up)
        if late:
            self._count_kept()
        if topic == self.claim.topic:
            self.claim.hear(payload, retained)
        elif late and topic in self.parser.readings:
            return
        elif late and topic == self.parser.command_topic and (action := payloads.action(payload)) not in ("hold", None):
            self._take([Rejected(f"Refused {action}: {LATE}.", command=True, id=payloads.command_id(payload))])
        else:
            self.queue.receive(topic, payload, retained)
            if self.queue.is_hold(topic, payload, retained):  # it may wait behind a long message
                self._share_hold()

    def _count_kept(self) -> None:
        self._kept += 1
        if self._kept == BROKER_QUEUE:
            text = "Holding, since so many messages waited at the broker that it may have dropped a hold. Send resume."
            self._take([Rejected(text), Command(action="hold")])

    def _share_hold(self) -> None:
        """In case this process ends before the hold is handled."""
        if not self.claim.rival and (held := on_hold(self.claim.handover)) is not self.claim.handover:
            self.claim.share(held)

    def _take(self, items: list[Input]) -> None:
        if holds := any(map(is_hold, items)):
            self._share_hold()
        if self.session:
            self.session.take(items)
        else:
            self._hold_missed |= holds
            self._answer_without_session(items)

    def _answer_without_session(self, items: Iterable[Input]) -> None:
        """No command goes unanswered while the loop is failed. These events are not stored: the store may be why."""
        event: Message
        for item in items:
            if isinstance(item, Command) and item.action == "hold":
                event = {"kind": "hold", "text": "The loop is not running, and will be on hold when it restarts."}
                event |= item.labels
            elif isinstance(item, Command):
                event = {"kind": "command_refused", "text": f"Refused {item.action}: {NOT_RUNNING}."}
                event |= {"action": item.action, **item.labels}
            elif isinstance(item, Rejected) and item.id is not None:
                event = {"kind": "message_rejected", "text": item.reason, "command": item.id}
            else:
                continue
            if not self.claim.rival:
                self.link.publish(self.root + "events", {"v": 1, "t": None, "wall": round(time.time(), 3), **event})

    def _on_standby_command(self, payload: bytes) -> None:
        """A command that comes while the loop is not ours: its owner may be frozen, and never act on it."""
        if (action := payloads.action(payload)) in ("hold", "resume"):
            self._hold_missed = action == "hold"

    def _report(self, error: Exception, pause: float) -> None:
        expected = isinstance(error, StreamoptError)
        cause = (str(error) if expected else f"{type(error).__name__}: {error}")[:500].rstrip(".")
        reason = f"The loop failed: {cause}. It restarts from its stored state in {pause:g} s."
        about = {"loop": self.loop.name, "kind": "failed"}
        log.error("%s", reason, exc_info=None if expected else error, extra=about)
        self.counts["failures"] += 1
        if not self.claim.rival:
            status = {
                "v": 1,
                "state": "failed",
                "reason": reason,
                "mode": self.loop.mode,
                "wall": round(time.time(), 1),
            }
            self.link.publish(self.root + "status", status, retain=True)
