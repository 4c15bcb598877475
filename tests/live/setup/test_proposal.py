"""Simulated devices of many layouts. A proposal is right if its file reads the device's true sample back."""

import json
import random
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt.errors import InputError
from streamopt.live.intake.parser import Parser
from streamopt.live.loopfile import Loop
from streamopt.live.setup import heard as hearing
from streamopt.live.setup.proposal import Answers, propose

KP, KI = 4.0, 0.02
GAINS = {"kp": "4", "ki": "0.02"}


def samples(sign=1, seed=0, n=40):
    """A PI loop on a first-order plant, every 2 s, as (t, sp, pv, op) with op in percent."""
    rng, y, integral = random.Random(seed), 48.0, 40.0
    for k in range(n):
        pv = round(y + rng.gauss(0, 0.1), 2)
        integral += sign * KI * 2 * (50 - pv)
        op = round(sign * KP * (50 - pv) + integral, 2)
        y += (50 + sign * 0.8 * (op - 40) - y) / 60
        yield 2.0 * k, 50.0, pv, op


def messages(layout, retained=(), **plant):
    for topic, value in dict(retained).items():
        yield topic, json.dumps(value).encode(), True, 0.0
    for sample in samples(**plant):
        for n, (topic, value) in enumerate(layout(*sample).items()):
            yield topic, (value if isinstance(value, str) else json.dumps(value)).encode(), False, sample[0] + n / 500


def refuse(flag, question, choices):
    raise InputError(f"{flag} {sorted(choices)}")


def proposed(*devices, name="loop", **answers):
    heard = hearing.Heard()
    for device in devices:
        for message in device:
            heard.add(*message)
    return propose(name, heard.series, Answers(**answers), refuse)


def tasmota(t, sp, pv, op, device="vat"):
    pid = {"PidPv": pv, "PidSp": sp, "PidPb": 25, "PidTi": 200, "PidTd": 0, "PidInitialInt": 0.5, "PidDSmooth": 3}
    pid |= {"PidAuto": 1, "PidManualPower": 0, "PidMaxInterval": 300, "PidSensorLost": 0, "PidPower": op / 100}
    time = f"2025-03-01T18:{int(t // 60):02}:{int(t % 60):02}"
    return {
        f"tele/{device}/PID": {"power": str(op / 100)},
        f"tele/{device}/SENSOR": {"Time": time, "DS18B20": {"Temperature": pv}, "PID": pid, "TempUnit": "C"},
        f"tele/{device}/STATE": {"Time": time, "POWER": "ON", "Wifi": {"RSSI": 70}},
    }


def esphome(t, sp, pv, op, node="egg"):
    values = {"sensor/pid_heat": op, "sensor/pid_kp": 0.04, "sensor/pid_ki": 0.0002, "sensor/pid_kd": 0}
    values |= {"climate/pid/mode": "heat", "climate/pid/target_temperature": sp, "sensor/humidity": 20 + t / 9}
    values |= {"climate/pid/current_temperature": round(pv, 1), "sensor/temperature": pv}
    return {f"{node}/{key}/state": value for key, value in values.items()}


def node_red(t, sp, pv, op):
    state = {"time": 1740853205000 + 1000 * t, "setpoint": sp, "pv": pv, "power": op / 100, "enable": 1}
    return {"nodered/mash/state": state | {"prop_band": 25, "t_integral": 200, "t_derivative": 0}}


def native(t, sp, pv, op):
    sample = {"t": t, "sp": sp, "pv": pv, "op": op, "kp": KP, "ki": KI, "kd": 0}
    return {"streamopt/loop/telemetry": sample, "streamopt/loop/status": {"gains": {"kp": 9}, "op": 1}}


def arduino(t, sp, pv, op):
    return {"esp32": {"millis": 1000 * t, "Setpoint": sp, "Input": pv, "Output": op, "Kp": KP, "Ki": KI, "Kd": 0}}


def bare(t, sp, pv, op, device="kiln"):
    return {f"site/{device}/{key}": x for key, x in {"target": sp, "heater_pct": op, "temp_c": pv, "rssi": -t}.items()}


def by_kind(t, sp, pv, op, device="kiln"):
    return {f"setpoints/{device}/sp": sp, f"actuators/{device}/valve": op, f"sensors/{device}/flow": pv}


