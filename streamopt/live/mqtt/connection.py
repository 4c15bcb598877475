"""A connection to an MQTT broker that mends itself. Only this module and `client` know the client library."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
import struct
import time
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import aiomqtt

from streamopt.errors import InputError
from streamopt.live.mqtt.address import Broker
from streamopt.live.mqtt.client import Client
from streamopt.live.mqtt.encoding import encode

__all__ = ["Broker", "Link", "admitted"]

log = logging.getLogger(__name__)
_client_log = log.getChild("client")
_client_log.setLevel(logging.CRITICAL)  # it repeats, at every attempt, what `Link` says once

Payload = dict[str, Any] | list[Any] | str

QUEUE_LENGTH = 1000
FIRST_RETRY, LAST_RETRY = 0.1, 4.0  # seconds
STEADY = 10.0  # seconds that a connection must last, for the retries to start again from the first
ANSWER_TIME = 5.0
FLUSH_TIME = 2.0
KEEPALIVE = 15
_NOT_LET_IN = (134, 135)  # reason codes: bad user name or password, and not authorised

_troubles: dict[Broker, str] = {}  # what was last logged, so that many links to one broker say it once


class _Outgoing(NamedTuple):
    topic: str
    payload: str
    qos: int
    retain: bool
    perishable: bool = False


def _encode(payload: Payload) -> str:
    return payload if isinstance(payload, str) else encode(payload)


class Link:
    """A connection kept up in the background for the length of an `async with`.

    `on_message(topic, payload, retained)` runs on the event loop, for topics that match `subscriptions`.
    `connected` is set while the link is up and subscribed, and `refusal` says why it is not, if the cause is the
    credentials or a certificate. `will`, a topic and a payload, is retained by the broker when the link ends,
    whether the process dies or leaves in good order.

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
        self._broker, self._subscriptions, self._on_message = broker, list(subscriptions), on_message
        self._exact, self._bulk, self._persistent = set(subscriptions), bulk, persistent
        self._connected_at = math.inf
        # Under one name, a new connection ends a half-dead one, whose will would otherwise come after our status.
        self._identifier = identifier or f"streamopt{secrets.token_hex(7)}"
        self._queue: deque[_Outgoing] = deque(maxlen=QUEUE_LENGTH)
        self._retained: dict[str, _Outgoing] = {}
        self._wake = asyncio.Event()
        self._closing = self._hung_up = False

    @property
    def _will(self) -> _Outgoing | None:
        return _Outgoing(self.will[0], _encode(self.will[1]), 1, True) if self.will else None

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._closing = True
        if self._will:
            self._queue.append(self._will)  # a broker discards the will of a client that says goodbye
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
        message = _Outgoing(topic, _encode(payload), qos, retain, perishable)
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
            except* Exception as failure:
                if self.connected.is_set() and time.monotonic() - self._connected_at > STEADY:
                    pause = FIRST_RETRY
                self.refusal = _refusal(self._broker, error := failure.exceptions[0])
                if not self.refusal or pause > 2 * FIRST_RETRY:  # by then `admitted` has had its say
                    self._report(error)
            finally:
                self.connected.clear()
                lasting = (message for message in self._queue if not (message.perishable or message.retain))
                self._queue = deque(lasting, QUEUE_LENGTH)
            if not self._closing:
                await asyncio.sleep(pause)
                pause = min(2 * pause, LAST_RETRY)

    def _report(self, error: BaseException) -> None:
        trouble = self.refusal or f"No connection to {self._broker} ({_cause(self._broker, error)})."
        if self._broker not in _troubles or (self.refusal and _troubles[self._broker] != trouble):
            _troubles[self._broker] = trouble
            log.warning("%s Trying again until it works.", trouble, extra={"kind": "broker"})

    async def _converse(self, permit: contextlib.AsyncExitStack) -> None:
        if self._hung_up:
            return
        client = self._client()
        try:
            async with client, asyncio.TaskGroup() as tasks:
                watching = tasks.create_task(_until_lost(client))
                await self._subscribe(client)
                self.refusal = None
                if _troubles.pop(self._broker, None):
                    log.warning("Connected to %s.", self._broker, extra={"kind": "broker"})
                self._queue.extend(self._retained.values())
                self.connections, self._connected_at = self.connections + 1, time.monotonic()
                self.connected.set()
                try:
                    await permit.aclose()
                    await self._send(client)
                except BaseException:
                    _forget_unsent(client)
                    raise
                watching.cancel()
        finally:
            # aiomqtt leaves the socket open when a broker does not answer, and a late answer would revive it.
            if left_open := client._client.socket():
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(left_open, socket.SHUT_RDWR)  # type: ignore[arg-type]

    def _client(self) -> Client:
        deliver = self._deliver

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read. A real queue fills faster than `client.messages` drains it."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(item)

        return Client(
            self._broker.host,
            self._broker.port,
            identifier=self._identifier,
            clean_session=not self._persistent,
            username=self._broker.username,
            password=self._broker.password,
            tls_context=self._broker.tls_context,
            will=aiomqtt.Will(*self._will[:4]) if self._will else None,
            keepalive=KEEPALIVE,
            timeout=ANSWER_TIME,
            rest=self._rest,
            queue_type=Direct,
            logger=_client_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if self._subscriptions:
            answers = await client.subscribe([(topic, int(topic not in self._bulk)) for topic in self._subscriptions])
            for topic, answer in zip(self._subscriptions, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    log.warning("%s does not let us read %r. Check its access rules.", self._broker, topic)

    def _deliver(self, message: aiomqtt.Message) -> None:
        # amqtt hands a new client the retained messages of other clients' subscriptions too.
        topic = message.topic
        if topic.value in self._exact or any(map(topic.matches, self._subscriptions)):
            try:
                self._on_message(topic.value, message.payload, message.retain)
            except Exception:
                log.exception("Handling a message on %r failed.", topic.value)

    async def _send(self, client: Client) -> None:
        while (self._queue or not self._closing) and not self._hung_up:
            if not self._queue:
                self._wake.clear()
                await self._wake.wait()
                continue
            message = self._queue[0]
            await client.post(*message[:4])
            if self._queue and self._queue[0] is message:  # an overflow may have dropped it meanwhile
                self._queue.popleft()


async def admitted(broker: Broker) -> None:
    """Wait until the broker lets us in. Raises InputError if the credentials or a certificate are at fault."""
    async with Link(broker, [], lambda *_: None) as link:
        while not link.connected.is_set():
            if link.refusal:
                raise InputError(link.refusal)
            await asyncio.sleep(FIRST_RETRY / 2)


def _forget_unsent(client: aiomqtt.Client) -> None:
    """Or the system would go on trying after we have closed, and deliver when the network is back."""
    if isinstance(connection := client._client.socket(), socket.socket):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


async def _until_lost(client: aiomqtt.Client) -> None:
    async for _ in client.messages:
        pass


def _refusal(broker: Broker, error: BaseException) -> str | None:
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _NOT_LET_IN:
        who = f"the user {broker.username!r}" if broker.username else "a client without a user name"
        return f"{broker} refused {who}. Check --username, and STREAMOPT_PASSWORD or --password-file."
    if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
        return (
            f"The certificate of {broker} is not trusted: {cause.verify_message.rstrip('.')}. "
            "Give its authority with --ca-file, and use the host name that it was issued for."
        )
    return None


def _cause(broker: Broker, error: BaseException) -> str:
    if isinstance(error.__context__, ConnectionRefusedError | socket.gaierror):
        return str(error.__context__.strerror)
    if type(error) is aiomqtt.MqttError and "timed out" in str(error):
        doubt = "a client certificate (--cert-file), or mqtt://" if broker.tls else "mqtts://"
        return f"it does not answer; if it is up, it may need {doubt}"
    return str(error)
