"""A broker inside the process, for demos and trials. Deployments use Mosquitto or the like."""

import asyncio
import logging
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import amqtt.broker
from amqtt.adapters import ReaderAdapter, WriterAdapter
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.session import Session

from streamopt.errors import InputError
from streamopt.live.mqtt.connection import Broker

LOOPBACK = "127.0.0.1"


class _Server(amqtt.broker.Broker):
    """amqtt, with its departures from MQTT mended."""

    async def _initialize_client_session(
        self, reader: ReaderAdapter, writer: WriterAdapter, remote_address: str, remote_port: int
    ) -> tuple[BrokerProtocolHandler, Session]:
        """A client that comes back gets the messages kept for it in a new session, and must subscribe again.

        amqtt 0.12 shares one session between the old connection and the new, so that the end of one breaks the other.
        """
        handler, session = await BrokerProtocolHandler.init_from_connect(reader, writer, self.plugins_manager)
        session.client_id, session.parent = session.client_id or secrets.token_hex(8), 0
        if not session.clean_session and session.client_id in self._sessions:
            old = self._sessions[session.client_id][0]
            session.retained_messages, old.retained_messages = old.retained_messages, asyncio.Queue()
        await self._delete_session(session.client_id)
        return handler, session

    async def _publish_session_retained_messages(self, session: Session) -> None:
        """amqtt 0.12 keeps nothing for an anonymous client, and marks what it has kept for others as retained."""
        session.is_anonymous = False
        while (handler := self._get_handler(session)) and not session.retained_messages.empty():
            kept = session.retained_messages.get_nowait()
            await handler.mqtt_publish(kept.topic, kept.data, 0, retain=False)

    async def _delete_session(self, client_id: str) -> None:
        """End the connection that has this client id, and send its will first, as MQTT requires [MQTT-3.1.4-2].

        amqtt 0.12 only forgets it, and lets it go on publishing.
        """
        if client_id in self._sessions:
            session, handler = self._sessions[client_id]
            if session.transitions.is_connected():
                await handler.handle_connection_closed()
            for _ in range(100):
                if not session.transitions.is_connected():
                    break
                await asyncio.sleep(0.01)
        await super()._delete_session(client_id)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt 0.12 sends a new client those of everybody's subscriptions, and fails if one is added meanwhile."""
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def claim_port(port: int = 0) -> int:
    """Return `port` if it is free on loopback, or any free port for 0."""
    try:
        with socket.create_server((LOOPBACK, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} on {LOOPBACK} is taken or not allowed: choose another.") from error


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[Broker]:
    """Serve anonymous MQTT 3.1.1 on loopback, on the running event loop. Port 0 picks a free one."""
    port = claim_port(port)
    for chatty in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    server = _Server(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await server.start()
    try:
        yield Broker(LOOPBACK, port)
    finally:
        await server.shutdown()
