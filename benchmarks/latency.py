"""Time from a `model` message to its first and its converged front, through Mosquitto."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from brokers import mosquitto

from streamopt.live.mqtt.connection import Broker, Link

LOOP = 'name = "latency"\n[controller]\nkp = 0.5\nki = 0.01\nsample_time = 1.0\noutput = [0, 100]\n'
WARM_UP, MODELS = 5, 50


async def measure(broker):
    heard = asyncio.Queue()
    topics = ["streamopt/latency/front", "streamopt/latency/status"]
    rng, rows = np.random.default_rng(0), []
    async with Link(broker, topics, lambda _, payload, old: old or heard.put_nowait(json.loads(payload))) as link:
        await heard.get()
        for _ in range(WARM_UP + MODELS):
            await asyncio.sleep(0.1)
            gain, lag, delay = np.array([2, 30, 5]) * rng.uniform(0.6, 1.6, 3)
            start, times = time.perf_counter(), []
            link.publish("streamopt/latency/model", {"num": [gain], "den": [lag, 1], "delay": delay})
            while True:
                front = await asyncio.wait_for(heard.get(), 10)
                if front.get("points") and front["model"]["num"] == [gain]:
                    times.append(time.perf_counter() - start)
                    if front["converged"]:
                        break
            rows.append((times[0], times[-1]))
    return 1000 * np.array(rows[WARM_UP:])


def main():
    with tempfile.TemporaryDirectory() as folder, mosquitto() as (url, _):
        (Path(folder) / "loop.toml").write_text(LOOP)
        command = [sys.executable, "-m", "streamopt", "run", "loop.toml", "--broker", url]
        service = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        try:
            times = asyncio.run(measure(Broker.parse(url)))
        finally:
            service.terminate()
            service.wait()
    for name, column in zip(("first front", "converged front"), times.T, strict=True):
        print(f"{name}: median {np.median(column):.0f} ms, p95 {np.quantile(column, 0.95):.0f} ms, {MODELS} models")


if __name__ == "__main__":
    main()
