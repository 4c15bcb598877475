import asyncio
import contextlib
import json
import socket
import subprocess
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import pytest

from streamopt.errors import InputError
from streamopt.live.mqtt import client, connection, packets
from streamopt.live.mqtt.broker import embedded_broker
from streamopt.live.mqtt.connection import QUEUE_LENGTH, Broker, Link, admitted


class Inbox(asyncio.Queue):
    def __call__(self, topic, payload, retained):
        self.put_nowait((topic, payload, retained))

    async def next(self):
        return await asyncio.wait_for(self.get(), 10)


@pytest.mark.parametrize(
    ("url", "host", "port"),
    [("mqtt://plant", "plant", 1883), ("mqtt://127.0.0.1:99/", "127.0.0.1", 99), ("mqtt://[::1]:5", "::1", 5)],
)
def test_addresses_are_read_and_written(url, host, port):
    assert Broker.parse(url) == Broker(host, port) == Broker.parse(str(Broker(host, port)))


@pytest.mark.parametrize(
    "url",
    ["", "h:1883", "http://h", "mqtt://", "mqtt://h:x", "mqtt://h:0", "mqtt://h:70000", "mqtt://h/a", "mqtt://a..b"],
)
def test_other_addresses_are_refused(url):
    with pytest.raises(InputError, match="mqtt://HOST"):
        Broker.parse(url)


def test_a_password_is_not_repeated():
    with pytest.raises(InputError) as refusal:
        Broker.parse("mqtt://me:secret@host")
    assert "secret" not in str(refusal.value)


async def test_messages_arrive_in_order_and_the_will_last(broker):
    inbox = Inbox()
    async with Link(broker, ["a/#"], inbox) as reader:
        await reader.connected.wait()
        async with Link(broker, [], Inbox(), will=("a/will", {"gone": True})) as writer:
            await writer.connected.wait()
            for number in range(20):
                writer.publish("a/n", [number], qos=1)
        assert [json.loads((await inbox.next())[1]) for _ in range(21)] == [*([n] for n in range(20)), {"gone": True}]
    late = Inbox()
    async with Link(broker, ["a/will"], late):
        assert await late.next() == ("a/will", b'{"gone":true}', True)


async def test_a_failing_handler_does_not_end_the_link(broker):
    inbox = Inbox()
    async with Link(broker, ["a"], lambda topic, payload, retained: inbox(topic, int(payload), retained)) as link:
        link.publish("a", "not a number")
        link.publish("a", "7")
        assert (await inbox.next())[1] == 7


async def test_a_restarted_broker_gets_subscriptions_and_retained_messages_back(mosquitto):
    inbox = Inbox()
    async with Link(Broker.parse(mosquitto.url), ["a"], inbox) as link:
        await link.connected.wait()
        link.publish("a", "old", retain=True)
        link.publish("a", "new", retain=True)
        assert [(await inbox.next())[1] for _ in range(2)] == [b"old", b"new"]
        mosquitto.stop()
        mosquitto.start()
        assert (await inbox.next())[1] == b"new"


async def test_the_newest_messages_wait_for_an_absent_broker(mosquitto):
    mosquitto.stop()
    inbox = Inbox()
    async with Link(Broker.parse(mosquitto.url), ["a"], inbox) as link:
        for number in range(QUEUE_LENGTH + 5):
            link.publish("a", str(number))
        await asyncio.sleep(0.05)
        assert not link.connected.is_set()
        mosquitto.start()
        assert (await inbox.next())[1] == b"5"


def test_json_is_strict(free_port):
    with pytest.raises(ValueError, match="JSON"):
        Link(Broker("127.0.0.1", free_port), [], print).publish("a", {"x": float("nan")})


async def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"Port {port}"):
            async with embedded_broker(port):
                pass


async def test_a_perishable_message_never_outlives_its_connection(mosquitto):
    inbox = Inbox()
    async with Link(Broker.parse(mosquitto.url), ["a"], inbox) as link:
        link.publish("a", "before any connection", qos=1, perishable=True)
        await link.connected.wait()
        link.publish("a", "in time", qos=1, perishable=True)
        assert (await inbox.next())[1] == b"in time"
        mosquitto.stop()
        link.publish("a", "before the loss is noticed", qos=1, perishable=True)
        link.publish("a", "lasting", qos=1)
        mosquitto.start()
        assert (await inbox.next())[1] == b"lasting"


