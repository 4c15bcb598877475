"""A connection to an MQTT broker that mends itself. `client` speaks the protocol, and `access` asks what is allowed."""

import asyncio
import contextlib
import logging
import math
import secrets
import ssl
import time
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

from streamopt.errors import InputError
from streamopt.live.mqtt.address import Broker
from streamopt.live.mqtt.client import ANSWER_TIME, Client, RejectedError, dial
from streamopt.live.mqtt.encoding import encode
from streamopt.live.mqtt.packets import FAILURE, Message, pattern

__all__ = ["ANSWER_TIME", "Broker", "Link", "admitted"]

log = logging.getLogger(__name__)

Payload = dict[str, Any] | list[Any] | str

QUEUE_LENGTH = 1000
FIRST_RETRY, LAST_RETRY = 0.1, 4.0  # seconds
STEADY = 10.0  # seconds that a connection must last, for the retries to start again from the first
FLUSH_TIME = 2.0
_NOT_LET_IN = (4, 5)  # return codes: bad user name or password, and not authorised
_HUNG_UP = ConnectionResetError, BrokenPipeError, ssl.SSLError

_troubles: dict[Broker, str] = {}  # what was last logged, so that many links to one broker say it once


class _Outgoing(NamedTuple):
    message: Message
    perishable: bool = False


def _encode(payload: Payload) -> bytes:
    return (payload if isinstance(payload, str) else encode(payload)).encode()


