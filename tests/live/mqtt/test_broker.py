"""The embedded broker, as another library's client sees it. Mosquitto must pass the same tests."""

import asyncio
import contextlib
import queue

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv31, MQTTv311

from streamopt.live.mqtt import broker as embedded
from streamopt.live.mqtt.access import lacking
from streamopt.live.mqtt.connection import Link

CONNECT = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x"


@contextlib.contextmanager
def paho(broker, name="", *, clean=True, protocol=MQTTv311):
    client, heard = Client(CallbackAPIVersion.VERSION2, name, clean, protocol=protocol), queue.Queue()
    client.on_connect = lambda _c, _u, flags, *_: heard.put(flags.session_present)
    client.on_subscribe = client.on_unsubscribe = lambda *_: heard.put("done")
    client.on_message = lambda _c, _u, m: heard.put((m.topic, m.payload.decode(), m.qos, m.retain))
    client.next = lambda: heard.get(timeout=10)
    client.say = lambda *message: client.publish(*message).wait_for_publish(10)
    client.connect(broker.host, broker.port)
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


async def test_qualities_retained_messages_and_sessions(broker):
    def converse():
        with paho(broker, "old", protocol=MQTTv31) as writer:
            for message in [("a/1", "kept", 1, True), ("a/2", "cleared", 1, True), ("a/2", "", 1, True)]:
                writer.say(*message)
            with paho(broker, "reader", clean=False) as reader:
                assert reader.next() is False
                reader.subscribe([("a/+", 1), ("b", 0)])
                assert [reader.next(), reader.next()] == ["done", ("a/1", "kept", 1, True)]
                for message in [("a/1/deep", "no", 1), ("a/3", "once", 2), ("b", "lowered", 1, True)]:
                    writer.say(*message)
                assert [reader.next(), reader.next()] == [("a/3", "once", 1, False), ("b", "lowered", 0, False)]
                reader.unsubscribe("b")
                assert reader.next() == "done"
            for message in [("b", "no", 1), ("a/4", "no", 0), ("a/4", "waited", 1)]:
                writer.say(*message)
            with paho(broker, "reader", clean=False) as reader:
                assert [reader.next(), reader.next()] == [True, ("a/4", "waited", 1, False)]
            with paho(broker, "reader") as reader:
                assert reader.next() is False
        assert lacking(broker) == []

    await asyncio.to_thread(converse)


@pytest.mark.parametrize(
    "stream",
    [
        b"\x30\x03\0\1a",
        CONNECT[:5] + b"junk" + CONNECT[9:],
        CONNECT + b"\x30\xff\xff\xff\xff\x01",
        CONNECT + b"\x30\x03\0\x09a",
        CONNECT + b"\x30\x03\0\1#",
        CONNECT + b"\x30\x03\0\1\xff",
        CONNECT + b"\x82\x05\0\1\0\1a",
        CONNECT + b"\x82\x07\0\1\0\2#a\0",
        CONNECT + CONNECT,
        b"",
    ],
)
async def test_a_client_that_breaks_the_protocol_or_says_nothing_is_hung_up_on_quietly(stream, caplog, monkeypatch):
    monkeypatch.setattr(embedded, "CONNECT_TIME", 100 if stream else 0.01)
    async with embedded.embedded_broker() as broker, asyncio.timeout(10):
        reader, writer = await asyncio.open_connection(broker.host, broker.port)
        with contextlib.closing(writer):
            writer.write(stream)
            assert len(await reader.read()) <= 4
    assert not caplog.text


async def test_it_stops_amid_traffic_without_waiting_and_leaves_no_task():
    async with contextlib.AsyncExitStack() as clients:
        async with embedded.embedded_broker() as broker:
            link = await clients.enter_async_context(Link(broker, ["a"], lambda *_: link.publish("a", "again")))
            link.publish("a", "first")
            await link.connected.wait()
            reader, writer = await asyncio.open_connection(broker.host, broker.port)
            clients.callback(writer.close)
            writer.write(CONNECT + b"\x30\x7f half a message")
            await reader.readexactly(4)
            asyncio.get_running_loop().call_soon((turns := []).append, "waited")
        assert not turns and await reader.read() == b""
    assert len(asyncio.all_tasks()) == 1
