import asyncio
import contextlib
import json
import re
import runpy
import sqlite3
import sys
from pathlib import Path
from unittest.mock import ANY

import control
import numpy as np
import pytest
from paho.mqtt import publish

from streamopt.cli import main
from streamopt.live.intake.parser import Parser
from streamopt.live.loopfile import Loop, load_loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.retuner.supervisor import Supervisor
from streamopt.live.service.serve import serve
from streamopt.live.simulator import Device
from streamopt.live.store.database import FILE, reading
from streamopt.live.store.replay import replay_session
from streamopt.plants import PLANTS, loop_file

OVEN = Loop.parse('name = "oven"\n[controller]\nkp = 2.0\nki = 0.02\nsample_time = 1.0\noutput = [0, 100]')
AUTO = Loop.parse('mode = "auto"\n' + OVEN.text)
MODEL = {"num": [2.0], "den": [30, 1], "delay": 5.0}


def readings(times):
    return [{"t": t, "sp": 50, "pv": 50 + t % 3 / 100, "op": 40 + t % 2, "kp": 2.0, "ki": 0.02} for t in times]


class Client:
    def __init__(self, name):
        self.root, self.heard = f"streamopt/{name}/", asyncio.Queue()

    def hear(self, topic, payload, _retained):
        self.heard.put_nowait((topic.removeprefix(self.root), json.loads(payload)))

    def say(self, leaf, payload, **options):
        self.link.publish(self.root + leaf, payload, **options)

    async def next(self, leaf, **fields):
        async with asyncio.timeout(90):
            while True:
                topic, message = await self.heard.get()
                if topic == leaf and all(message.get(key) == value for key, value in fields.items()):
                    return message


@contextlib.asynccontextmanager
async def served(loop, url, *others, **options):
    broker, client = Broker.parse(url), Client(loop.name)
    topics = [client.root + leaf for leaf in ("front", "status", "events", "gains")]
    async with Link(broker, topics, client.hear) as client.link:
        await client.link.connected.wait()
        service = asyncio.create_task(serve([loop, *others], broker, **options))
        try:
            while (await client.next("status"))["state"] == "offline":
                pass
            yield client
        finally:
            service.cancel()
            await asyncio.wait([service])


async def test_a_model_brings_a_front_that_is_stable_on_it(mosquitto):
    async with served(OVEN, mosquitto.url) as client:
        client.say("model", "{not json")
        await client.next("events", kind="message_rejected")
        for gain in (2.0, -5.0):
            client.say("model", {"num": [gain], "den": [30, 1], "delay": 5.0})
            front = await client.next("front", converged=True)
            assert front["model"]["num"] == [gain] and len(front["points"]) > 20
            z = control.tf([1, 0], [1], 1.0)
            plant = control.c2d(control.tf(gain, [30, 1]), 1.0) / z**5
            for point in front["points"][::10]:
                kp, ki, kd, tf = (point[name] for name in ("kp", "ki", "kd", "tf"))
                pid = kp + ki * z / (z - 1) + kd * (z - 1) / ((tf + 1) * z - tf)
                sensitivity = control.feedback(1, plant * pid)
                assert abs(sensitivity.poles()).max() < 1
                peak = abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 2000)))).max()
                assert point["ms"] == pytest.approx(peak, rel=5e-3)
        assert (await client.next("status", state="tuned"))["changes"] == 1


async def test_the_servo_front_empties_with_a_reason_and_returns(mosquitto):
    async with served(load_loop(loop_file("servo")), mosquitto.url) as client:
        for t, stabilisable in [(10, True), (60, False), (75, False), (102, True)]:
            ageing = 30 * np.sin(np.pi * t / 50)
            client.say("model", {"num": [400], "den": [3 + ageing, 43 + ageing, 0]})
            front = await client.next("front", converged=True)
            assert bool(front["points"]) == stabilisable
            if not stabilisable:
                assert front["recommended"] is None
                assert "no stabilising gains" in (await client.next("status", state="no_gains"))["reason"]


