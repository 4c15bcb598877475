import asyncio
import json
import math
import sys
import threading

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamopt.cli import main
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.access import Access, try_access
from streamopt.live.mqtt.broker import embedded_broker
from streamopt.live.mqtt.connection import Link
from streamopt.live.setup.check import Heard, controller_lines

LOOP = """name = "oven"
mode = "approve"
[controller]
kp = 2.0
ki = 0.05
sample_time = 1.0
output = [0, 100]
[guard]
echo = false
[signals]
t = {topic = "plant/oven", path = "time"}
pv = {topic = "plant/oven", path = "pid.temp"}
op = {topic = "plant/oven", path = "pid.power"}
sp = {topic = "plant/oven", path = "pid.target"}
"""


def messages(count=200, factor=1.0, step=5.0):
    """A textbook PI on a first-order lag, with gains `factor` times those of LOOP."""
    y, integral = 0.0, 40.0
    for t in range(count):
        sp = step * (t // 40 % 2)
        integral += factor * 0.05 * (sp - y)
        op = factor * 2 * (sp - y) + integral
        yield json.dumps({"time": t, "pid": {"temp": y, "power": op, "target": sp}})
        y += (1 - math.exp(-1 / 20)) * (op - 40 - y)


def client(port, user):
    peer = Client(CallbackAPIVersion.VERSION2)
    peer.username_pw_set(user)
    peer.connect("127.0.0.1", port)
    peer.loop_start()
    return peer


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", "check", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def check(mosquitto, tmp_path, command):
    """Gives the exit status, the output, and what was published beside the device's messages."""

    def run(text=LOOP, rules="topic readwrite #", settings=""):
        (tmp_path / "acl").write_text(f"user device\ntopic readwrite #\nuser streamopt\n{rules}\n")
        (tmp_path / "loop.toml").write_text(text)
        mosquitto.stop()
        mosquitto.start(f"allow_anonymous true\nacl_file {tmp_path / 'acl'}\n{settings}")
        device, written, done = client(mosquitto.port, "device"), [], threading.Event()
        device.on_message = lambda _c, _u, message: written.append(message.topic)
        device.subscribe("#")

        def play():
            for message in messages(2000):
                device.publish("plant/oven", message)
                if done.wait(0.003):
                    return

        player = threading.Thread(target=play)
        player.start()
        try:
            result = command(tmp_path / "loop.toml", "--broker", mosquitto.url, "--duration", 1, "--username=streamopt")
        finally:
            done.set()
            player.join()
            device.disconnect()
        return *result, [topic for topic in written if topic != "plant/oven"]

    return run


def test_all_is_well_under_the_shipped_access_rules_and_only_an_event_is_written(check, pytestconfig):
    shipped = (pytestconfig.rootpath / "examples/mosquitto.acl").read_text().split("user streamopt\n")[1]
    status, text, written = check(rules="topic read plant/oven\n" + shipped.split("\nuser ")[0])
    assert (status, written) == (0, ["streamopt/oven/events"]), text
    assert "op follows the declared controller, over" in text and "All is well." in text


def test_a_wrong_path_and_a_wrong_topic_are_named_with_what_was_there(check):
    status, text, _ = check(
        LOOP.replace("pid.power", "pid.powr").replace('sp = {topic = "plant', 'sp = {topic = "plnt')
    )
    assert status == 3 and "ok       pv is" in text and "cannot tell" in text
    assert "op is missing: the last message on plant/oven has no pid.powr (did you mean pid.power?)" in text
    assert "sp is missing: nothing has arrived on plnt/oven." in text


def test_a_near_topic_is_suggested(check):
    status, text, _ = check(LOOP.replace("plant/oven", "plant/Oven"))
    assert status == 3 and "Topics like plant/Oven that were heard: plant/oven." in text


@pytest.mark.parametrize(
    ("rules", "settings", "said"),
    [
        ("topic read #", "", "wrong    Writing streamopt/oven/events is refused"),
        ("topic readwrite streamopt/#", "", "unknown  Reading plant/oven is not proven"),
        ("topic readwrite #", "retain_available false", "wrong    Retained messages are not kept"),
        ("topic readwrite #", "max_qos 0", "wrong    QoS 1 is not granted"),
    ],
)
def test_what_the_broker_forbids_is_named(check, rules, settings, said):
    status, text, _ = check(rules=rules, settings=settings)
    assert status == 3 and said in text and text.count("  wrong  ") <= 1, text


async def test_an_older_broker_is_tried_by_echo_and_keeps_nothing():
    async with embedded_broker() as broker:
        access = await asyncio.to_thread(try_access, broker, ["a/in"], "a/events", "{}", "a/check")
        assert access == Access([], write=True, retain=True, qos1=True)
        heard, ended = [], asyncio.Event()
        async with Link(
            broker, ["#"], lambda topic, *_: ended.set() if topic == "end" else heard.append(topic)
        ) as link:
            link.publish("end", "x")
            await asyncio.wait_for(ended.wait(), 10)
        assert not heard


@pytest.mark.parametrize(
    ("how", "verdict", "said"),
    [
        ({}, "ok", "op follows"),
        ({"factor": 2.55}, "wrong", "0 to 255 taken for percent"),
        ({"factor": -0.1}, "wrong", "the other way"),
        ({"step": 0.0}, "unknown", "moved too little"),
        ({"count": 20}, "unknown", "20 came"),
    ],
)
def test_op_is_held_against_the_declared_controller(how, verdict, said):
    heard = Heard(Loop.parse(LOOP))
    for t, message in enumerate(messages(**how)):
        heard.take("plant/oven", message.encode(), False, t)
    (line,) = controller_lines(heard)
    assert line.verdict == verdict and said in line.text


def test_a_bad_file_is_2_and_a_refused_user_is_3(mosquitto, tmp_path, command):
    file = tmp_path / "loop.toml"
    file.write_text("name = ")
    assert command(file, "--broker", mosquitto.url)[0] == 2
    file.write_text(LOOP)
    assert command(file, "--broker", mosquitto.url, "--duration", "nan")[0] == 2
    mosquitto.stop()
    mosquitto.start("allow_anonymous false")
    status, text = command(file, "--broker", mosquitto.url)
    assert status == 3 and "--username" in text
