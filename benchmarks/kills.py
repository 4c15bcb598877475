"""Kill the service with SIGKILL at random moments, and count what is lost. Needs Mosquitto.

    python benchmarks/kills.py [KILLS]

A stand-in device sends 50 samples a second and echoes its gains, while new models keep the service searching and
sending. Every fifth kill falls during start-up, and about one round in four is spent on hold.
"""

import asyncio
import json
import multiprocessing
import random
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import asynccontextmanager
from pathlib import Path

from streamopt.live.intake.types import Sample
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.store.database import FILE, reading
from streamopt.live.store.replay import replay_session

ROOT = "streamopt/oven/"
LOOP = """
name = "oven"
mode = "auto"
controller = {kp = 1.0, ki = 0.03, sample_time = 1.0, output = [0, 100]}
limits = {max_noise_gain = 20}
search = {population = 30}
guard = {dwell = 0}
"""


class World:
    """The device and the operator, and all that they have sent and heard."""

    def __init__(self, broker: Broker, seed: int) -> None:
        self.link = Link(broker, [ROOT + leaf for leaf in ("front", "status", "events", "gains")], self.hear)
        self.random = random.Random(seed)
        self.echo = {"kp": 1.0, "ki": 0.03, "kd": 0.0}
        self.gains: list[dict] = []
        self.sent: dict[float, float] = {}  # when each sample left, by its pv, which is unique
        self.status: dict = {}
        self.front: dict = {}
        self.announcing = False

    def hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        message = json.loads(payload)
        if topic == ROOT + "gains":
            self.gains.append(message)
            self.echo = {name: message[name] for name in self.echo}
        elif topic == ROOT + "status":
            self.status = message
        elif topic == ROOT + "front" and message["converged"]:
            self.front = message

    async def run(self) -> None:
        for t in range(sys.maxsize):
            pv, op = self.random.gauss(50, 0.05), self.random.gauss(40, 0.05)
            self.sent[pv] = time.monotonic()
            self.link.publish(ROOT + "telemetry", {"t": t, "sp": 50, "pv": pv, "op": op, **self.echo})
            if self.announcing and t % 15 == 0:
                self.announce()
            await asyncio.sleep(0.02)

    def announce(self) -> None:
        self.link.publish(ROOT + "model", {"num": [self.random.uniform(1, 4)], "den": [30, 1], "delay": 5})


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.005)


@asynccontextmanager
async def service(*arguments: object):
    """`streamopt run`, killed on leaving. It is forked with its imports done, which saves seconds each time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["streamopt.cli", "streamopt.live.service.serve", "streamopt.live.mqtt.broker", "control"]
    )
    script = "import os, sys, streamopt.cli; sys.stdout = open(os.devnull, 'w'); streamopt.cli.app(arguments)"
    process = context.Process(target=exec, args=(script, {"arguments": ["run", *map(str, arguments)]}))
    await asyncio.to_thread(process.start)
    try:
        yield
    finally:
        process.kill()
        process.join()


async def one_life(world: World, *, hold: bool, was_held: bool) -> tuple[bool, float]:
    """Whether the service came back as it was, and when it did."""
    before, world.front = world.front, {}
    await until(lambda: world.status.get("state", "offline") != "offline")
    up, resumed = time.monotonic(), world.status["mode"] == "auto" and world.status["held"] == was_held
    if not before:
        world.announce()
    await until(lambda: world.front)
    if before:  # a later model may have been accepted just before the kill
        same = world.front["model"] == before["model"] or world.front["model"]["id"] > before["model"]["id"]
        resumed = resumed and same and bool(world.front["points"])
    world.link.publish(ROOT + "command", {"action": "hold" if hold else "resume"}, qos=1)
    await until(lambda: world.status["held"] == hold)
    world.announcing = True
    await asyncio.sleep(world.random.uniform(0.3, 1.8))
    world.announcing = False
    return resumed, up


def unrecorded(world: World, state: Path, since: float) -> list[float]:
    """When each sample left that was sent `since` and is not in the last session."""
    with reading(state) as store:
        kept = {item.pv for _, item in store.inputs(store.sessions()[-1].id) if isinstance(item, Sample)}
    return [sent for pv, sent in world.sent.items() if sent >= since and pv not in kept]


async def trial(url: str, folder: Path, kills: int, seed: int = 0) -> dict[str, float]:
    (folder / "oven.toml").write_text(LOOP)
    world, state = World(Broker.parse(url), seed), folder / "state"
    held, not_resumed, lost = False, 0, 0.0
    async with world.link, asyncio.TaskGroup() as tasks:
        device = tasks.create_task(world.run())
        for k in range(kills):
            async with service(folder / "oven.toml", "--broker", url, "--state", state):
                if early := k % 5 == 4:
                    await asyncio.sleep(world.random.uniform(0, 1))
                else:
                    hold = k % 4 == 1
                    resumed, up = await one_life(world, hold=hold, was_held=held)
                    held, not_resumed = hold, not_resumed + (not resumed)
                killed = time.monotonic()
            if not early:
                lost = max(lost, killed - min(unrecorded(world, state, up), default=killed))
            await until(lambda: world.status["state"] == "offline")
        device.cancel()
    with reading(state / FILE) as store:
        audited = [{"id": row["id"], **row["gains"]} for row in store.audit() if row["kind"] == "sent"]
        verdicts = [replay_session(store, session).verdict for session in store.sessions()]
    heard = {(m["id"], m["kp"], m["ki"], m["kd"], m["tf"]) for m in world.gains}
    return {
        "kills": kills,
        "gain changes heard": len(heard),
        "missing from the audit trail": len(heard - {tuple(row.values()) for row in audited}),
        "ids used twice": len(audited) - len({row["id"] for row in audited}),
        "most seconds of telemetry lost": round(lost, 2),
        "restarts without front, mode or hold": not_resumed,
        "sessions": len(verdicts),
        "sessions that replay differently": len(verdicts) - verdicts.count("match"),
    }


def main(kills: int) -> None:
    from brokers import mosquitto  # a test runs `trial` without this folder on its path

    with tempfile.TemporaryDirectory() as folder, mosquitto() as (url, _):
        figures = asyncio.run(trial(url, Path(folder), kills))
    for name, figure in figures.items():
        print(f"{name:40}{figure}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
