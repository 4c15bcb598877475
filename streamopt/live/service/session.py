"""One session of a loop: from its stored state until it fails, is stopped or loses its claim."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Protocol

from streamopt.live.guard.device_messages import outgoing
from streamopt.live.intake.missing import Missing, sentences, with_missing
from streamopt.live.intake.parser import Parser
from streamopt.live.intake.types import Command, Input, Sample, Silence
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Link
from streamopt.live.retuner.interruptible import Interruptible
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.service.claim import Claim
from streamopt.live.service.handover import handover_of, lineage_of, on_hold
from streamopt.live.service.queue import InputQueue, is_hold
from streamopt.live.service.time_slices import TimeSlices
from streamopt.live.service.workers import Workers
from streamopt.live.store.database import Message, Recorder, Store, StoreError
from streamopt.live.store.history import History
from streamopt.tuning.controller import Gains

log = logging.getLogger(__name__)

AUDITED_EVENTS = {"gains_confirmed": "confirmed", "gains_changed": "changed"}
# These change nothing that a restart needs, so no snapshot is written with them.
REMARKS = {"message_rejected", "command_refused", "change_detected", "no_change", "response_shares", "preference_unmet"}
QUIET_STATES = ("searching", "tuned", "confirming", "watching")  # in the log, events tell of these
BATCH = 500  # inputs, which a flooded loop commits itself, so that the commit of all loops stays short

# All in seconds of wall time.
HEARTBEAT, IDLE_HEARTBEAT = 3.0, 8.0
LEAST_STALE = 10.0
LOOK, LOG_PAUSE = 1.0, 60.0  # between looks for missing signals, and between two lines of the log about them


class Runner(Protocol):
    """The parts of a loop that outlast its sessions."""

    loop: Loop
    root: str
    store: Store
    workers: Workers
    parser: Parser
    queue: InputQueue
    history: History
    time_slices: TimeSlices
    claim: Claim
    link: Link
    counts: Counter[str]
    on_front: Callable[[float], None]


class ActiveSession:
    """Carries inputs to a supervisor and its messages to the broker. Both are recorded, as one session.

    It starts from the `inherited` snapshot, or else from the stored one.
    """

    def __init__(self, runner: Runner, inherited: Message | None, *, gap: bool) -> None:
        self._runner, self._loop = runner, runner.loop
        self.recorder = Recorder(runner.store, self._loop.name, self._loop.text, inherited)
        self.queue = runner.queue
        self.queue.start_session(self.recorder, gap=gap)
        self.status: Message = {}
        self._decided: Message = {}  # the status as the supervisor gave it
        self._missing: list[Missing] = []
        self._logged: list[str] = []
        self._audited = runner.store.last_sent(self._loop.name)
        self._lineage, self._revision = lineage_of(self.recorder.snapshot)
        self._saved: Message = {}
        self._n = 0
        self._t: float | None = None
        self._answered = False
        self._item: Input | None = None
        self._snapshot_due = True
        self._model: Message | None = None
        self._accepted_at: float | None = None
        self._told: str | None = None
        self._heard_at = self._shown_at = self._looked_at = self._log_at = time.monotonic()
        self._silent = self._news = self._heard = self._kept_back = False
        self._supervisor: Supervisor | None = None
        self._jobs: Interruptible | None = None
        self._failure: asyncio.Future[None] = asyncio.Future()

    @property
    def owes_hold(self) -> bool:
        return bool(self.queue.hold_waits or (self._item and is_hold(self._item)))

    @property
    def unanswered(self) -> list[Input]:
        """The inputs that would get no answer if the session ended now."""
        return [*([self._item] if self._item and not self._answered else []), *self.queue]

    @property
    def age(self) -> float | None:
        """Seconds since the last sample."""
        return time.monotonic() - self._heard_at if self._heard else None

    def take(self, items: list[Input]) -> None:
        self._news = True
        for item in items:
            if isinstance(item, Sample):
                self._heard_at, self._silent, self._heard = time.monotonic(), False, True
                self._runner.history.add_sample(item)
            elif self._supervisor:
                self._supervisor.expect(item)
            self.queue.put(item)
        self._skip_if_kept_back()
        self._interrupt()
        if (self.recorder.unwritten >= BATCH or any(map(is_hold, items))) and not self._failure.done():
            try:
                self.recorder.commit()
            except StoreError as error:
                self.fail(error)

    def _interrupt(self) -> None:
        """A hold or a rollback does not wait for the job in hand."""
        while self._supervisor and self._jobs and self._jobs.running and self._runner.claim.valid:
            if self._failure.done() or not (interruption := self.queue.interruption(self._jobs.running)):
                return
            in_hand = self._item, self._answered
            self._item, self._answered = interruption.command, False
            try:
                self._supervisor.interrupt(interruption)
                self._save()
            except Exception as error:
                self.fail(error)  # with the command in hand, so that it is answered and a hold is kept
            else:
                self._item, self._answered = in_hand

    def fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._supervise())
                await self._failure
        finally:
            with contextlib.suppress(StoreError):
                self.recorder.commit()

    def tick(self, now: float, pace: float = 1.0) -> None:
        """`pace` lengthens the pauses between messages that only repeat or chart."""
        self._interrupt()  # for one that came while the claim was in doubt
        try:
            if not self._silent and self._is_stale(now - self._heard_at):
                self._silent = True
                self.queue.put(Silence(round(now - self._heard_at, 1)))
            due = now - self._shown_at > min(pace * HEARTBEAT if self._news else IDLE_HEARTBEAT, IDLE_HEARTBEAT)
            if self.status and (due or self._other_signals_missing(now)):
                self._show(self._decided)
            for leaf, text in self._runner.history.due(now, pace):
                self._post(leaf, text, retain=leaf == "history", perishable=leaf == "trend")
        except Exception as error:
            self.fail(error)

    async def _supervise(self) -> None:
        claim, workers = self._runner.claim, self._runner.workers
        await workers.ready()  # telemetry is recorded meanwhile
        await claim.until_valid()
        jobs = self._jobs = Interruptible(workers.jobs_of(self._loop.name), self._interrupt)
        supervisor = self._supervisor = Supervisor(self._loop, self._publish, self.recorder.snapshot, jobs=jobs)
        await supervisor.start(self.queue)
        began = time.monotonic()
        while True:
            if self._snapshot_due:  # one taken in the middle of an input lacks what came after
                self._save()
            self._snapshot_due, self._item, self._answered = False, None, False
            if backlog := bool(self.queue):
                began = await self._runner.time_slices.give_way(began)
            self._n, self._item = await self.queue.get()
            await claim.until_valid()  # or it would decide for a loop that may be another's by now
            began = began if backlog else time.monotonic()
            await self._handle(supervisor, self._item)

    async def _handle(self, supervisor: Supervisor, item: Input) -> None:
        if isinstance(item, Sample):
            self._t = item.t
        self._runner.time_slices.busy.add(self._loop.name)
        try:
            await supervisor.handle(item)
        finally:
            self._runner.time_slices.busy.discard(self._loop.name)
        self.recorder.handled = self._n
        self._runner.counts["handled"] += isinstance(item, Sample)

    def _is_stale(self, silence: float) -> bool:
        if limit := self._loop.guard.stale_after:
            return silence > limit
        return silence > LEAST_STALE and silence > 5 * (
            self._runner.parser.interval or self._loop.controller.sample_time
        )

    def _other_signals_missing(self, now: float) -> bool:
        if now - self._looked_at < LOOK:
            return False
        self._looked_at, missing = now, self._runner.parser.missing(silent=self._silent)
        names = [each.signal for each in missing]
        # Not before a sample or a silence, since at the start everything is missing.
        if names != self._logged and now >= self._log_at and (self._heard or self._silent) and missing == self._missing:
            self._logged, self._log_at = names, now + LOG_PAUSE * bool(names)
            log.info(
                "%s", sentences(missing) or "All signals arrive.", extra={"loop": self._loop.name, "kind": "status"}
            )
        return missing != self._missing

    def _publish(self, leaf: str, payload: Message) -> None:
        """Store, then send: a failed write raises before anything has left."""
        match leaf:
            case "status":
                self._show(payload)
                self._tell_state(payload["state"], self.status["reason"])
            case "front":
                self._send_front(payload)
            case "events":
                self._send_event(payload)
            case "gains" if self._runner.claim.valid:  # they are offered again until the telemetry echoes them
                self._send_gains(payload)
            case "probe" if not (payload["offset"] and self._overtaken):
                self._save()  # its id
                self._send_to_device(self._runner.root + leaf, payload)

    def _send_front(self, front: Message) -> None:
        self._model = front["model"]
        if front["converged"]:
            self._save()
        self._post("front", front, retain=True)
        if self._accepted_at is not None:
            self._runner.on_front(time.monotonic() - self._accepted_at)
            self._accepted_at = None

    def _send_event(self, event: Message) -> None:
        kind, event = event["kind"], event | {"wall": round(time.time(), 3)}
        if kind == "model_accepted":
            self._accepted_at = time.monotonic()
        if kind in REMARKS:
            self.recorder.commit(event=(self._n, event))
        else:
            self._save(event=(self._n, event), audit=self._audit_of(event))
        self._runner.counts[kind] += 1
        self._runner.history.add_event(event)
        self._post("events", event)
        self._answered = True
        log.info("%s", event["text"], extra={"loop": self._loop.name, "kind": kind, "t": event["t"]})

    def _send_gains(self, message: Message) -> None:
        gains = {name: message[name] for name in ("kp", "ki", "kd", "tf")}
        if (message["id"], gains) != (self._audited.get("id"), self._audited.get("gains")):
            row = {"t": self._snapshot()["t"], "id": message["id"], "gains": gains, "reason": message["reason"]}
            context = {"before": self.status.get("gains"), "mode": self._loop.mode, "model": self._model}
            if isinstance(self._item, Command) and self._item.action in ("approve", "apply", "rollback"):
                context |= self._item.labels
            self._save(audit=("sent", row | context | self._in_form(gains)))
            self._audited = row
            self._runner.counts["sent"] += 1
        self._kept_back = self._overtaken
        self._skip_if_kept_back()
        if not self._kept_back:
            native = outgoing(self._loop, {"previous": self.status.get("gains")} | message)
            self._send_to_device(self._runner.root + "gains", message)
            for topic, payload in native:
                self._send_to_device(topic, payload)

    def _audit_of(self, event: Message) -> tuple[str, Message] | None:
        if kind := AUDITED_EVENTS.get(event["kind"]):
            row = {"t": event["t"], "gains": event["gains"], "reason": event["text"]}
            return kind, row | self._in_form(event["gains"])
        return None

    def _in_form(self, gains: Message) -> Message:
        """An audit row names its form, since it outlives the loop file."""
        form = self._loop.convention
        return {"in_form": form.written(Gains(**gains)), "form": asdict(form)}

    def _skip_if_kept_back(self) -> None:
        """Without an echo, a few more samples would pass for word that the device runs gains that never left."""
        self._kept_back = self._kept_back and self._overtaken
        if self._kept_back and not self._loop.guard.echo:
            self.queue.skip_samples()

    def _send_to_device(self, topic: str, payload: Message | str) -> None:
        """All that a device obeys leaves here."""
        if self._runner.claim.valid:
            self._runner.link.publish(topic, payload, qos=1, perishable=True)

    def _post(self, leaf: str, payload: Message | str, *, retain: bool = False, perishable: bool = False) -> None:
        if not self._runner.claim.rival:
            self._runner.link.publish(self._runner.root + leaf, payload, retain=retain, perishable=perishable)

    @property
    def _overtaken(self) -> bool:
        """Whether a hold, or the end of the telemetry, waits behind the input in hand."""
        despite_hold = isinstance(self._item, Command) and self._item.action == "rollback"
        silent = self._silent or self._is_stale(time.monotonic() - self._heard_at)  # the next tick may be a while off
        return silent or bool(not despite_hold and self.queue.hold_waits)

    def _snapshot(self) -> Message:
        assert self._supervisor
        return self._supervisor.snapshot()

    def _save(self, **rows: Any) -> None:
        """Write `rows`, and the snapshot if it has changed. A successor hears of it before anything else leaves."""
        snapshot, self._snapshot_due = self._snapshot(), True
        if snapshot == self._saved:
            self.recorder.commit(**rows)
        else:
            self._revision += 1
            stamped = snapshot | {"lineage": self._lineage, "revision": self._revision}
            self.recorder.commit(snapshot=stamped, **rows)
            self._saved = snapshot
            handover = handover_of(stamped)
            self._runner.claim.share(on_hold(handover) if self.queue.hold_waits else handover)
        if audit := rows.get("audit"):
            self._runner.history.add_audit(*audit)

    def _show(self, status: Message) -> None:
        """Missing signals are added here, as they change no decision and are no part of a recording."""
        self._decided, self._missing = status, self._runner.parser.missing(silent=self._silent)
        status = with_missing(status, self._missing)
        self.status, self._shown_at, self._news = status, time.monotonic(), bool(self.queue)
        counts = {**self._runner.parser.counts, "overflow": self.queue.refused}
        age = self.age and round(self.age, 1)
        now = {"counts": counts, "backlog": len(self.queue), "age": age, "wall": round(time.time(), 1)}
        if self._t is not None:  # a repeated status would pair an old time with the present `wall`
            now["t"] = self._t
        self._post("status", status | now, retain=True)

    def _tell_state(self, state: str, reason: str) -> None:
        if state not in QUIET_STATES and state != self._told:
            log.info("%s", reason, extra={"loop": self._loop.name, "kind": "status", "state": state})
        if state != "searching":
            self._told = state
