"""Which of the services on a broker serves a loop. docs/deploy.md gives the protocol and its limits.

Three things keep a second service from sending gains. The broker puts bids in one order, so all agree on the winner.
The winner may send only while it hears its own renewals. And it sends under a client id made from the loop's name,
so the broker itself cuts off a former owner that was frozen with a message in hand. No two clocks are compared.
"""

import asyncio
import contextlib
import hashlib
import json
import logging
import math
import os
import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.mqtt.encoding import encode
from streamopt.live.service.handover import UNREADABLE

log = logging.getLogger(__name__)

OFFLINE = {"v": 1, "state": "offline", "reason": "The tuner is not running."}

# All in seconds, each on its own service's clock.
RENEWAL, LEASE, EXPIRY = 4.0, 12.0, 15.0
GRACE = 2.0  # that a standby leaves to an owner whose connection has dropped, to come back
ECHO_TIME = 5.0


class Note(BaseModel):
    """A message on `claim`. `stamp` is the sender's own clock, and `handover` what a successor should know."""

    v: Literal[1] = 1
    act: Literal["ask", "bid", "keep"]
    service: str = Field(max_length=300)
    term: int = Field(ge=0)
    stamp: float
    handover: dict[str, Any] | None = None


class Claim:
    """One service's side of the contest for one loop, whose own connection is `link`.

    `on_loss` is called whenever another service is found to have the loop. `handover` is the latest that was heard
    or shared, and `rival` the last word of the service that has the loop, if that is another.
    """

    def __init__(self, loop: str, broker: Broker, on_loss: Callable[[], None]) -> None:
        self.topic, self._status = f"streamopt/{loop}/claim", f"streamopt/{loop}/status"
        self.identifier = f"streamopt{hashlib.sha256(loop.encode()).hexdigest()[:14]}"  # any broker takes 23 letters
        self.link: Link
        self.handover: dict[str, Any] | None = None
        self.rival: Note | None = None
        self.standing_by = False
        self._loop, self._broker, self._on_loss = loop, broker, on_loss
        self._service = f"{socket.gethostname()[:255]}:{os.getpid()}:{secrets.token_hex(6)}"
        self._term = self._highest = 0  # ours while we have the loop, and the highest heard
        self._gone: tuple[object, object] | None = None  # the service and term in the last will
        self._gone_at = self._heard_at = self._renewed_at = self._echoed = -math.inf
        self._answered = self._lapsed = False
        self._news = asyncio.Event()
        self._reached = asyncio.Event()  # the lobby's `connected`

    @property
    def connected(self) -> bool:
        return self.link.connected.is_set() or self._reached.is_set()

    @property
    def valid(self) -> bool:
        """Whether gains and probes may leave now."""
        return bool(self._term) and self.link.connected.is_set() and time.monotonic() < self._echoed + LEASE

    @property
    def caught_up(self) -> bool:
        """Whether all has come that the broker kept while nobody served the loop. The first renewal is behind it."""
        return self._echoed > -math.inf

    async def until_valid(self) -> None:
        while not self.valid:
            self._news.clear()
            await self._news.wait()

    @contextlib.asynccontextmanager
    async def won(self, on_command: Callable[[bytes], None]) -> AsyncIterator[None]:
        """Wait for the loop on a connection that has no will. Commands are heard there until the block ends."""
        command = f"streamopt/{self._loop}/command"

        def hear(topic: str, payload: bytes, retained: bool) -> None:
            if topic == self.topic:
                self.hear(payload, retained)
            elif topic == self._status:
                self._hear_will(payload)
            elif not retained:
                on_command(payload)

        self._term, self._echoed = 0, -math.inf
        async with Link(self._broker, [self.topic, self._status, command], hear) as lobby:
            self._reached = lobby.connected
            await self._contend(lobby)
            if self.standing_by:
                self._tell(logging.WARNING, "takeover", "Taking over: the service that had this loop is gone.")
            self.link.will = self._status, OFFLINE | {"service": self._service, "term": self._term}
            self._renewed_at = math.inf  # the first renewal follows the connect
            yield
            self.standing_by = False
            self._renew()

    def share(self, handover: dict[str, Any]) -> None:
        self.handover = handover
        self._renew()

    def tick(self, now: float) -> None:
        if now - self._renewed_at >= RENEWAL and self._term and self.link.connected.is_set():
            if not (self.valid or self._lapsed):
                self._lapsed = True
                self._tell(logging.WARNING, "claim_lapsed", "Pausing until the broker confirms that this loop is ours.")
            self._renew()

    def hear(self, payload: bytes, retained: bool) -> None:
        try:
            note = Note.model_validate_json(payload)
        except ValidationError:
            return
        if note.service != self._service:
            self._hear_other(note)
        elif not retained:
            self._hear_own(note)
        self._highest = max(self._highest, note.term)
        self._news.set()

    def _hear_own(self, note: Note) -> None:
        if note.act != "keep":
            self._answered = True
        if note.act == "bid" and note.term > self._highest:  # the first bid of a term wins it
            self._term, self.rival = note.term, None
        elif note.act == "keep" and note.term == self._term:
            self._echoed, self._lapsed = note.stamp, False

    def _hear_other(self, note: Note) -> None:
        try:
            encode(note.handover)
        except ValueError:  # it goes into our own bid
            note.handover = UNREADABLE
        leader = self._term or (self.rival.term if self.rival else 0)
        # Terms start again when a broker forgets, so only an owner may ignore a renewal in a lower one.
        if note.term > leader or (note.act == "keep" and (note.term == leader or not self._term)):
            if self._term:
                self._term = 0
                self.link.hang_up()
            self.rival, self._heard_at, self.handover = note, time.monotonic(), note.handover or self.handover
            self._on_loss()
        else:
            self._renew()  # which answers an ask, and replaces a lost bid as the retained message

    def _hear_will(self, payload: bytes) -> None:
        with contextlib.suppress(ValueError, RecursionError):
            match json.loads(payload):
                case {"state": "offline", "service": service, "term": term}:
                    self._gone, self._gone_at = (service, term), time.monotonic()
                    self._news.set()

    async def _contend(self, lobby: Link) -> None:
        connection = unanswered = 0
        while not self._term:
            await lobby.connected.wait()
            # Once the ask is back, so is all that the broker held for us, even if we were frozen.
            if not await self._say(lobby, "ask", 0):
                unanswered = unanswered + 1 if lobby.connected.is_set() else 0
                if unanswered == 1:
                    self._tell_of_access()
                continue
            if connection != lobby.connections:  # an owner's silence counts only while we could have heard it
                connection, self._heard_at = lobby.connections, time.monotonic()
            if self._vacant_in <= 0:
                await self._say(lobby, "bid", self._highest + 1)
            else:
                await self._stand_by()

    async def _say(self, lobby: Link, act: str, term: int) -> bool:
        """Whether the broker sent it back."""
        self._answered = False
        lobby.publish(self.topic, self._note(act, term), retain=act == "bid", perishable=True)
        return await self._wait(lambda: self._answered, ECHO_TIME)

    async def _stand_by(self) -> None:
        # After a quick restart, the will of our own last run may be a moment behind.
        if not self.standing_by and not await self._wait(lambda: self._vacant_in <= 0, GRACE / 2) and self.rival:
            self.standing_by = True
            text = (
                f"Standing by: another service ({self.rival.service}) has this loop, so this one publishes nothing "
                f"for it. It takes over if that one stops, or is silent for {EXPIRY:g} s."
            )
            self._tell(logging.WARNING, "standby", text)
        while self._vacant_in > 0 and not self._term:
            await self._wait(lambda: self._vacant_in <= GRACE, self._vacant_in)
            await asyncio.sleep(min(self._vacant_in, GRACE / 10))

    @property
    def _vacant_in(self) -> float:
        if self.rival is None:
            return 0.0
        if self._gone == (self.rival.service, self.rival.term):
            return self._gone_at + GRACE * self.standing_by - time.monotonic()
        return self._heard_at + EXPIRY - time.monotonic()

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._news.clear()
                    await self._news.wait()
        return condition()

    def _renew(self) -> None:
        if self._term and self.link.connected.is_set():
            self._renewed_at = time.monotonic()
            qos = 0 if self.caught_up else 1  # at QoS 0 it could overtake the commands that the broker has kept
            self.link.publish(self.topic, self._note("keep", self._term), qos=qos, retain=True, perishable=True)

    def _note(self, act: str, term: int) -> dict[str, Any]:
        note = {"v": 1, "act": act, "service": self._service, "term": term, "stamp": time.monotonic()}
        return note if act == "ask" else note | {"handover": self.handover}

    def _tell_of_access(self) -> None:
        text = (
            f"Not serving this loop: {self._broker} does not send back what is published on {self.topic}. "
            "Its access rules must have `topic readwrite streamopt/+/claim`. Trying again until it works."
        )
        self._tell(logging.ERROR, "claim_refused", text)

    def _tell(self, level: int, kind: str, text: str) -> None:
        log.log(level, "%s", text, extra={"loop": self._loop, "kind": kind})