class Link:
    """A connection kept up in the background for the length of an `async with`.

    `on_message(topic, payload, retained)` runs on the event loop, for topics that match `subscriptions`.
    `connected` is set while the link is up and subscribed, and `refusal` says why it is not, if the cause is the
    credentials or a certificate. `will`, a topic and a payload, is retained by the broker when the link ends,
    whether the process dies or leaves in good order. A message of more than `packets.LONGEST` bytes arrives cut short.

    A broker keeps one connection for each `identifier`. Each connect waits to enter `permit()`, and leaves it once
    subscribed. `connections` counts the connects that have succeeded. In a flood, reading pauses for `rest()`
    seconds after each kilobyte. The subscriptions in `bulk` are made at QoS 0, since a broker's queue for QoS 1 is
    short, and a flood in it would crowd out the other topics. With `persistent`, the broker keeps the subscriptions
    while nobody is connected under this identifier, and what came at QoS 1 meanwhile follows the next connect.
    """

    def __init__(
        self,
        broker: Broker,
        subscriptions: list[str],
        on_message: Callable[[str, bytes, bool], None],
        *,
        will: tuple[str, dict[str, Any]] | None = None,
        identifier: str | None = None,
        permit: Callable[[], contextlib.AbstractAsyncContextManager[None]] = contextlib.nullcontext,
        rest: Callable[[], float] = lambda: 0.0,
        bulk: Collection[str] = (),
        persistent: bool = False,
    ) -> None:
        self.connected = asyncio.Event()
        self.connections = 0
        self.will, self._permit, self._rest = will, permit, rest
        self.refusal: str | None = None
        self._broker, self._on_message, self._persistent = broker, on_message, persistent
        self._subscriptions = {topic: int(topic not in bulk) for topic in subscriptions}
        self._patterns = [each for each in map(pattern, subscriptions) if each]
        self._connected_at = math.inf
        # Under one name, a new connection ends a half-dead one, whose will would otherwise come after our status.
        self._identifier = identifier or f"streamopt{secrets.token_hex(7)}"
        self._queue: deque[_Outgoing] = deque(maxlen=QUEUE_LENGTH)
        self._retained: dict[str, _Outgoing] = {}
        self._wake = asyncio.Event()
        self._closing = self._hung_up = False

    @property
    def _will(self) -> Message | None:
        return Message(self.will[0], _encode(self.will[1]), 1, True) if self.will else None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closing = True
        if self._will:
            self._queue.append(_Outgoing(self._will))  # a broker discards the will of a client that says goodbye
        self._wake.set()
        try:
            if self.connected.is_set():
                await asyncio.wait([self._task], timeout=FLUSH_TIME)
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    def publish(
        self, topic: str, payload: Payload, *, qos: int = 0, retain: bool = False, perishable: bool = False
    ) -> None:
        """Queue a message and return at once. Messages leave in order; a full queue drops its oldest.

        A dict or a list goes as strict JSON: NaN and infinity raise ValueError. The last retained payload of
        each topic is sent after every connect, since the broker may have lost it. A `perishable` message leaves
        on the present connection or never.
        """
        message = _Outgoing(Message(topic, _encode(payload), qos, retain), perishable)
        if retain and not perishable:
            self._retained[topic] = message
        if self.connected.is_set() or not (retain or perishable):
            self._queue.append(message)
            self._wake.set()

    def discard(self) -> None:
        """Forget all that has not left, and all that would be sent again after a connect."""
        self._queue.clear()
        self._retained.clear()

    def hang_up(self) -> None:
        """End the connection at once, with no will, and wait for the next permit."""
        self._hung_up, self.will = True, None
        self.connected.clear()
        self._wake.set()

    async def _stay_connected(self) -> None:
        pause = FIRST_RETRY
        while not self._closing:
            try:
                async with contextlib.AsyncExitStack() as permit:
                    self._hung_up = False
                    await permit.enter_async_context(self._permit())
                    await self._converse(permit)
            except Exception as error:
                if steady := self.connected.is_set() and time.monotonic() - self._connected_at > STEADY:
                    pause = FIRST_RETRY
                self.refusal = _refusal(self._broker, error)
                if not self.refusal or pause > 2 * FIRST_RETRY:  # by then `admitted` has had its say
                    self._report(self.refusal or f"No connection to {self._broker} ({self._cause(error, steady)}).")
            finally:
                self.connected.clear()
                lasting = (each for each in self._queue if not (each.perishable or each.message.retain))
                self._queue = deque(lasting, QUEUE_LENGTH)
            if not self._closing:
                await asyncio.sleep(pause)
                pause = min(2 * pause, LAST_RETRY)

    def _cause(self, error: Exception, steady: bool) -> str:
        silent, hung_up = isinstance(error, TimeoutError), isinstance(error, _HUNG_UP)
        if not (silent or hung_up):
            return getattr(error, "strerror", None) or str(error)
        cause = "it does not answer" if silent else "it hung up"
        if not self.connections:
            doubt = "a client certificate (--cert-file), or mqtt://" if self._broker.tls else "mqtts://"
            return f"{cause}; if it is up, it may need {doubt}{', retained messages or QoS 1' * bool(self.will)}"
        if hung_up and not steady:
            return f"{cause}; if that goes on, check that it allows retained messages, QoS 1 and packets of 1 MB"
        return cause

    def _report(self, trouble: str) -> None:
        if self._broker not in _troubles or (self.refusal and _troubles[self._broker] != trouble):
            _troubles[self._broker] = trouble
            log.warning("%s Trying again until it works.", trouble, extra={"kind": "broker"})

    async def _converse(self, permit: contextlib.AsyncExitStack) -> None:
        connection = await asyncio.to_thread(dial, self._broker)
        with contextlib.closing(Client(connection, self._deliver, self._wake.set, self._rest)) as client:
            if self._hung_up:  # the connect would cut off whoever has the identifier now
                return
            await client.connect(self._broker, self._identifier, self._will, persistent=self._persistent)
            granted = await client.subscribe(self._subscriptions) if self._subscriptions else b""
            for topic, qos in zip(self._subscriptions, granted, strict=False):
                if qos == FAILURE:
                    log.warning("%s does not let us read %r. Check its access rules.", self._broker, topic)
            self.refusal = None
            if _troubles.pop(self._broker, None):
                log.warning("Connected to %s.", self._broker, extra={"kind": "broker"})
            self._queue.extend(self._retained.values())
            self.connections, self._connected_at = self.connections + 1, time.monotonic()
            self.connected.set()
            await permit.aclose()
            await self._send(client)
            await client.leave()

    def _deliver(self, message: Message) -> None:
        topic = message.topic  # a persistent session may still have the subscriptions of an earlier run
        if topic in self._subscriptions or any(each.fullmatch(topic) for each in self._patterns):
            try:
                self._on_message(topic, message.payload, message.retain)
            except Exception:
                log.exception("Handling a message on %r failed.", topic)

    async def _send(self, client: Client) -> None:
        """What was published in answer to a message leaves before its receipt, so a kill cannot lose both."""
        while not self._hung_up:
            if self._queue:
                first = self._queue[0]
                await client.publish(first.message, more=len(self._queue) > 1)
                if self._queue and self._queue[0] is first:  # an overflow may have dropped it meanwhile
                    self._queue.popleft()
                continue
            self._wake.clear()
            await client.acknowledge()
            if self._closing and not self._queue:
                return
            await self._wake.wait()


async def admitted(broker: Broker) -> None:
    """Wait until the broker lets us in. Raises InputError if the credentials or a certificate are at fault."""
    async with Link(broker, [], lambda *_: None) as link:
        while not link.connected.is_set():
            if link.refusal:
                raise InputError(link.refusal)
            await asyncio.sleep(FIRST_RETRY / 10)


def _refusal(broker: Broker, error: Exception) -> str | None:
    if isinstance(error, RejectedError) and error.code in _NOT_LET_IN:
        who = f"the user {broker.username!r}" if broker.username else "a client without a user name"
        return f"{broker} refused {who}. Check --username, and STREAMOPT_PASSWORD or --password-file."
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"The certificate of {broker} is not trusted: {error.verify_message.rstrip('.')}. "
            "Give its authority with --ca-file, and use the host name that it was issued for."
        )
    return None
