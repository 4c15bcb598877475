"""A broker inside the process, for demos and trials. Deployments use Mosquitto or the like.

It speaks MQTT 3.1.1 to anyone, and delivers at QoS 0 or 1. It has no tasks, so there is nothing for a stop to wait for.
"""

import asyncio
import re
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from streamopt.errors import InputError
from streamopt.live.mqtt import packets
from streamopt.live.mqtt.address import Broker
from streamopt.live.mqtt.packets import Message, packet, take_field

LOOPBACK = "127.0.0.1"
KEPT = 1000  # messages at QoS 1 that are kept until a client acknowledges them, as in Mosquitto
BACKLOG = 16_000_000  # bytes that may wait for a slow client, before those that are not kept are dropped
CONNECT_TIME = 10.0  # seconds


@dataclass(eq=False)
class _Session:
    identifier: str
    persistent: bool
    connection: "_Connection | None" = None
    filters: set[str] = field(default_factory=set)
    kept: dict[bytes, Message] = field(default_factory=dict)  # by packet number
    unreleased: set[bytes] = field(default_factory=set)  # the numbers of what it has sent at QoS 2
    count: int = 0

    def send(self, message: Message) -> None:
        number = b""
        while message.qos and (not number or number in self.kept):
            self.count = self.count % 0xFFFF + 1
            number = self.count.to_bytes(2)
        if keep := message.qos and len(self.kept) < KEPT:
            self.kept[number] = message
        if self.connection and (keep or self.connection.transport.get_write_buffer_size() < BACKLOG):
            self.connection.write(packets.publishing(message, number))


class _Exchange:
    """All that outlasts a connection."""

    def __init__(self) -> None:
        self.connections: set[_Connection] = set()
        self.sessions: dict[str, _Session] = {}
        self._retained: dict[str, Message] = {}
        self._readers: dict[str, dict[_Session, int]] = {}  # by filter, with their QoS
        self._wild: dict[str, re.Pattern[str]] = {}

    def publish(self, message: Message) -> None:
        topic, payload, qos, retain = message
        if retain and payload:
            self._retained[topic] = message
        elif retain:
            self._retained.pop(topic, None)
        readers = dict(self._readers.get(topic, {}))
        for name, pattern in self._wild.items():
            if pattern.fullmatch(topic):
                readers |= {reader: max(most, readers.get(reader, 0)) for reader, most in self._readers[name].items()}
        for reader, most in readers.items():
            reader.send(Message(topic, payload, min(qos, most), False))

    def subscribe(self, session: _Session, name: str, qos: int) -> None:
        session.filters.add(name)
        self._readers.setdefault(name, {})[session] = qos
        if pattern := packets.pattern(name):
            self._wild[name] = pattern
        for topic in filter(pattern.fullmatch, self._retained) if pattern else self._retained.keys() & {name}:
            session.send((message := self._retained[topic])._replace(qos=min(qos, message.qos)))

    def unsubscribe(self, session: _Session, names: set[str]) -> None:
        for name in session.filters & names:
            session.filters.remove(name)
            del self._readers[name][session]
            if not self._readers[name]:
                del self._readers[name]
                self._wild.pop(name, None)

    def forget(self, identifier: str) -> None:
        if session := self.sessions.pop(identifier, None):
            self.unsubscribe(session, session.filters)