def nested(t, sp, pv, op):
    loop = {"pv": {"value": pv, "unit": "C"}, "sp": {"value": sp}, "out": {"value": op, "max": 100}}
    return {"gw/7": {"ts": 1.75e9 + t, "loops": [loop | {"tuning": {"p": KP, "i": KI, "d": 0}}]}}


def unnamed(t, sp, pv, op):
    return {"plc/regs": {"r1": op, "r2": 1013 + random.Random(t).random(), "r3": pv, "r4": sp, "r5": 7}}


def two_probes(t, sp, pv, op):
    return {"tank": {"a": {"temp": 30 + random.Random(t).random()}, "b": {"temp": pv}, "duty": op, "sp": sp}}


def tags(t, sp, pv, op):
    return {"hist": {"TIC101.SP": sp, "TIC101.OP": op, "TIC101.PV": pv, "TIC101.Kc": KP, "TIC101.Ti": 200}}


def zigbee(t, sp, pv, op):
    valve = {"local_temperature": pv, "occupied_heating_setpoint": sp, "pi_heating_demand": op, "battery": 80}
    return {"zigbee2mqtt/hall/valve": valve}


def statestream(t, sp, pv, op):
    terms = {"pid_p": KP * (sp - pv), "pid_i": op - KP * (sp - pv), "pid_d": 0}
    state = {"temperature": sp, "control_output": op, "kp": KP, "ki": KI, "kd": 0, "current_temperature": pv}
    return {f"ha/climate/den/{key}": value for key, value in (terms | state).items()}


def with_terms(t, sp, pv, op):
    terms = {"p": KP * (sp - pv), "i": op - KP * (sp - pv), "d": 0}
    return {"rig": {"time": int(1.75e18 + 1e9 * t), "input": pv, "setpoint": sp, "output": op} | terms}


def wrapped(t, sp, pv, op):
    return {f"f/tic1/{key}": {"value": x, "ts": 1.75e12 + 1000 * t} for key, x in (("sp", sp), ("cv", op), ("pv", pv))}


def unrelated(t, sp, pv, op):
    return {"config/setpoint": sp, "actuators/heater": op, "sensors/temp": pv}


def house(t, sp, pv, op):
    return {"tele/plug/SENSOR": {"ENERGY": {"Power": 60 + t}}, "garden/temperature": 9 + t / 70, "door": "open"}


RETAINED = {"site/kiln/pid/kp": KP, "site/kiln/pid/ki": KI, "site/kiln/pid/kd": 0}
LAYOUTS = [
    (tasmota, {}, {}, 100),
    (esphome, {}, {}, 1),
    (node_red, {}, {}, 100),
    (native, {}, {}, 1),
    (arduino, {}, {}, 1),
    (bare, RETAINED, {}, 1),
    (by_kind, {"config/kiln": {"kp": KP, "ki": KI}}, {}, 1),
    (nested, {}, {}, 1),
    (tags, {}, {}, 1),
    (wrapped, {}, {"gains": GAINS}, 1),
    (statestream, {}, {}, 1),
    (with_terms, {}, {"gains": GAINS}, 1),
    (unnamed, {}, {"gains": GAINS}, 1),
    (two_probes, {}, {"gains": GAINS}, 1),
    (zigbee, {}, {"gains": GAINS}, 1),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("layout", "retained", "answers", "percent"), LAYOUTS, ids=[x[0].__name__ for x in LAYOUTS])
def test_the_file_reads_the_device_as_it_is(layout, retained, answers, percent, sign):
    others = [] if layout is unnamed else messages(house)
    loop = Loop.parse(proposed(messages(layout, retained, sign=sign), others, **answers))
    parser = Parser(loop)
    read = [item for message in messages(layout, retained, sign=sign) for item in parser.read(*message)]
    t, sp, pv, op = list(samples(sign))[-1]
    assert (read[-1].t - read[0].t, *read[-1][1:4]) == pytest.approx((t, sp, pv, op / percent))
    assert not read[-1].manual
    assert loop.mode == "advise"
    assert loop.gains[:2] == pytest.approx((sign * KP / percent, sign * KI / percent))
    assert loop.controller.sample_time == (1 if layout is tasmota else 2)
    assert loop.controller.output == (0, 100 / percent)
    assert (loop.signals is None) == (layout is native)
    assert bool(read[-1].gains) == (not answers)


