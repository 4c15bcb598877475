"""aiomqtt's client, with fewer system calls for each message.

Each call gives up the GIL, which a search on another thread is slow to give back. As they come, paho makes three to
read a short message, and aiomqtt about eight to write one.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import aiomqtt

GULP = 1024  # bytes read in one turn of the event loop, unless a long message needs more
DRAIN_PAUSE = 0.005  # seconds


class Client(aiomqtt.Client):
    """For one connection only. `rest()` gives the seconds to leave the socket alone after a full gulp."""

    def __init__(self, *arguments: Any, rest: Callable[[], float], **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Once a link has let go, nobody asks why the connection ended, and asyncio would print the reason.
        self._disconnected.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        self._rest = rest
        self._unread = b""
        self._may_receive = self._writing = False
        paho: Any = self._client
        self._receive, self._read_packet = paho._sock_recv, paho.loop_read
        paho._sock_recv, paho.loop_read = self._take, self._read

    async def post(self, topic: str, payload: str, qos: int, retain: bool) -> None:
        """As `publish`, but at QoS 0 it writes at once and waits only if the socket is full."""
        if qos:
            return await self.publish(topic, payload, qos, retain)
        paho, self._writing = self._client, True
        try:
            failure = paho.publish(topic, payload, qos, retain).rc or paho.loop_write()
        finally:
            self._writing = False
        if failure:
            raise aiomqtt.MqttCodeError(failure, "Could not publish message")
        if paho.want_write():
            self._on_socket_register_write(paho, None, paho.socket())
            await self._wait_for(self._drain(), timeout=None)

    async def _drain(self) -> None:
        while self._client.want_write():
            await asyncio.sleep(DRAIN_PAUSE)

    def _read(self) -> int:
        self._may_receive = True
        while not (failure := int(self._read_packet())) and self._unread:
            pass
        return failure

    def _take(self, size: int) -> bytes:
        if not self._unread:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive, self._unread = False, self._receive(max(size, GULP))
            if len(self._unread) == GULP and (seconds := self._rest()):
                self._pause(seconds)
        taken, self._unread = self._unread[:size], self._unread[size:]
        return taken

    def _pause(self, seconds: float) -> None:
        connection: Any = self._client.socket()

        def on_readable() -> None:  # as aiomqtt's own, which is out of reach
            try:
                while not self._read() and getattr(connection, "pending", int)():  # TLS keeps decoded bytes
                    pass
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def resume() -> None:
            if connection.fileno() >= 0:  # or it has been closed meanwhile
                self._loop.add_reader(connection.fileno(), on_readable)

        if self._loop.remove_reader(connection.fileno()):
            self._loop.call_later(seconds, resume)

    def _on_socket_register_write(self, *arguments: Any) -> None:
        if not self._writing:
            super()._on_socket_register_write(*arguments)

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        # aiomqtt 2.5 raises this from a callback when a connect that was cancelled is then closed.
        with contextlib.suppress(asyncio.CancelledError):
            super()._on_disconnect(*arguments, **options)

    def _on_socket_close(self, *arguments: Any) -> None:
        if not self._loop.is_closed():  # a connect that was cancelled is closed by the garbage collector
            super()._on_socket_close(*arguments)