class _Connection(asyncio.Protocol):
    def __init__(self, exchange: _Exchange) -> None:
        self._exchange, self._loop, self._splitter = exchange, asyncio.get_running_loop(), packets.Splitter()
        self._session: _Session | None = None
        self._will: Message | None = None
        self._patience, self._heard_at = CONNECT_TIME, self._loop.time()

    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._exchange.connections.add(self)
        self._timer = self._loop.call_later(self._patience, self._check_silence)

    def connection_lost(self, _error: Exception | None) -> None:
        self.end()

    def data_received(self, data: bytes) -> None:
        self._heard_at = self._loop.time()
        try:
            for first, body in self._splitter.feed(data):
                if self not in self._exchange.connections:
                    break
                if self._session:
                    self._take(self._session, first, body)
                else:
                    self._admit(first, body)
        except (ValueError, IndexError):  # MQTT's one answer to a malformed packet
            self.end()

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def end(self) -> None:
        self._exchange.connections.discard(self)
        self._timer.cancel()
        self.transport.abort()
        session, self._session = self._session, None
        if session:
            session.connection = None
            if not session.persistent:
                self._exchange.forget(session.identifier)
            if self._will:
                self._exchange.publish(self._will)

    def _check_silence(self) -> None:
        if (left := self._heard_at + self._patience - self._loop.time()) > 0:
            self._timer = self._loop.call_later(left, self._check_silence)
        else:
            self.end()

    def _admit(self, first: int, body: bytes) -> None:
        protocol, body = take_field(body)
        if first != packets.CONNECT or (protocol, body[0]) not in ((b"MQTT", 4), (b"MQIsdp", 3)):
            self.write(packet(packets.CONNACK, b"\0\1"))
            return self.end()
        flags, keepalive = body[1], int.from_bytes(body[2:4])
        name, body = take_field(body[4:])
        if flags & packets.WILL:
            topic, body = take_field(body)
            will = Message(topic.decode(), take_field(body)[0], flags >> 3 & 3, bool(flags & packets.WILL_RETAIN))
            self._will = _checked(will)
        identifier, sessions = name.decode() or secrets.token_hex(12), self._exchange.sessions
        if (old := sessions.get(identifier)) and old.connection:
            old.connection.end()  # so that its will comes before anything of ours
        if flags & packets.CLEAN:
            self._exchange.forget(identifier)
        self.write(packet(packets.CONNACK, bytes([identifier in sessions, 0])))
        self._session = session = sessions.setdefault(identifier, _Session(identifier, not flags & packets.CLEAN))
        session.connection = self
        for number, message in session.kept.items():
            self.write(packets.publishing(message, number))
        self._timer.cancel()
        if keepalive:
            self._patience = 1.5 * keepalive
            self._check_silence()

    def _take(self, session: _Session, first: int, body: bytes) -> None:
        number = body[:2]
        match packets.PUBLISH if first & 0xF0 == packets.PUBLISH else first:
            case packets.PUBLISH:
                message, number = packets.published(first, body)
                if number not in session.unreleased:
                    self._exchange.publish(_checked(message))
                if message.qos == 1:
                    self.write(packet(packets.PUBACK, number))
                elif message.qos == 2:
                    session.unreleased.add(number)
                    self.write(packet(packets.PUBREC, number))
            case packets.PUBACK:
                session.kept.pop(number, None)
            case packets.PUBREL:
                session.unreleased.discard(number)
                self.write(packet(packets.PUBCOMP, number))
            case packets.SUBSCRIBE:
                filters = _filters(body[2:], with_qos=True)
                self.write(packet(packets.SUBACK, number + bytes(qos for _, qos in filters)))
                for name, qos in filters:
                    self._exchange.subscribe(session, name, qos)
            case packets.UNSUBSCRIBE:
                self._exchange.unsubscribe(session, {name for name, _ in _filters(body[2:], with_qos=False)})
                self.write(packet(packets.UNSUBACK, number))
            case packets.PINGREQ:
                self.write(packet(packets.PINGRESP))
            case packets.DISCONNECT:
                self._will = None
                self.end()
            case _:
                self.end()


def _checked(message: Message) -> Message:
    if not re.fullmatch(r"[^+#\0]+", message.topic) or message.qos > 2:
        raise ValueError("not a topic, or not a QoS")
    return message


def _filters(body: bytes, *, with_qos: bool) -> list[tuple[str, int]]:
    filters = []
    while body:
        name, body = take_field(body)
        if not packets.is_filter(name.decode()):
            raise ValueError("not a filter")
        filters.append((name.decode(), min(1, body[0]) if with_qos else 0))
        body = body[with_qos:]
    return filters


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} on {LOOPBACK} is taken or not allowed: choose another.") from error


def claim_port(port: int = 0) -> int:
    """Return `port` if it is free on loopback, or any free port for 0."""
    with _listening(port) as probe:
        return int(probe.getsockname()[1])


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[Broker]:
    """Serve on loopback, on the running event loop. Port 0 picks a free one."""
    loop, exchange, listener = asyncio.get_running_loop(), _Exchange(), _listening(port)
    server = await loop.create_server(lambda: _Connection(exchange), sock=listener, backlog=socket.SOMAXCONN)
    try:
        yield Broker(LOOPBACK, listener.getsockname()[1])
    finally:
        server.close()
        for connection in list(exchange.connections):
            connection.end()
