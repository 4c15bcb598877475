"""One service, many simulated loops, in real time behind Mosquitto. See docs/results.md.

    python benchmarks/fleet.py 20 200 [--seconds 600] [--work learnt|announced|idle] [-- FLAGS FOR RUN]

Every loop sends one sample a second, and its plant changes every 100 to 140 s. A `learnt` loop moves its set point
every 40 s, and the service fits the answers. An `announced` loop sends a model message at each change instead. An
`idle` loop announces one model and then stands still, and its costs are those of the run's second half.
"""

import argparse
import asyncio
import math
import subprocess
import sys
import tempfile
import time
from array import array
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from brokers import mosquitto
from pydantic_core import from_json

from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import load_loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.simulator import Device
from streamopt.live.store.database import reading
from streamopt.plants.processes import Process

LOOP = """name = "{name}"
mode = "auto"
controller = {{kp = 0.3, ki = 0.06, sample_time = 1.0, output = [0, 100]}}
"""
SLICES = 20  # of each second, over which the loops' samples are spread
SETTLING = 5.0  # seconds left for the last fronts and commits
TRAFFIC = "$SYS/broker/bytes/received"  # which Mosquitto reports every 10 s


class Flow(Process):
    """A quick loop, whose gain is in turn as new and about 1.6 times that. No two have the same parameters."""

    about, speed, hold, noise, lags, changed = "A flow", 1.0, 40.0, 0.05, (0.7,), 1.0

    def __init__(self, rng, work):
        self.setpoints = (50.0,) if work != "learnt" else (50.0, 56.0, 47.0, 54.0)
        super().__init__(steady=True)
        self.story = None  # or each device would keep a comparison that nobody reads
        self.work, self.delay, self.leak = work, rng.uniform(1.5, 2.5), 1 / rng.uniform(3, 5)
        self.gains = rng.uniform(0.8, 1.1) * np.array([1, rng.uniform(1.5, 1.7)])
        self.spell = rng.uniform(100, 140)
        self.offset = rng.uniform(0, self.spell)

    def changes(self, t):
        return 0 if self.work == "idle" else int((t + self.offset) / self.spell)

    def setpoint(self, t):
        return super().setpoint(t + self.offset)

    def advance(self, t, op, dt):
        self.rate = self.leak * float(self.gains[self.changes(t) % 2])
        super().advance(t, op, dt)

    def announcement(self, t):
        if self.work != "learnt" and t >= self.offset / 10:
            return replace(self.linearised(50.0), num=(self.rate,))


class Site:
    """The devices, and when each thing was sent or heard."""

    def __init__(self, files, work):
        self.devices = {}
        for seed, loop in enumerate(map(load_loop, files)):
            plant = Flow(np.random.default_rng(seed), work)
            self.devices[loop.name] = Device(plant, loop.controller, loop.gains, seed=seed)
        self.up, self.events, self.traffic = set(), Counter(), []
        self.sent, self.announced = {name: array("d") for name in self.devices}, {}
        self.moments = {}  # for each model of each loop: its cause, its acceptance, its first and its converged front

    def hear(self, topic, payload, _retained):
        now, (_, name, leaf) = time.monotonic(), topic.split("/", 2)
        if topic == TRAFFIC:
            self.traffic.append((now, int(payload)))
        elif leaf == "status" and from_json(payload)["state"] == "waiting":
            self.up.add(name)
        elif leaf == "gains":
            self.devices[name].take(from_json(payload))
        elif leaf == "events":
            event = from_json(payload)
            self.events[event["kind"]] += 1
            if event["kind"] == "model_accepted":
                cause = self.announced[name][1] if name in self.announced else self.sent[name][int(event["t"])]
                self.moments[name, event["model"]["id"]] = {"cause": cause, "accepted": now}
        elif leaf == "front" and (front := from_json(payload))["points"]:
            moments = self.moments[name, front["model"]["id"]]
            moments.setdefault("front", now)
            if front["converged"]:
                moments.setdefault("converged", now)

    async def run(self, link, seconds):
        begin, devices = time.monotonic(), list(self.devices.items())
        for tick in range(seconds * SLICES):
            await asyncio.sleep(begin + tick / SLICES - time.monotonic())
            for name, device in devices[tick % SLICES :: SLICES]:
                sample = device.step()
                self.sent[name].append(time.monotonic())
                link.publish(f"streamopt/{name}/telemetry", sample)
                model = device.plant.announcement(sample["t"])
                if model and model != self.announced.get(name, [None])[0]:
                    self.announced[name] = model, time.monotonic()
                    link.publish(f"streamopt/{name}/model", {"num": model.num, "den": model.den, "delay": model.delay})
        await asyncio.sleep(SETTLING)

    def delays(self, start, end):
        """The median and p95, in ms. One that never came counts as endless."""
        spans = [1000 * (moments.get(end, math.inf) - moments[start]) for moments in self.moments.values()]
        return "{:.0f} / {:.0f}".format(*np.quantile(spans or [math.nan], [0.5, 0.95], method="higher"))


