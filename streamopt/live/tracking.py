"""A user's own problem on MQTT: environments come in, and fronts, a status and events go out."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any

from streamopt.engine import Update, track
from streamopt.errors import InputError
from streamopt.live.intake.payloads import decode
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.mqtt.encoding import encode
from streamopt.live.publisher import SEARCH_EVENTS, SEARCH_KEPT, Publisher, search_row
from streamopt.search import Tracker

log = logging.getLogger(__name__)

SEARCHING = "searching", "Searching."
PATIENCE = 10_000  # generations under one environment
EVENTS = 10  # that may wait for the next report; in a flood the status counts the rest

# All in seconds.
PACE, HEARTBEAT = 0.1, 3.0  # between reports, and between statuses that say nothing new
FIRST_RETRY, LAST_RETRY = 0.01, 5.0


class Tracking:
    """Searches under the newest message on `env`, and reports at its own pace however fast they come."""

    def __init__(self, name: str, tracker: Tracker, algorithm: str, broker: Broker) -> None:
        self._name, self._tracker, self._algorithm, self._root = name, tracker, algorithm, f"streamopt/{name}/"
        will = self._root + "status", {"v": 1, "state": "offline", "reason": "The tracker has stopped."}
        topics = [self._root + "env"]
        self._link = Link(broker, topics, self._hear, will=will, bulk=topics)
        self._events: deque[dict[str, Any]] = deque(maxlen=EVENTS)
        self._publisher = Publisher(lambda _, event: self._events.append(event | {"wall": round(time.time(), 3)}))
        self._record: deque[dict[str, Any]] = deque(maxlen=SEARCH_KEPT)
        self._look: Update | None = None  # the one with the largest shift since the last report
        self._looked_at = 0  # how many environments had come by then
        self._env: Any = None
        self._arrived = asyncio.Event()
        self._counts = {"received": 0, "rejected": 0, "failures": 0}
        self._state = "waiting", f"Waiting for JSON on {topics[0]}."
        self._unsent: Update | None = None
        self._shares: dict[str, float] = {}
        self._seq = self._changes = self._told_changes = self._rests_at = 0

    async def run(self) -> None:
        async with self._link, asyncio.TaskGroup() as tasks:
            tasks.create_task(self._search())
            await self._report()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:  # someone has cleared the retained message
            return
        try:
            env = decode(payload)
            if not _is_strict(env):
                raise InputError("the payload holds NaN or infinity")
        except InputError as error:
            self._counts["rejected"] += 1
            self._publisher.event("message_rejected", f"Rejected a message on env: {error}.")
        else:
            self._counts["received"] += 1
            self._env, self._rests_at = env, self._tracker.generation + PATIENCE
            self._arrived.set()
            if self._state[0] != "failed":
                self._state = SEARCHING

    async def _environments(self) -> AsyncIterator[Any]:
        while True:
            self._arrived.clear()
            yield self._env
            await self._arrived.wait()

    async def _search(self) -> None:
        """After a failure, try the next environment, or the same one after a pause that grows."""
        await self._arrived.wait()
        pause = FIRST_RETRY
        while True:
            received = self._counts["received"]
            try:
                async for update in track(self._tracker, self._environments(), interval=PACE, patience=PATIENCE):
                    self._unsent, self._state, pause = update, self._judge(update), FIRST_RETRY
                    self._changes = self._tracker.changes
                    self._shares = self._tracker.shares if self._changes else {}
                    self._look = max(self._look or update, update, key=lambda seen: (seen.changed, seen.shift))
            except Exception as error:  # the user's code may raise anything
                self._fail(error)
            if received == self._counts["received"]:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._arrived.wait()
            pause = min(2 * pause, LAST_RETRY)

    def _judge(self, update: Update) -> tuple[str, str]:
        if not update.converged and self._tracker.generation < self._rests_at:
            return SEARCHING
        if not len(update.front):
            return "infeasible", "No point that was tried is feasible."
        if update.converged:
            return "converged", "The front has converged."
        return "resting", f"The front did not settle in {PATIENCE} generations."

    def _fail(self, error: Exception) -> None:
        self._counts["failures"] += 1
        state = "failed", f"The problem raised {type(error).__name__}: {error!s:.300}"
        if state != self._state:
            self._publisher.event("objective_failed", state[1])
        self._state = state

    async def _report(self) -> None:
        shown, due, recorded, record_due = None, 0.0, None, 0.0
        while True:
            if self._unsent:
                self._send_front(self._unsent)
                self._unsent = None
            while self._events:
                event = self._events.popleft()
                self._link.publish(self._root + "events", event)
                if event["kind"] in SEARCH_EVENTS:
                    self._record.append(search_row(event))
                if event["kind"] != "no_change":
                    log.info("%s", event["text"], extra={"loop": self._name, "kind": event["kind"]})
            if self._record and self._record[-1] is not recorded and time.monotonic() > record_due:
                history = {"v": 1, "samples": [], "search": list(self._record)}
                self._link.publish(self._root + "history", history, retain=True)
                recorded, record_due = self._record[-1], time.monotonic() + HEARTBEAT
            if (news := (self._state, self._seq, *self._counts.values())) != shown or time.monotonic() > due:
                self._link.publish(self._root + "status", self._status(), retain=True)
                shown, due = news, time.monotonic() + HEARTBEAT
            await asyncio.sleep(PACE)

    def _send_front(self, update: Update) -> None:
        self._seq += 1
        front = {
            "v": 1,
            "loop": self._name,
            "seq": self._seq,
            "converged": update.converged,
            "changes": self._changes,
            "env": update.env if _is_strict(update.env) else None,  # the objectives may have edited it
            "points": [{"x": x, "f": f} for x, f in zip(update.front.x.tolist(), update.front.f.tolist(), strict=True)],
        }
        self._link.publish(self._root + "front", front, retain=True)
        self._report_look(self._look or update)

    def _report_look(self, look: Update) -> None:
        """Tell of a change, or of a new environment in which the sentries saw none."""
        changed, received = self._changes > self._told_changes, self._counts["received"]
        is_answered = look.env is self._env  # or the sentries have yet to see the newest
        if changed or (is_answered and 0 < self._looked_at < received):
            self._publisher.looked(look.shift, look.threshold, changed=changed)
        if changed:
            self._publisher.responded(self._shares)
        self._look, self._told_changes = None, self._changes
        if is_answered:
            self._looked_at = received

    def _status(self) -> dict[str, Any]:
        return {
            "v": 1,
            "state": self._state[0],
            "reason": self._state[1],
            "algorithm": self._algorithm,
            "changes": self._changes,
            "shares": self._shares,
            "evaluations": self._tracker.evaluations,
            "counts": self._counts,
            "wall": round(time.time(), 1),
        }


def _is_strict(value: Any) -> bool:
    try:
        encode(value)
    except (TypeError, ValueError):
        return False
    return True