async def test_kills_lose_no_audit_record_and_under_a_second_of_telemetry(mosquitto, tmp_path):
    trial = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/kills.py"))["trial"]
    figures = await trial(mosquitto.url, tmp_path, 3)
    assert figures["gain changes heard"] > 0 and figures["most seconds of telemetry lost"] <= 1
    assert figures["missing from the audit trail"] == figures["ids used twice"] == 0
    assert figures["recoveries without front or mode"] == figures["holds lost"] == 0
    assert figures["sessions that replay differently"] == 0


async def test_after_a_broker_restart_the_front_is_back_and_commands_are_heard(mosquitto):
    async with served(OVEN, mosquitto.url) as client:
        client.say("model", MODEL)
        front = await client.next("front", converged=True)
        mosquitto.stop()
        mosquitto.start()
        async with asyncio.timeout(10):
            assert await client.next("front") == front
        client.say("command", {"action": "hold"})
        await client.next("events", kind="hold")


async def test_gains_that_cannot_be_audited_are_not_sent_until_they_can(mosquitto, tmp_path):
    async with served(AUTO, mosquitto.url, state=tmp_path / "state") as client:
        with contextlib.closing(sqlite3.connect(tmp_path / "state" / FILE)) as db:
            db.execute("CREATE TRIGGER full BEFORE INSERT ON audit BEGIN SELECT RAISE(FAIL, 'disk full'); END")
            client.say("telemetry", readings(range(20)))
            client.say("model", MODEL)
            while (heard := await asyncio.wait_for(client.heard.get(), 60))[1].get("state") != "failed":
                assert heard[0] != "gains"
            assert "disk full" in heard[1]["reason"]
            db.execute("DROP TRIGGER full")
        await client.next("front", converged=True)
        client.say("telemetry", readings(range(20, 60)))
        gains = await client.next("gains")
        with reading(tmp_path / "state") as store:
            (row,) = store.audit()
        assert (row["id"], row["gains"]["kp"], row["before"]["kp"], row["model"]["num"]) == (1, gains["kp"], 2.0, [2.0])


async def test_a_failing_loop_restarts_on_hold_and_leaves_the_other_running(mosquitto, monkeypatch):
    handle = Supervisor.handle

    async def brittle(self, item):
        if self.loop.name == "oven" and getattr(item, "action", None) == "probe":
            raise ZeroDivisionError("a bug")
        await handle(self, item)

    monkeypatch.setattr(Supervisor, "handle", brittle)
    other = Client("kiln")
    async with (
        served(OVEN, mosquitto.url, Loop.parse(OVEN.text.replace("oven", "kiln"))) as client,
        Link(Broker.parse(mosquitto.url), [other.root + "status"], other.hear) as other.link,
    ):
        await other.next("status", state="waiting")
        client.say("command", {"action": "probe"})
        assert "a bug" in (await client.next("status", state="failed"))["reason"]
        client.say("command", {"action": "hold"})
        other.say("telemetry", readings([0]))
        await other.next("status", state="learning")
        await client.next("status", state="holding")


async def test_gains_are_withheld_while_a_hold_waits_behind_a_search(mosquitto):
    async with served(AUTO, mosquitto.url) as client:
        client.say("telemetry", readings(range(20)))
        client.say("model", MODEL)
        client.say("command", {"action": "hold"})
        while (heard := await asyncio.wait_for(client.heard.get(), 60))[1].get("state") != "holding":
            assert heard[0] != "gains"