def family(process):
    return [process, *process.children(recursive=True)]


def processor_seconds(service, broker):
    groups = family(service), [service], [broker], [psutil.Process()]
    return np.array([sum(sum(process.cpu_times()[:2]) for process in group) for group in groups])


async def measure(site, url, service, broker, seconds, uncounted):
    began, peak = time.monotonic(), 0
    async with Link(Broker.parse(url), ["streamopt/+/status"], site.hear):
        while len(site.up) < len(site.devices):
            if service.poll() is not None:
                sys.exit("The service has ended.")
            await asyncio.sleep(0.1)
    start_up = time.monotonic() - began
    topics = [TRAFFIC, *(f"streamopt/+/{leaf}" for leaf in ("gains", "events", "front"))]
    async with Link(Broker.parse(url), topics, site.hear) as link:
        await asyncio.sleep(SETTLING)
        running = asyncio.create_task(site.run(link, seconds))
        await asyncio.sleep(uncounted)
        site.traffic, counted_from, before = [], time.monotonic(), processor_seconds(service, broker)
        while not running.done():
            peak = max(peak, sum(process.memory_info().rss for process in family(service)))
            await asyncio.wait([running], timeout=1)
        running.result()
        seconds = time.monotonic() - counted_from - SETTLING
        cores = (processor_seconds(service, broker) - before) / seconds
    times, received = np.transpose(site.traffic) if len(site.traffic) > 1 else ([0, 1], [0, math.nan])
    return {
        "start-up, s": f"{start_up:.0f}",
        "peak memory, MB": f"{peak / 1e6:.0f}",
        "cores: service / its main process": "{:.3f} / {:.3f}".format(*cores[:2]),
        "cores: broker / devices": "{:.3f} / {:.3f}".format(*cores[2:]),
        "MQTT, kB/s": f"{(received[-1] - received[0]) / (times[-1] - times[0]) / 1e3:.0f}",
    }


def handled_samples(state):
    with reading(state) as store:
        return sum(
            isinstance(item, Sample) and n <= session.handled
            for session in store.sessions()
            for n, item in store.inputs(session.id)
        )


def trial(count, options):
    with tempfile.TemporaryDirectory() as folder, mosquitto() as (url, broker):
        loops, state = Path(folder, "loops"), Path(folder, "state")
        loops.mkdir()
        for k in range(count):
            (loops / f"flow{k}.toml").write_text(LOOP.format(name=f"flow{k}"))
        site = Site(sorted(loops.iterdir()), options.work)
        command = [sys.executable, "-m", "streamopt", "run", loops, "--broker", url, "--state", state, *options.flags]
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as service:
            try:
                span = options.seconds, options.seconds / 2 if options.work == "idle" else 0
                costs = asyncio.run(measure(site, url, service, psutil.Process(broker.pid), *span))
            finally:
                service.terminate()
                stopping = time.monotonic()
        stop, sent = time.monotonic() - stopping, sum(map(len, site.sent.values()))
        changes = sum(device.plant.changes(device.t) for device in site.devices.values())
        return {
            "loops": count,
            "samples sent / dropped": f"{sent} / {sent - handled_samples(state)}",
            "changes / models / gains sent": f"{changes} / {len(site.moments)} / {site.events['gains_sent']}",
            "accepted to front, ms": site.delays("accepted", "front"),
            "accepted to converged, ms": site.delays("accepted", "converged"),
            "sample or message to front, ms": site.delays("cause", "front"),
            **costs,
            "stop, s": f"{stop:.1f}",
            "state, MB": f"{sum(file.stat().st_size for file in state.iterdir()) / 1e6:.0f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("loops", type=int, nargs="+")
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--work", choices=["learnt", "announced", "idle"], default="learnt")
    split = [*sys.argv, "--"].index("--")
    options = parser.parse_args(sys.argv[1:split], argparse.Namespace(flags=sys.argv[split + 1 :]))
    for count in options.loops:
        print(*(f"{name:38}{figure}" for name, figure in trial(count, options).items()), "", sep="\n", flush=True)
