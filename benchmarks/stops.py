"""Stop `streamopt run` under load at random moments, and time each stop. Needs Mosquitto and psutil.

    python benchmarks/stops.py [STOPS]

A stand-in device sends 200 samples a second, and new models keep the service searching. The stops alternate between
the embedded broker and Mosquitto, and between SIGTERM and SIGINT. One in three falls during start-up.
"""

import asyncio
import contextlib
import logging
import random
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import psutil
from brokers import mosquitto
from kills import LOOP, World, until

from streamopt.live.mqtt.connection import Broker
from streamopt.parallel import cores

RATE = 200  # samples a second
PROMPT, HUNG = 5.0, 15.0  # seconds


class Stop(NamedTuple):
    early: bool
    seconds: float
    status: int | None
    complaints: str
    children_left: int
    told_offline: bool


async def load(process: asyncio.subprocess.Process, seed: int, serving: asyncio.Future[World]) -> None:
    """Feed the broker that the service names, and read all that it prints."""
    while not (line := (await process.stdout.readline()).decode()).startswith("Broker: "):
        if not line:
            return
    world = World(Broker.parse(line.split()[1]), seed)
    world.announcing = True
    async with world.link, asyncio.TaskGroup() as tasks:
        tasks.create_task(world.run(RATE))
        tasks.create_task(process.stdout.read())
        await until(lambda: world.status.get("state", "offline") != "offline")
        serving.set_result(world)


async def one_stop(k: int, folder: Path, url: str, start_ups: list[float]) -> Stop:
    chance, early = random.Random(k), k % 3 == 2 and bool(start_ups)
    arguments = ["run", folder / "oven.toml", "--state", folder / f"state-{k}", *["--broker", url] * (k % 2)]
    began, serving = time.monotonic(), asyncio.Future[World]()
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "streamopt", *arguments, stdout=PIPE, stderr=PIPE
    )
    loading = asyncio.create_task(load(process, k, serving))
    try:
        if early:
            await asyncio.sleep(chance.uniform(0, statistics.median(start_ups)))
        else:
            await until(serving.done)
            start_ups.append(time.monotonic() - began)
            await asyncio.sleep(chance.uniform(0, 2.5))
        children, signalled = psutil.Process(process.pid).children(recursive=True), time.monotonic()
        process.send_signal(signal.SIGINT if k // 2 % 2 else signal.SIGTERM)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), HUNG)
        seconds, status = time.monotonic() - signalled, process.returncode
        await asyncio.sleep(0.1)
    finally:
        loading.cancel()
        await asyncio.wait([loading])
        if process.returncode is None:
            process.kill()
    told = not serving.done() or serving.result().status["state"] == "offline"
    complaints = (await process.stderr.read()).decode()
    return Stop(early, seconds, status, complaints, sum(child.is_running() for child in children), told)


async def trial(count: int) -> list[Stop]:
    numbers, stops, start_ups = iter(range(count)), [], []

    async def lane() -> None:
        with tempfile.TemporaryDirectory() as folder, mosquitto() as (url, _):
            Path(folder, "oven.toml").write_text(LOOP)
            for k in numbers:
                stops.append(await one_stop(k, Path(folder), url, start_ups))

    await asyncio.gather(*(lane() for _ in range(cores() + 1)))
    return stops


def main(count: int) -> None:
    stops = asyncio.run(trial(count))
    seconds = [stop.seconds for stop in stops]
    figures = {
        "stops": len(stops),
        "during start-up": sum(stop.early for stop in stops),
        f"ended within {PROMPT:g} s": sum(each <= PROMPT for each in seconds),
        "median seconds": round(statistics.median(seconds), 3),
        "slowest seconds": round(max(seconds), 3),
        "ended with status 0": sum(stop.status == 0 for stop in stops),
        "ended by the signal, in the first imports": sum(stop.early and (stop.status or 0) < 0 for stop in stops),
        "left a status other than offline": sum(not stop.told_offline for stop in stops),
        "child processes left": sum(stop.children_left for stop in stops),
        "wrote to standard error": sum(bool(stop.complaints) for stop in stops),
    }
    for name, figure in figures.items():
        print(f"{name:45}{figure}")
    print(*{stop.complaints for stop in stops}, sep="", end="", file=sys.stderr)


if __name__ == "__main__":
    logging.getLogger("streamopt").setLevel(logging.ERROR)  # the device would tell of each broker that stops
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