async def test_samples_in_a_rush_decide_as_one_at_a_time_and_replay_agrees(mosquitto, tmp_path, monkeypatch, capsys):
    loop, state = load_loop(loop_file("heater")), tmp_path / "state"
    device, samples, slow = Device(PLANTS["heater"](), loop.controller, loop.gains), [], []

    def hear(leaf, payload):
        if leaf == "gains":
            device.take(payload)
        elif leaf == "events":
            slow.append(json.loads(json.dumps(payload)))

    # The plant waits for every decision, as it all but does in real time.
    supervisor, parser = Supervisor(loop, hear), Parser(loop)
    await supervisor.start()
    for k in range(2500):
        samples.append(json.dumps(device.step()))
        for item in parser.read("streamopt/heater/telemetry", samples[-1].encode(), False, float(k)):
            await supervisor.handle(item)
    assert {"model_accepted", "gains_sent", "gains_confirmed"} <= {event["kind"] for event in slow}

    async with served(loop, mosquitto.url, state=state) as client:
        for sample in samples:
            client.say("telemetry", sample)
            await asyncio.sleep(0)
        client.say("command", {"action": "resume"})
        assert [await client.next("events") for _ in slow] == [event | {"wall": ANY} for event in slow]
        await client.next("events", kind="resume")

    async def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamopt", *arguments, str(state)])

        def run():
            with pytest.raises(SystemExit) as stop:
                main()
            return stop.value.code

        return await asyncio.to_thread(run), capsys.readouterr().out

    status, out = await command("replay", "--json")
    assert (status, json.loads(out)["match"]) == (0, True)
    assert next(e for e in slow if e["kind"] == "gains_sent") in json.loads(out)["sessions"][0]["decisions"]
    assert "sent       #1 kp" in (await command("audit"))[1]

    with contextlib.closing(sqlite3.connect(state / FILE)) as db:
        db.executescript("DELETE FROM inputs WHERE n > 900; UPDATE progress SET handled = 900")
        status, out = await command("replay")
        assert status == 1 and "DIFFERS" in out
        db.executescript("DELETE FROM inputs WHERE n < 890")
    with reading(state) as store:
        assert replay_session(store, store.sessions()[0]).verdict == "cut"


@pytest.mark.parametrize("algorithm", ["dvepso", "sdnsga3", "hde"])
async def test_one_line_changes_the_servo_s_algorithm_and_a_preference_steers_it(algorithm, mosquitto):
    text = re.sub(r"(?m)^algorithm = .*", f'algorithm = "{algorithm}"', loop_file("servo").read_text())
    async with served(Loop.parse(text), mosquitto.url) as client:
        client.say("preference", {"limits": {"overshot": 5}})
        assert "Did you mean 'overshoot'" in (await client.next("events", kind="message_rejected"))["text"]
        client.say("preference", {"limits": {"ms": 1.5}}, retain=True)
        for a1 in (10, 25):
            client.say("model", {"num": [400], "den": [a1, a1 + 40, 0]})
            await client.next("status", state="searching")
            fronts = []
            while (message := await asyncio.wait_for(client.heard.get(), 90))[1].get("state") != "holding":
                fronts += [message[1]] if message[0] == "front" else []
            front = fronts[-1]
            assert front["points"] and max(point["ms"] for point in front["points"]) <= 1.5


async def test_a_hold_gets_past_a_flood_of_telemetry_in_the_brokers_queue(mosquitto):
    def flood():  # the event loop, and so the service, stands still meanwhile
        lines = [("streamopt/oven/telemetry", json.dumps(reading), 1) for reading in readings(range(1500))]
        lines.append(("streamopt/oven/command", '{"action": "hold"}', 1))
        publish.multiple(lines, "127.0.0.1", mosquitto.port)

    async with served(AUTO, mosquitto.url) as client:
        flood()
        assert (await client.next("status", held=True))["state"] == "holding"


async def test_a_claim_whose_handover_is_not_strict_json_puts_the_loop_on_hold(mosquitto):
    claim = '{"v": 1, "act": "keep", "service": "x", "term": 1, "stamp": 0, "handover": {"t": NaN}}'
    will = '{"state": "offline", "service": "x", "term": 1}'
    retained = [("streamopt/oven/claim", claim, 1, True), ("streamopt/oven/status", will, 1, True)]
    publish.multiple(retained, "127.0.0.1", mosquitto.port)
    async with served(AUTO, mosquitto.url) as client:
        client.say("telemetry", readings([0]))
        assert (await client.next("status"))["held"]
