import asyncio
import json

import pytest

from streamopt import Retuner
from streamopt.live.intake.parser import Parser
from streamopt.live.loopfile import Loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.service import session
from streamopt.live.service.serve import serve
from streamopt.live.store.database import reading
from streamopt.live.store.replay import replay_session

NAMES = ("t", "pv", "op", "sp", "auto", "kp", "ki")
HEAD = 'name = "a"\nmode = "approve"\n[controller]\nkp = 2.0\nki = 0.1\nstructure = "pi"\nsample_time = 1.0\n'
HEAD += "output = [0, 100]\n"


def loop_text(**places):
    usual = {name: f'{{topic = "dev", path = "pid.{name}"}}' for name in NAMES}
    lines = [f"{name} = {place}\n" for name, place in (usual | places).items()]
    return HEAD + "[signals]\n" + "".join(lines[:5]) + "[signals.gains]\n" + "".join(lines[5:])


def values(t, without=None):
    given = {"t": t, "pv": 50 + t % 2 / 100, "op": 25 - t % 2 / 50, "sp": 50, "auto": "ON", "kp": 2, "ki": 0.1}
    return {name: value for name, value in given.items() if name != without}


class Fed:
    def __init__(self, text):
        self.retuner, self.reasons = Retuner(Loop.parse(text)), []

    def feed(self, topic, payload):
        for leaf, message in self.retuner.feed(topic, payload):
            if leaf == "status":
                self.status, self.missing = message, [each["signal"] for each in message["missing"]]
                self.reasons.append(message["reason"])


@pytest.mark.parametrize("name", NAMES)
def test_a_mistyped_path_is_named_and_no_step_is_advised(name):
    fed = Fed(loop_text(**{name: f'{{topic = "dev", path = "pid.{name}x"}}'}))
    for t in range(60):
        fed.feed("dev", {"pid": values(t)})
    (missing,) = fed.status["missing"]
    assert (missing["signal"], missing["topic"], missing["path"]) == (name, "dev", f"pid.{name}x")
    assert missing["seen"][0] == f"pid.{name}" and len(missing["seen"]) == len(NAMES)
    assert f"{name} is missing: the last message on dev has no pid.{name}x" in fed.status["reason"]
    assert not any("Step the set point" in reason for reason in fed.reasons)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_signal_that_stops_is_named_until_it_is_back(name, apart):
    if apart and name == "pv":  # its silence takes a clock, which the service has
        name = "op"
    fed = Fed(loop_text(**{name: '"own"'} if apart else {}))
    for part, expected in enumerate([[], [name], [], [name], []]):
        for t in range(30 * part, 30 * part + 30):
            if apart and not expected:
                fed.feed("own", str(values(t)[name]))
            fed.feed("dev", {"pid": values(t, name if expected else None)})
        assert fed.missing == expected
        assert ("Step the set point" in fed.status["reason"]) == (not expected)


def test_signals_that_are_sent_only_on_a_change_may_rest():
    fed = Fed(loop_text(sp='"sp"', op='"op"', kp='"kp"'))
    fed.feed("kp", "2")
    for t in range(200):
        if t <= 20:
            fed.feed("sp", str(30 + t))
            fed.feed("op", str(5 * t))  # up to its limit
        fed.feed("dev", {"pid": values(t)})
    assert fed.missing == []


@pytest.mark.parametrize(
    ("place", "payload", "said"),
    [
        ('"u"', None, "nothing has arrived on u"),
        ('"u"', b"unavailable", 'the message on u is "unavailable", which is not a number'),
        ('"u"', b'{"value": 3}', "needs a path to one; it has value"),
        ('{topic = "u", path = "value"}', b"3.5", 'has no value; it is just "3.5"'),
        ('{topic = "u", path = "value"}', b'{"value": ', "cannot be read, as the payload is not JSON"),
    ],
)
def test_each_cause_has_its_words(place, payload, said):
    parser = Parser(Loop.parse(loop_text(op=place)))
    if payload:
        parser.read("u", payload, False, 0)
    parser.read("dev", json.dumps({"pid": values(0)}).encode(), False, 0)
    (missing,) = parser.missing()
    assert missing.signal == "op" and said in missing.why


@pytest.mark.parametrize("name", ["pv", "op", "sp", "kp"])
def test_a_misnamed_key_of_native_telemetry(name):
    fed = Fed(HEAD)
    for t in range(30):
        fed.feed("telemetry", values(t, name) | {name.upper(): 1})
    assert fed.missing == [name] and f"has no {name} (did you mean {name.upper()}?)" in fed.status["reason"]


async def test_a_running_loop_names_them_and_its_replay_agrees(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "LOOK", 0.0)
    loop, broker, statuses = Loop.parse(loop_text() + "[guard]\nstale_after = 1.0\n"), Broker.parse(mosquitto.url), []

    async def until(said, without=None):
        nonlocal t
        async with asyncio.timeout(90):
            while not (statuses and said in statuses[-1]["reason"]):
                if without:
                    link.publish("dev", {"pid": values(t := t + 1, without)})
                await asyncio.sleep(0.02)

    t = 0
    async with Link(broker, ["streamopt/a/status"], lambda _, text, __: statuses.append(json.loads(text))) as link:
        service = asyncio.create_task(serve([loop], broker, state=tmp_path / "state"))
        try:
            await until("are missing: nothing has arrived on dev.")
            await until("op is missing: the last message on dev has no pid.op", "op")
            assert not any("Step the set point" in status["reason"] for status in statuses)
            await until("Step the set point", "nothing")
            await until("pv is missing: messages on dev have stopped.")
        finally:
            service.cancel()
            await asyncio.wait([service])
    with reading(tmp_path / "state") as store:
        assert [replay_session(store, each).verdict for each in store.sessions()] == ["match"]