@pytest.mark.parametrize("layout", [tasmota, esphome, bare, by_kind])
def test_of_several_devices_the_name_or_a_flag_chooses(layout):
    def both():
        return [messages(lambda *x, n=n: layout(*x, f"zone{n}"), seed=n) for n in (1, 2)]

    gains = {"gains": GAINS} if layout in (bare, by_kind) else {}
    with pytest.raises(InputError, match=r"--op .*zone1.*zone2") as refusal:
        proposed(*both(), **gains)
    second = str(refusal.value).split("'")[-2]
    for text in (proposed(*both(), name="zone2", **gains), proposed(*both(), op=second, **gains)):
        assert "zone2/" in text
        assert "zone1" not in text


def test_a_loop_may_be_named_after_its_measurement():
    signals = Loop.parse(proposed(messages(by_kind), name="flow", gains=GAINS)).signals
    assert (signals.pv.topic, signals.op.topic) == ("sensors/kiln/flow", "actuators/kiln/valve")


def test_topics_with_nothing_in_common_can_be_one_device():
    signals = Loop.parse(proposed(messages(unrelated), gains=GAINS)).signals
    assert {source.topic for source in signals.sources.values()} == set(unrelated(0, 0, 0, 0))


def test_a_device_never_borrows_the_gains_or_set_point_of_another():
    def oven():
        return messages(lambda t, sp, pv, op: {"site/oven/temp": pv, "site/oven/power": op})

    with pytest.raises(InputError, match="--gain kp="):
        proposed(oven(), messages(bare, RETAINED), name="oven")
    assert "kiln" not in proposed(oven(), messages(bare, RETAINED), name="oven", gains=GAINS)


@pytest.mark.parametrize(
    ("layout", "n", "flag", "answer"),
    [
        (two_probes, 5, "--pv", {"pv": "b.temp"}),
        (unnamed, 5, "--op", {"op": "r1", "pv": "r3"}),
        (lambda t, sp, pv, op: {"a": {"temp": round(pv), "term": sp - pv, "op": op}}, 40, "--pv", {"pv": "temp"}),
        (bare, 2, "--sample-time", {"sample_time": 2.0}),
        (lambda t, sp, pv, op: {"a": {"temp": pv, "fan": op}}, 5, "--cooling", {"cooling": True}),
        (lambda t, sp, pv, op: {"a": {"t": 50 * t, "pv": pv, "op": op}}, 5, "--time-unit", {"time_unit": "s"}),
        (lambda t, sp, pv, op: {"a": {"pv": pv, "op": op, "pb": 5}}, 5, "--form", {"form": "parallel"}),
    ],
)
def test_what_cannot_be_told_is_asked_and_a_flag_answers_it(layout, n, flag, answer):
    with pytest.raises(InputError, match=flag):
        proposed(messages(layout, n=n), gains=GAINS)
    assert Loop.parse(proposed(messages(layout, n=n), gains=GAINS, **answer)).signals


@given(st.text(min_size=1), st.text(st.sampled_from("\"\\'$.#[]=/ é\U0001f525\x1b\n"), max_size=6))
def test_any_topic_and_key_stay_text(level, key):
    topic = "a/" + level.replace("+", "").replace("#", "")
    device = messages(lambda t, sp, pv, op: {topic: {key: {"pv": pv, "op": op}}}, n=4)
    if (topic + key).isprintable():
        text = proposed(device, gains=GAINS)
        assert set(tomllib.loads(text)) == {"name", "mode", "controller", "signals"}
        pv = Loop.parse(text).signals.pv
        assert (pv.topic, pv.path) == (topic, (key, "pv"))
    else:
        with pytest.raises(InputError, match="No number"):
            proposed(device, gains=GAINS)


def test_a_flood_is_kept_in_bounds_and_does_not_crowd_out_the_device(monkeypatch):
    monkeypatch.setattr(hearing, "MAX_SERIES", 50)
    heard = hearing.Heard()
    for n in range(500):
        heard.add(f"noise/{n}/x", b"x" * 1000, False, 0.0)
    for message in messages(arduino, n=300):
        heard.add(*message)
    assert heard.full
    assert len(heard.series) == 57
    assert max(len(series.live) for series in heard.series) == hearing.MAX_VALUES
    assert max(len(str(series.last)) for series in heard.series) == hearing.MAX_WORD
    assert Loop.parse(propose("loop", heard.series, Answers(), refuse)).signals.pv.path == ("Input",)
