"""One connection to a broker, in MQTT 3.1.1 at QoS 0 and 1, on the running event loop.

It makes one system call for each read or write: each gives up the GIL, which a search on another thread is slow to
give back. asyncio's transports would cost 256 kB for each connection with TLS.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import Callable

from streamopt.live.mqtt import packets
from streamopt.live.mqtt.address import Broker
from streamopt.live.mqtt.packets import Message, field, packet

GULP, LONG_GULP = 1024, 1 << 18  # bytes read in one turn of the event loop, and at most for a long message
BATCH = 1 << 16  # bytes that are gathered for one write
ANSWER_TIME, KEEPALIVE = 5.0, 15  # seconds

_NOT_NOW = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_NUMBER = b"\0\1"  # only one packet at a time waits for its answer


class RejectedError(ConnectionError):
    """The broker has answered a connect with this return code."""

    def __init__(self, code: int) -> None:
        reasons = {1: "it does not speak MQTT 3.1.1", 2: "it does not let a client choose its id", 3: "it is busy"}
        super().__init__(reasons.get(code, f"it refused the connection with code {code}"))
        self.code = code


def dial(broker: Broker) -> socket.socket:
    """Blocks until there is a connection, encrypted if need be."""
    connection = socket.create_connection((broker.host, broker.port), ANSWER_TIME)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if broker.tls_context:
        connection = broker.tls_context.wrap_socket(connection, server_hostname=broker.host)
    connection.setblocking(False)
    return connection


class Client:
    """Speaks over `connection` until `close`. One task at a time may await its methods.

    They raise once the connection is lost. `on_news` is called then, and when there is something to `acknowledge`.
    `rest()` gives the seconds to leave the socket alone after a full gulp.
    """

    def __init__(
        self,
        connection: socket.socket,
        on_message: Callable[[Message], None],
        on_news: Callable[[], None],
        rest: Callable[[], float],
    ) -> None:
        self._socket, self._on_message, self._on_news, self._rest = connection, on_message, on_news, rest
        self._loop, self._splitter = asyncio.get_running_loop(), packets.Splitter()
        self._unsent, self._receipts = bytearray(), bytearray()
        self._answers: dict[int, bytes] = {}
        self._progress = asyncio.Event()
        self._failure: Exception | None = None
        self._blocked = self._silent = self._leaving = False
        self._pinging = self._loop.call_later(KEEPALIVE, self._ping)
        self._listen()

    async def connect(self, broker: Broker, identifier: str, will: Message | None, *, persistent: bool) -> None:
        flags, fields = 0 if persistent else packets.CLEAN, [identifier.encode()]
        if will:
            flags |= packets.WILL | will.qos << 3 | packets.WILL_RETAIN * will.retain
            fields += [will.topic.encode(), will.payload]
        for flag, text in ((packets.USERNAME, broker.username), (packets.PASSWORD, broker.password)):
            if text:
                flags |= flag
                fields.append(text.encode())
        body = field(b"MQTT") + struct.pack("!BBH", 4, flags, KEEPALIVE) + b"".join(map(field, fields))
        if code := int.from_bytes((await self._ask(packet(packets.CONNECT, body), packets.CONNACK))[1:]):
            raise RejectedError(code)

    async def subscribe(self, filters: dict[str, int]) -> bytes:
        """Takes the QoS that is wanted for each filter, and gives what was granted, or `FAILURE`."""
        body = _NUMBER + b"".join(field(topic.encode()) + bytes([qos]) for topic, qos in filters.items())
        return (await self._ask(packet(packets.SUBSCRIBE, body), packets.SUBACK))[2:]

    async def publish(self, message: Message, *, more: bool) -> None:
        """At QoS 1, wait for the broker's receipt. With `more`, one at QoS 0 may wait to leave with the next."""
        if message.qos:
            await self._ask(packets.publishing(message, _NUMBER), packets.PUBACK)
            return
        self._unsent += packets.publishing(message)
        if not more or len(self._unsent) > BATCH:
            await self._flush()

    async def acknowledge(self) -> None:
        """Let the broker forget the messages that have come at QoS 1."""
        self._unsent += self._receipts
        self._receipts.clear()
        await self._flush()

    async def leave(self) -> None:
        """Say goodbye, so that the broker discards the will, and wait for it to hang up, so that it has read all."""
        self._leaving = True
        self._unsent += packet(packets.DISCONNECT)
        with contextlib.suppress(OSError):
            await self._flush()
            socket.socket.shutdown(self._socket, socket.SHUT_WR)  # beneath TLS, which would forget its keys
            await self._until(lambda: False)

    def close(self, failure: Exception | None = None) -> None:
        if self._failure:
            return
        self._failure = failure or ConnectionAbortedError()
        self._pinging.cancel()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        with contextlib.suppress(OSError):  # or the system would go on trying, and deliver when the network is back
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._socket.close()
        self._progress.set()
        self._on_news()

    async def _ask(self, question: bytes, answer: int) -> bytes:
        self._answers.pop(answer, None)
        self._unsent += question
        await self._flush()
        await self._until(lambda: answer in self._answers)
        return self._answers.pop(answer)

    async def _flush(self) -> None:
        if self._unsent and not self._failure:
            self._write()
        if self._failure:
            raise self._failure
        if self._unsent:
            await self._until(lambda: not self._unsent)

    async def _until(self, done: Callable[[], bool]) -> None:
        async with asyncio.timeout(ANSWER_TIME):
            while not done():
                if self._failure:
                    raise self._failure
                self._progress.clear()
                await self._progress.wait()

    def _write(self) -> None:
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except _NOT_NOW:
            pass
        except OSError as error:
            return self.close(error)
        if self._unsent and not self._blocked:
            self._loop.add_writer(self._socket.fileno(), self._write)
        elif self._blocked and not self._unsent:
            self._loop.remove_writer(self._socket.fileno())
            self._progress.set()
        self._blocked = bool(self._unsent)

    def _listen(self) -> None:
        if not self._failure:
            self._loop.add_reader(self._socket.fileno(), self._read)

    def _read(self) -> None:
        try:
            data = self._socket.recv(max(GULP, min(self._splitter.missing, LONG_GULP)))
            if not data:
                raise ConnectionResetError
            if len(data) == GULP and (seconds := self._rest()):
                self._loop.remove_reader(self._socket.fileno())
                self._loop.call_later(seconds, self._listen)
            if isinstance(self._socket, ssl.SSLSocket) and (decoded := self._socket.pending()):
                data += self._socket.recv(decoded)  # the system would not tell of these
            self._silent = False
            for first, body in self._splitter.feed(data):
                self._take(first, body)
        except _NOT_NOW:
            pass
        except (OSError, ValueError) as error:
            self.close(error)

    def _take(self, first: int, body: bytes) -> None:
        if first & 0xF0 != packets.PUBLISH:
            self._answers[first] = body
            self._progress.set()
        elif not self._leaving:
            message, number = packets.published(first, body)
            self._on_message(message)
            if message.qos:
                self._receipts += packet(packets.PUBACK, number)
                self._on_news()

    def _ping(self) -> None:
        if self._silent:
            return self.close(TimeoutError())
        self._silent, self._pinging = True, self._loop.call_later(KEEPALIVE, self._ping)
        self._unsent += packet(packets.PINGREQ)
        self._write()
