"""Kill the service with SIGKILL and stop its broker at random moments, and count what is lost. Needs Mosquitto.

    python benchmarks/kills.py [FAULTS]

A stand-in device sends 50 samples a second and echoes its gains, while new models keep the service searching and
sending. Each life of the service has one outage and ends in a kill, and in every fifth both fall during start-up. In
half of the outages the broker loses all that it kept. About half of the faults meet a hold: one that has been obeyed,
one that is sent in the last milliseconds, or one that is sent while the service or the broker is down.
"""

import asyncio
import json
import logging
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from streamopt.live.intake.types import Sample
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.store.database import FILE, reading
from streamopt.live.store.replay import replay_session

LANES = 4  # services, each with a broker of its own
MOST_LOST = "most seconds of telemetry lost"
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

    async def run(self, rate: int = 50) -> None:
        """Send `rate` samples a second."""
        began = time.monotonic()
        for t in range(sys.maxsize):
            pv, op = self.random.gauss(50, 0.05), self.random.gauss(40, 0.05)
            self.sent[pv] = time.monotonic()
            self.link.publish(ROOT + "telemetry", {"t": t, "sp": 50, "pv": pv, "op": op, **self.echo})
            if self.announcing and t % (rate // 3) == 0:
                self.announce()
            await asyncio.sleep(began + (t + 1) / rate - time.monotonic())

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


class Operator:
    """Sends holds around the faults, and sees whether they outlast them."""

    def __init__(self, world: World) -> None:
        self.world, self.counts = world, Counter()
        self.held = self.obeyed = False  # whether the last command was a hold, and whether the status has shown it

    def command(self, *, hold: bool) -> None:
        self.held, self.obeyed = hold, False
        self.counts["holds"] += hold
        self.world.link.publish(ROOT + "command", {"action": "hold" if hold else "resume"}, qos=1)

    async def work(self, holds: list[str]) -> str:
        """Keep the service busy until a fault is due. Returns the kind of hold that goes with it, or "none"."""
        world = self.world
        self.command(hold=False)
        await until(lambda: world.status.get("held") is False)
        world.announcing = True
        await asyncio.sleep(world.random.uniform(0.3, 1.5))
        kind = world.random.choice(holds + ["none"] * len(holds))
        if kind in ("obeyed", "last"):
            self.command(hold=True)
            await asyncio.sleep(world.random.uniform(0.001, 0.005))
        if kind == "obeyed":
            await until(lambda: world.status["held"])
            self.obeyed = True
        world.announcing = False
        return kind

    async def recovered(self, *, restarted: bool) -> None:
        """Wait for a new status and a front. A hold must be in force, with no new gains before it or under it."""
        world, since, before = self.world, time.time(), self.world.front
        heard = {message["id"] for message in world.gains}
        await until(lambda: "held" in world.status and world.status["wall"] > since)
        as_it_was = world.status["mode"] == "auto" and (self.held or not world.status["held"])
        lost = self.obeyed and not world.status["held"]
        if restarted and before:  # a later model may have been accepted just before the kill
            await until(lambda: world.front is not before)
            same = world.front["model"] == before["model"] or world.front["model"]["id"] > before["model"]["id"]
            as_it_was = as_it_was and same and bool(world.front["points"])
        self.counts["recoveries without front or mode"] += not as_it_was
        if self.held or not before:
            before = world.front
            world.announce()
            await until(lambda: world.front is not before)
        if self.held:
            await asyncio.sleep(0.3)
            with suppress(TimeoutError):
                await asyncio.wait_for(until(lambda: world.status["held"]), 20)
            # A service that runs on may rightly have sent gains before a broker that is back gave it the hold.
            gains = (restarted or self.obeyed) and not {message["id"] for message in world.gains} <= heard
            self.counts["holds lost"] += lost or gains or not world.status["held"]
            self.obeyed = True

    async def outage(self, broker) -> None:
        forget = self.world.random.random() < 0.5
        hold = await self.work(["obeyed"] if forget else ["obeyed", "last", "down"])
        broker.stop(forget=forget)
        if hold == "down":
            self.command(hold=True)
        await asyncio.sleep(self.world.random.uniform(0, 1))
        broker.start()
        await self.recovered(restarted=False)


def unrecorded(world: World, state: Path, since: float) -> list[float]:
    """When each sample left that was sent `since` and is not in the last session."""
    with reading(state) as store:
        kept = {item.pv for _, item in store.inputs(store.sessions()[-1].id) if isinstance(item, Sample)}
    return [sent for pv, sent in world.sent.items() if sent >= since and pv not in kept]


async def trial(url: str, folder: Path, kills: int, seed: int = 0, broker=None) -> dict[str, float]:
    """With a `broker` that can be stopped, each life also has an outage."""
    (folder / "oven.toml").write_text(LOOP)
    world, state, lost = World(Broker.parse(url), seed), folder / "state", 0.0
    operator = Operator(world)
    async with world.link, asyncio.TaskGroup() as tasks:
        device = tasks.create_task(world.run())
        for k in range(kills):
            async with service(folder / "oven.toml", "--broker", url, "--state", state):
                if early := k % 5 == 3:
                    await asyncio.sleep(world.random.uniform(0, 0.7))
                    if broker:
                        broker.stop()
                        broker.start()
                    await asyncio.sleep(world.random.uniform(0, 0.7))
                else:
                    await operator.recovered(restarted=True)
                    if broker:
                        await operator.outage(broker)
                    up = time.monotonic()
                    hold = await operator.work(["obeyed", "last", "down"] if k < kills - 1 else ["none"])
                killed = time.monotonic()
            if not early:
                lost = max(lost, killed - min(unrecorded(world, state, up), default=killed))
                await until(lambda: world.status["state"] == "offline")
                if hold == "down":
                    operator.command(hold=True)
            await until(world.link.connected.is_set)
            await asyncio.sleep(0.05)  # for the broker to take that hold
        device.cancel()
    return {
        "kills": kills,
        "broker outages": kills if broker else 0,
        **{name: operator.counts[name] for name in ("holds", "holds lost", "recoveries without front or mode")},
        MOST_LOST: round(lost, 2),
        **await asyncio.to_thread(records, world, state),
    }


def records(world: World, state: Path) -> dict[str, int]:
    with reading(state / FILE) as store:
        audited = [{"id": row["id"], **row["gains"]} for row in store.audit() if row["kind"] == "sent"]
        verdicts = [replay_session(store, session).verdict for session in store.sessions()]
    heard = {(m["id"], m["kp"], m["ki"], m["kd"], m["tf"]) for m in world.gains}
    return {
        "gain changes heard": len(heard),
        "missing from the audit trail": len(heard - {tuple(row.values()) for row in audited}),
        "ids used twice": len(audited) - len({row["id"] for row in audited}),
        "sessions": len(verdicts),
        "sessions that replay differently": len(verdicts) - verdicts.count("match"),
    }


def lane(kills: int, seed: int) -> dict[str, float]:
    from brokers import Mosquitto  # a test runs `trial` without this folder on its path

    logging.getLogger("streamopt").setLevel(logging.ERROR)  # the device would tell of each outage
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), persistence=True) as broker:
        return asyncio.run(trial(broker.url, Path(folder), kills, seed, broker))


def main(faults: int) -> None:
    shares = [len(range(seed, faults // 2, LANES)) for seed in range(min(LANES, faults // 2))]
    with ProcessPoolExecutor(LANES, multiprocessing.get_context("spawn")) as pool:
        lanes = list(pool.map(lane, shares, range(LANES)))
    for name in lanes[0]:
        print(f"{name:40}{(max if name == MOST_LOST else sum)(figures[name] for figures in lanes)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
