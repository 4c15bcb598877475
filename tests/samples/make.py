"""Store a sample of each format in a folder named after this release: python tests/samples/make.py

Run it once for each release, and never change an earlier release's folder. All the data are simulated.
"""

import asyncio
import contextlib
import json
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

from streamopt import Problem, Tracker
from streamopt.live.loopfile import load_loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.simulator import Device
from streamopt.plants import PLANTS

HERE = Path(__file__).parent
CONFTEST = runpy.run_path(str(HERE.parent / "conftest.py"))
STREAMOPT = [sys.executable, "-m", "streamopt"]
ROOT = "streamopt/heater/"
LOOP = """\
version = 1
name = "heater"
mode = "approve"
pv_unit = "°C"
op_unit = "%"
objectives = ["error", "ms"]

[controller]
kp = 0.4
ki = 0.011
kd = 0.0
sample_time = 1.0
output = [0, 100]

[limits]
max_ms = 1.8

[guard]
stale_after = 3600

[probe]
amplitude = 1.0
hold = 60

[search]
population = 24
seed = 1
"""
EXPERIMENT = """\
problems = ["FDA1"]
algorithms = ["dnsga2-a", "osd-srs@penalty"]
settings = [[5, 10]]
changes = 2
population = 20
runs = 2
indicators = ["igd", "hv", "nnvd"]
preferences = [{ centre = [0.25, 0.5], radius = 0.3 }]

[overrides.FDA1]
variables = 4
"""
PROBLEM = Problem(lambda x, env: np.column_stack([x[:, 0] ** 2, (x[:, 0] - env) ** 2]), [-5], [5])


class Session:
    """A device and an operator, who know the service only by its messages. `heard` keeps them all, their own too."""

    def __init__(self, port):
        self.heard, self._read, self._inbox = [], 0, asyncio.Queue()
        self.link = Link(Broker("127.0.0.1", port), ["streamopt/#"], lambda *message: self._inbox.put_nowait(message))

    async def say(self, leaf, payload):
        self._read = len(self.heard)
        self.link.publish(ROOT + leaf, json.dumps(payload), qos=1)

    async def until(self, leaf, wanted=lambda message: True, **fields):
        """The first such message since the last one that was sent."""
        place = self._read
        while True:
            while place == len(self.heard):
                topic, payload, _ = await self._inbox.get()
                if payload:
                    self.heard.append((topic, json.loads(payload)))
            (topic, message), place = self.heard[place], place + 1
            if topic == ROOT + leaf and fields.items() <= message.items() and wanted(message):
                return message

    async def order(self, action, answer, **fields):
        await self.say("command", {"action": action, **fields})
        return await self.until("events", kind=answer)


@contextlib.asynccontextmanager
async def serving(loop_file, state, port, *flags, log=subprocess.DEVNULL):
    command = [*STREAMOPT, "run", loop_file, "--state", state, "--broker", f"mqtt://127.0.0.1:{port}", *flags]
    async with (session := Session(port)).link, asyncio.timeout(400):
        await session.link.connected.wait()
        with subprocess.Popen(command, stdout=log) as service:
            try:
                yield session
            finally:
                service.send_signal(signal.SIGINT)


async def operate(session, loop_file):
    """Take a simulated heater through every topic and command."""
    loop = load_loop(loop_file)
    device = Device(PLANTS["heater"](), loop.controller, loop.gains, seed=1)

    async def report(count):
        await session.say("telemetry", [device.step() | {"manual": False} for _ in range(count)])

    async def echo():
        device.take(await session.until("gains"))
        await report(3)
        await session.until("events", kind="gains_confirmed")

    await session.until("status", state="waiting")
    await report(1000)
    await session.until("status", state="proposing")
    await session.order("approve", "command_refused", model=0, kp=1.0, ki=0.0, kd=0.0)
    proposal = [message for topic, message in session.heard if topic == ROOT + "status"][-1]["proposal"]
    await session.order("approve", "gains_sent", **{key: proposal[key] for key in ("model", "kp", "ki", "kd")})
    await echo()
    await session.order("rollback", "rollback")
    await echo()
    await session.say("model", {"num": [1.0], "den": [40, 1], "delay": 12.0})
    await session.until("events", kind="response_shares")
    device.take({"kp": 0.5, "ki": 0.012, "kd": 0.0})
    await report(3)
    await session.until("events", kind="gains_changed")
    await session.order("probe", "probe")
    await session.until("probe")
    await session.say("preference", {"limits": {"overshoot": 20}, "centre": {"error": 1.0, "ms": 1.5}, "radius": 0.5})
    await session.until("front", lambda front: "preference" in front)
    await session.say("command", {"action": "dance"})
    await session.until("events", kind="message_rejected")
    await session.order("resume", "resume")
    await session.order("hold", "hold")
    await session.until("status", held=True)
    while not any(topic == ROOT + "history" and len(message["audit"]) == 5 for topic, message in session.heard):
        await report(1)
        await session.until("history")


@contextlib.contextmanager
def mosquitto():
    with tempfile.TemporaryDirectory() as folder:
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        broker = CONFTEST["Mosquitto"](program, Path(folder))
        broker.start()
        try:
            yield broker.port
        finally:
            broker.stop()


async def make(folder, port):
    (folder / "loop.toml").write_text(LOOP)
    async with serving(folder / "loop.toml", folder / "state", port) as session:
        await operate(session, folder / "loop.toml")
    (folder / "state/lock").unlink()

    (folder / "experiment.toml").write_text(EXPERIMENT)
    subprocess.run([*STREAMOPT, "bench", "experiment.toml", "--workers", "1"], cwd=folder, check=True)
    for suffix in ("html", "md", "tex"):  # for people, and made again from the runs
        (folder / f"results/experiment.{suffix}").unlink()

    shutil.copy(HERE.parents[1] / "examples/heater_step.csv", folder)
    with (folder / "tune.json").open("w") as out:
        flags = ["heater_step.csv", "--json", "--loop-file", "tuned.toml"]
        subprocess.run([*STREAMOPT, "tune", *flags], cwd=folder, stdout=out, check=True)
    (folder / "heater_step.csv").unlink()

    tracker = Tracker(PROBLEM, "osd-srs", population=12, seed=1)
    for env in [1] * 10 + [3] * 10:
        front = tracker.step(env)
    tracker.bootstrap(front.x[len(front) // 2], radius=3)
    (folder / "tracker.json").write_text(json.dumps(tracker.save()))


if __name__ == "__main__":
    target = HERE.resolve() / version("streamopt")
    if target.exists():
        sys.exit(f"{target} exists. If this version has not been released, delete it first.")
    with mosquitto() as port, tempfile.TemporaryDirectory() as draft:
        asyncio.run(make(Path(draft), port))
        shutil.copytree(draft, target)