async def until_hung_up_on(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(ConnectionResetError):
        await reader.read()


async def test_a_silent_broker_is_hung_up_on_and_tried_again(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(client, "ANSWER_TIME", 0.3)
    mosquitto.stop()
    hung_up = Inbox()

    async def say_nothing(reader, writer):
        greeting = await reader.read(100)
        await until_hung_up_on(reader, writer)
        hung_up.put_nowait(greeting)

    async with Link(Broker.parse(mosquitto.url), ["a"], print) as link:
        async with await asyncio.start_server(say_nothing, "127.0.0.1", mosquitto.port):
            assert b"MQTT" in await hung_up.next() and b"MQTT" in await hung_up.next()
        mosquitto.start()
        await asyncio.wait_for(link.connected.wait(), 10)
    assert caplog.text.count("No connection") == 1


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, as its file and its key's."""
    files = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext subjectAltName=IP:127.0.0.1"
    arguments = ["-subj", f"/CN={name}", "-out", files[0], "-keyout", files[1]]
    subprocess.run([*request.split(), *arguments], check=True, capture_output=True)
    return files


async def test_tls_checks_the_authority_the_host_name_and_the_client(mosquitto, tmp_path):
    (ca, key), (mine, my_key) = certificate(tmp_path, "broker"), certificate(tmp_path, "client")
    mosquitto.stop()
    mosquitto.start(f"allow_anonymous true\ncertfile {ca}\nkeyfile {key}\ncafile {mine}\nrequire_certificate true")
    url, me = f"mqtts://127.0.0.1:{mosquitto.port}", {"cert_file": mine, "key_file": my_key}
    async with asyncio.timeout(20):
        await admitted(Broker.parse(url, ca_file=ca, **me))
        for address, authority in [(url, None), (url, mine), (url.replace("127.0.0.1", "localhost"), ca)]:
            with pytest.raises(InputError, match=r"not trusted.*--ca-file"):
                await admitted(Broker.parse(address, ca_file=authority, **me))
    with pytest.raises(InputError, match="client certificate"):
        Broker.parse(url, cert_file=mine, key_file=key)


def test_a_child_process_gets_the_password_from_its_environment_alone(tmp_path, monkeypatch):
    (tmp_path / "password").write_text("se cret\n")
    monkeypatch.setenv("STREAMOPT_PASSWORD", "outranked")
    broker = Broker.parse("mqtts://plant", username="me", password_file=str(tmp_path / "password"))
    assert (broker.port, broker.password) == (8883, "se cret") and "cret" not in f"{broker} {broker!r}"
    for parent in (broker, Broker("127.0.0.1")):
        monkeypatch.setattr("os.environ", parent.environment())
        assert Broker.parse(str(parent)) == parent


async def test_the_sample_acl_lets_only_the_service_send_gains(mosquitto, tmp_path, monkeypatch):
    users, passwords = ("streamopt", "operator", "viewer", "oven"), tmp_path / "passwords"
    passwords.write_text("".join(f"{user}:{user}-word\n" for user in users))
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    mosquitto.stop()
    mosquitto.start(f"password_file {passwords}\nacl_file {Path(__file__).parents[3] / 'examples/mosquitto.acl'}")

    def login(user, password=None):
        monkeypatch.setenv("STREAMOPT_PASSWORD", password or f"{user}-word")
        return Broker.parse(mosquitto.url, username=user)

    with pytest.raises(InputError, match="refused the user 'oven'"):
        await admitted(login("oven", "wrong"))
    viewer, service, oven = Inbox(), Inbox(), Inbox()
    async with (
        Link(login("viewer"), ["streamopt/#"], viewer) as a,
        Link(login("streamopt"), ["streamopt/#"], service) as b,
        Link(login("oven"), ["streamopt/#"], oven) as c,
    ):
        await asyncio.gather(*(link.connected.wait() for link in (a, b, c)))
        for user in users:
            async with Link(login(user), [], print) as link:
                await link.connected.wait()
                for leaf in ("oven/gains", "oven/probe", "oven/front", "oven/model", "oven/command", "kiln/telemetry"):
                    link.publish(f"streamopt/{leaf}", user, qos=1)
                link.publish("streamopt/oven/telemetry", user, qos=1)

        async def heard(inbox, count):
            messages = [await inbox.next() for _ in range(count)]
            return [f"{topic.rpartition('/')[2]} {payload.decode()}" for topic, payload, _ in messages]

        orders, inputs = ["gains streamopt", "probe streamopt"], ["command operator", "telemetry oven"]
        assert await heard(viewer, 5) == [*orders, "front streamopt", *inputs]
        assert (await heard(service, 2), await heard(oven, 2)) == (inputs, orders)


async def test_leaving_while_the_broker_is_silent_hangs_up_quietly(caplog):
    steps = Inbox()

    async def say_nothing(reader, writer):
        steps.put_nowait(await reader.read(1))
        steps.put_nowait(await until_hung_up_on(reader, writer))

    async with await asyncio.start_server(say_nothing, "127.0.0.1", 0) as server:
        async with Link(Broker(*server.sockets[0].getsockname()), [], print):
            await steps.next()
        await steps.next()
    assert not caplog.text and len(asyncio.all_tasks()) == 1


async def test_many_clients_join_at_once_and_each_gets_its_own_retained_message_once(broker, caplog):
    async def join(topic):
        inbox = Inbox()
        async with Link(broker, [], print) as writer:
            await writer.connected.wait()
            writer.publish(topic, "kept", qos=1, retain=True)
        async with Link(broker, [topic], print) as first:
            await first.connected.wait()
            async with Link(broker, [topic], inbox) as second:
                await second.connected.wait()
                second.publish(topic, "live", qos=1)
                return [(await inbox.next())[1] for _ in range(2)]

    assert await asyncio.gather(*(join(f"a/{n}") for n in range(10))) == [[b"kept", b"live"]] * 10
    assert not caplog.text


@pytest.mark.parametrize("rest", [0.0, 0.001])
@pytest.mark.parametrize("tls", [False, True])
async def test_short_and_long_messages_cross_whole_and_in_order(mosquitto, tmp_path, tls, rest):
    broker = Broker.parse(mosquitto.url)
    if tls:
        ca, key = certificate(tmp_path, "broker")
        mosquitto.stop()
        mosquitto.start(f"allow_anonymous true\ncertfile {ca}\nkeyfile {key}")
        broker = Broker.parse(mosquitto.url.replace("mqtt", "mqtts"), ca_file=ca)
    inbox, sizes = Inbox(), [1, 4_000_000, 4_000_000, *range(1, 4200, 37), 70_000, 1]  # the longest overfill a socket
    async with Link(broker, ["a"], inbox, rest=lambda: rest) as link:
        for size in sizes:
            link.publish("a", "x" * size)
        assert [len((await inbox.next())[1]) for _ in sizes] == sizes
        assert link.connections == 1


async def test_a_broker_that_keeps_hanging_up_is_tried_less_and_less_often(mosquitto, monkeypatch, caplog):
    pauses = Inbox()

    async def note(seconds):
        pauses.put_nowait(seconds)
        await asyncio.sleep(0)

    mosquitto.stop()
    mosquitto.start("allow_anonymous true\nmax_packet_size 200")
    monkeypatch.setattr(connection, "asyncio", SimpleNamespace(**vars(asyncio) | {"sleep": note}))
    async with Link(Broker.parse(mosquitto.url), [], print) as link:
        link.publish("a", "x" * 300, retain=True)
        assert [await pauses.next() for _ in range(7)] == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 4.0]
        assert link.connections >= 7
    assert "allows retained messages, QoS 1 and packets of 1 MB" in caplog.text


async def test_a_huge_message_is_cut_as_it_comes_and_the_link_goes_on(broker, monkeypatch):
    monkeypatch.setattr(packets, "LONGEST", 100_000)
    size, inbox = 20_000_000, Inbox()
    stream = packets.packet(packets.CONNECT, b"\0\4MQTT\4\2\0\0\0\1x") + b"".join(
        packets.publishing(packets.Message("a", payload, 1, False), b"\0\1") for payload in (bytes(size), b"next")
    )
    async with Link(broker, ["a"], inbox) as link:
        await link.connected.wait()
        with socket.create_connection((broker.host, broker.port)) as device:
            tracemalloc.start()
            try:
                await asyncio.to_thread(device.sendall, stream)
                heard = [(await inbox.next())[1] for _ in range(2)]
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
        assert heard == [bytes(100_000 - 5), b"next"] and link.connections == 1 and peak < size / 10


async def test_an_answer_leaves_before_the_receipt_and_a_broker_that_falls_silent_is_left(monkeypatch, caplog):
    monkeypatch.setattr(client, "KEEPALIVE", 0.2)
    monkeypatch.setattr(client.Client, "connect", lambda *_, **__: asyncio.sleep(0))
    streams = Inbox()

    async def broker(reader, writer):
        await reader.readexactly(8)
        writer.write(b"\x90\3\0\1\1" + b"\x32\x09\0\1a\0\7hold")
        stream = await reader.readexactly(15)
        await until_hung_up_on(reader, writer)
        streams.put_nowait(stream)

    async with (
        await asyncio.start_server(broker, "127.0.0.1", 0) as server,
        Link(Broker(*server.sockets[0].getsockname()), ["a"], lambda *_: link.publish("b", "held")) as link,
    ):
        assert await streams.next() == b"\x30\7\0\1bheld" + b"\x40\2\0\7" + b"\xc0\0"
    assert "does not answer" in caplog.text
