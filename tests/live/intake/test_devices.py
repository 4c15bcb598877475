import json
import math
import queue
import runpy
import subprocess
import sys
import time
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest

from streamopt.live.guard.device_messages import outgoing
from streamopt.live.intake.parser import Parser
from streamopt.live.loopfile import load_loop
from streamopt.tuning.controller import Gains

EXAMPLES = Path(__file__).parents[3] / "examples"
TASMOTA, ESPHOME, NODE_RED = (load_loop(EXAMPLES / f"{name}.toml") for name in ("tasmota", "esphome", "node-red"))


def tasmota(parser, second=0, time="2025-03-01T18:20", **changes):
    pid = {"PidPv": 63.4, "PidSp": 65, "PidPb": 5, "PidTi": 1800, "PidTd": 15, "PidPower": 0.42}
    message = {"Time": f"{time}:{second:02}", "PID": pid | {"PidAuto": 1, "PidSensorLost": 0} | changes}
    return parser.read("tele/sousvide/SENSOR", json.dumps(message).encode(), False, second)


def test_tasmota_readings():
    parser = Parser(TASMOTA)
    (sample,) = tasmota(parser)
    assert sample[:4] == (1740853200, 65, 63.4, 0.42) and not sample.manual
    assert sample.gains == pytest.approx((0.2, 0.2 / 1800, 3))
    assert tasmota(parser, 10, PidAuto=0)[0].manual
    assert math.isnan(tasmota(parser, 20, PidSensorLost=1)[0].pv)
    assert tasmota(parser, 30, PidTi=0)[0].gains is None


def test_tasmota_setting_its_clock_is_a_gap_of_seconds():
    parser = Parser(TASMOTA)
    samples = [s for n in (0, 10, 20) for s in tasmota(parser, n, "1970-01-01T00:00")]
    samples += [s for n in (30, 40, 50) for s in tasmota(parser, n)]
    assert [s.gap for s in samples] == [False] * 3 + [True] + [False] * 2 and samples[-1].t <= 60


def test_tasmota_gains_go_out_weakening_first():
    message = {"kp": 0.4, "ki": 0.0001, "kd": 0.0}
    sent = [(topic.removeprefix("cmnd/sousvide/"), text) for topic, text in outgoing(TASMOTA, message)]
    assert sent == [("PidTi", "4000"), ("PidTd", "0"), ("PidPb", "2.5")]
    assert outgoing(TASMOTA, message | {"previous": {"kp": 1, "ki": 1e-5}})[0][0].endswith("PidPb")
    assert ("cmnd/sousvide/PidTi", "1000000000") in outgoing(TASMOTA, {"kp": 1})
    assert outgoing(TASMOTA, {"kp": -1}) == []


@pytest.mark.parametrize("gains", [Gains(0.31, 0.0007, 2.2), Gains(7.4, 0.3, 0.1), Gains(0.5)])
def test_tasmota_echoes_the_rounded_gains(gains):
    gains = TASMOTA.rounded(gains)
    echo = {topic.rpartition("/")[2]: round(float(text), 2) for topic, text in outgoing(TASMOTA, gains._asdict())}
    assert tasmota(Parser(TASMOTA), **echo)[0].gains == pytest.approx(gains[:3])


def test_esphome():
    parser = Parser(ESPHOME)

    def say(name, text, arrival=0, retained=False):
        return parser.read(f"incubator/{name}/state", str(text).encode(), retained, arrival)

    for name, text in {"climate/pid/target_temperature": 37.5, "climate/pid/mode": "heat"}.items():
        assert say(name, text, retained=True) == []
    assert say("sensor/temperature", 12.0, retained=True) == say("sensor/pid_heat", 41.0) == []
    ((topic, payload),) = outgoing(ESPHOME, {"kp": 12.0, "ki": 0.05, "kd": 0.0})
    assert (topic, json.loads(payload)) == ("incubator/pid/set", {"kp": 0.12, "ki": 0.0005, "kd": 0})
    for key, number in json.loads(payload).items():
        say(f"sensor/pid_{key}", f"{number:.6f}")
    (sample,) = say("sensor/temperature", 36.9, 5)
    assert sample[:4] == (5, 37.5, 36.9, 41) and sample.gains == pytest.approx((12, 0.05, 0)) and not sample.manual
    for n, word in enumerate(["nan", "None", "unavailable", "unknown", "", "null", "true", "1e99"]):
        assert math.isnan(say("sensor/temperature", word, 10 + 5 * n)[0].pv)
    say("climate/pid/mode", "off")
    assert say("sensor/temperature", 36.9, 50)[0].manual


def test_node_red():
    ((_, payload),) = outgoing(NODE_RED, {"kp": 10, "ki": 0.05, "kd": 40})
    tuning = json.loads(payload)
    assert tuning == pytest.approx({"prop_band": 10, "t_integral": 200, "t_derivative": 4})
    state = {"time": 1740853205000, "setpoint": 65, "pv": "63.4", "power": 0.42, "enable": True} | tuning
    (sample,) = Parser(NODE_RED).read("nodered/mash/state", json.dumps(state).encode(), False, 0)
    assert [*sample[:4], *sample.gains] == pytest.approx([1740853205, 65, 63.4, 42, 10, 0.05, 40], rel=1e-12)


@pytest.mark.parametrize("payload", ["[]", "{", '{"kp": NaN, "ki": 0, "kd": 0}', '{"kp": 900, "ki": 0, "kd": 0}'])
def test_the_example_device_ignores_bad_gains(payload):
    example = runpy.run_path(EXAMPLES / "device.py")
    device = example["Device"](example["Kettle"]())
    device.obey("streamopt/kettle/gains", payload, 0)
    assert device.pid.tunings == load_loop(EXAMPLES / "device.toml").gains[:3]


def test_the_example_device_on_a_broker(mosquitto):
    parser, samples = Parser(load_loop(EXAMPLES / "device.toml")), queue.SimpleQueue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("streamopt/kettle/telemetry")
    client.on_message = lambda _c, _d, m: [samples.put(s) for s in parser.read(m.topic, m.payload, False, time.time())]

    def until(wanted):
        return next(s for s in (samples.get(timeout=20) for _ in range(5000)) if wanted(s))

    def order(leaf, **message):
        client.publish(f"streamopt/kettle/{leaf}", json.dumps(message), qos=1)

    client.connect("127.0.0.1", mosquitto.port)
    client.loop_start()
    device = subprocess.Popen([sys.executable, EXAMPLES / "device.py", "--port", str(mosquitto.port), "--speed", "300"])
    try:
        until(lambda s: s.t > 30)
        order("probe", v=1, id=1, offset=40, duration=100)
        began = until(lambda s: s.sp != 50)
        assert began.sp == 53 and until(lambda s: s.sp == 50).t == began.t + 100
        mosquitto.stop()
        mosquitto.start()
        resumed = until(lambda s: s.gap)
        until(lambda s: s.t > resumed.t + 30)
        order("gains", v=1, id=1, kp=4.0, ki=0.07, kd=0.0, tf=0.0)
        taken = until(lambda s: s.gains == (4, 0.07, 0))
        assert until(lambda s: s.t > taken.t + 300).pv == pytest.approx(50, abs=0.5)
    finally:
        device.terminate()
        device.wait()
        client.disconnect()
        client.loop_stop()
