import asyncio
import json
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from streamopt.cli import main
from streamopt.dashboard.feed import History
from streamopt.live.mqtt.connection import Broker, Link

DISPATCH = Path(__file__).parents[2] / "examples" / "dispatch.py"
OWN = """
from neighbour import LOWER
from streamopt import Problem

async def distance(x, env):
    return abs(x[:, 0] - env["target"])

own = Problem(distance, LOWER, [1000], integer=True)
"""


class Listener:
    def __init__(self, broker, name):
        self.root, self.heard = f"streamopt/{name}/", defaultdict(list)
        self.link = Link(Broker.parse(broker.url), [self.root + x for x in ("front", "status", "events")], self.hear)

    def hear(self, topic, payload, retained):
        self.heard[topic.removeprefix(self.root)].append(json.loads(payload))

    def send(self, payload, **options):
        self.link.publish(self.root + "env", payload, **options)

    async def until(self, leaf, **fields):
        async with asyncio.timeout(90):
            while not (found := [message for message in self.heard[leaf] if fields.items() <= message.items()]):
                await asyncio.sleep(0.02)
        return found[-1]


@asynccontextmanager
async def tracking(broker, file, name, *options, retained=None):
    listener = Listener(broker, name)
    async with listener.link:
        await listener.link.connected.wait()
        if retained:
            listener.send(retained, retain=True)
        command = [sys.executable, "-m", "streamopt", "track", f"{file}:{name}", "--broker", broker.url, *options]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            try:
                yield listener, process
            finally:
                process.kill()


@pytest.fixture
def own(tmp_path):
    (tmp_path / "neighbour.py").write_text("LOWER = [0]")
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path / "own.py"


async def test_dispatch_follows_its_simulated_market_and_stops_cleanly(mosquitto):
    async with tracking(mosquitto, DISPATCH, "dispatch", "--seed", "1") as (listener, process):
        await listener.until("status", state="waiting", algorithm="srs-plus")
        feed = [sys.executable, DISPATCH, "--port", str(mosquitto.port), "--hours", "1"]
        await asyncio.to_thread(subprocess.run, feed, check=True)
        front = await listener.until("front", v=1, loop="dispatch", converged=True)
        assert front["points"][0]["x"] == pytest.approx([300, 80], abs=5)  # the cheapest burns all the coal it can
        assert front["points"][-1]["x"][1] == pytest.approx(250, abs=5)  # and the cleanest, all the gas

        listener.send(dear_coal := {"demand": 380, "prices": [90, 20, 30]})
        front = await listener.until("front", env=dear_coal, converged=True)
        assert front["points"][0]["x"] == pytest.approx([0, 250], abs=5)
        await listener.until("events", kind="change_detected")
        assert (await listener.until("events", kind="response_shares"))["shares"]
        assert (await listener.until("status", state="converged", changes=1))["shares"]
        page = History()
        for leaf, messages in listener.heard.items():
            for message in messages:
                page = page.after(leaf, json.dumps(message).encode(), False)
        assert page.is_problem and len(page.problem_fronts) == 2 and len(page.responses) == 1
        assert page.looks[0].shift > page.looks[0].threshold and not listener.heard["status"][0]["shares"]

        listener.send(same := dear_coal | {"remark": "unused"})
        await listener.until("front", env=same, changes=1)
        assert (await listener.until("events", kind="no_change"))["shift"] == 0

        process.send_signal(signal.SIGTERM)
        await listener.until("status", state="offline")
        assert process.wait(10) == 0 and "Traceback" not in process.stderr.read()


async def test_it_outlasts_bad_messages_a_failing_objective_and_a_flood(mosquitto, own):
    options = "--algorithm", "dnsga2-a", "--population", "60", "--seed", "1"
    async with tracking(mosquitto, own, "own", *options, retained={"target": 7}) as (listener, process):
        await listener.until("front", env={"target": 7})
        for bad in ("not json", '{"target": NaN}', "[" * 20 + "]" * 20, {"goal": 3}):
            listener.send(bad)
        assert "KeyError: 'target'" in (await listener.until("events", kind="objective_failed"))["text"]
        assert (await listener.until("status", state="failed", algorithm="dnsga2-a"))["counts"]["rejected"] == 3
        await listener.until("events", kind="message_rejected")

        for target in range(501):
            listener.send({"target": target})
        front = await listener.until("front", env={"target": 500}, converged=True)
        assert len(front["points"]) == 1 and front["points"][0]["x"][0] == pytest.approx(500, abs=2)
        assert sum(event["kind"] == "objective_failed" for event in listener.heard["events"]) == 1

        process.kill()
        await listener.until("status", state="offline")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("own.py", "FILE.py:NAME"),
        ("absent.py:own", "no file absent.py"),
        ("own.py:other", "has no 'other'"),
        ("own.py:distance", "distance must be a Problem"),
        ("broken.py:own", "No module named 'absent'"),
        ("absent:own", "No module named 'absent'"),
        ("own:own --algorithm best", "Unknown algorithm"),
        ("own.py:own --population 1", "population"),
    ],
)
def test_a_bad_argument_is_one_message_and_status_2(own, arguments, cause, monkeypatch, capsys, free_port):
    own.with_name("broken.py").write_text("import absent")
    monkeypatch.chdir(own.parent)
    monkeypatch.setattr(sys, "path", list(sys.path))
    broker = f"mqtt://127.0.0.1:{free_port}"
    monkeypatch.setattr(sys, "argv", ["streamopt", "track", *arguments.split(), "--broker", broker])
    with pytest.raises(SystemExit) as stop:
        main()
    out, err = capsys.readouterr()
    assert (stop.value.code, out, err.count("\n")) == (2, "", 1) and cause in err
