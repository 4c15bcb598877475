"""A simulated oven under a PLC's PID, with the real service and bridge around it, for any protocol.

The plant takes its next step as soon as the last has been heard on MQTT, and shows its own clock as `t`. So it runs
as fast as the bridge can poll, and no sample is lost on a busy machine.
"""

import asyncio
import contextlib
import json
from collections import deque

import control
import numpy as np

from streamopt.bridge.relay import Relay
from streamopt.live.mqtt.connection import Link
from streamopt.live.service.serve import serve

GAIN, LAG, DELAY = 2.0, 20.0, 3
START = {"t": 0.0, "sp": 50.0, "pv": 50.0, "op": 25.0, "kc": 0.3, "ti": 40.0}
# Add a [plc] table that maps the names of START, with every = 0.002 and write = true.
LOOP = """
name = "oven"
mode = "auto"
[controller]
form = "standard"
structure = "pi"
kc = 0.3
ti = 40.0
sample_time = 1.0
output = [0, 100]
[search]
population = 20
"""


class Oven:
    def __init__(self):
        self.t, self.temperature, self.integral = 0, START["pv"], START["op"]
        self.line, self.rng = deque([START["op"]] * DELAY), np.random.default_rng(0)

    def scan(self, kc, ti):
        self.t += 1
        sp, pv = 50.0 + 5 * ((self.t + 110) // 150 % 2), self.temperature + self.rng.normal(0, 0.02)
        self.integral += kc / ti * (sp - pv)
        op = min(max(kc * (sp - pv) + self.integral, 0.0), 100.0)
        self.line.append(op)
        self.temperature += (GAIN * self.line.popleft() - self.temperature) * (1 - np.exp(-1 / LAG))
        return {"t": float(self.t), "sp": sp, "pv": pv, "op": op}


def judged(kc, ti):
    """Ms and the integrated error of a set-point step on the true plant, by python-control."""
    z = control.tf([1, 0], [1], 1.0)
    plant = control.c2d(control.tf(GAIN, [LAG, 1]), 1.0) / z**DELAY
    sensitivity = control.feedback(1, plant * kc * (1 + z / (z - 1) / ti))
    error = control.step_response(sensitivity, np.arange(1000)).outputs
    return abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 500)))).max(), abs(error).sum()


async def until(condition, seconds=90):
    async with asyncio.timeout(seconds):
        while not (found := condition()):
            await asyncio.sleep(0.005)
    return found


class Rig:
    """`samples`, `events` and `status` are what was heard. While `sensor` is set, it spoils each scan's values."""

    def __init__(self, name):
        self.root, self.samples, self.events, self.status = f"streamopt/{name}/", [], [], {}
        self.sensor, self.sampled = None, asyncio.Event()

    def hear(self, topic, payload, _retained):
        message = json.loads(payload)
        if topic.endswith("telemetry"):
            self.samples.append(message)
            self.sampled.set()
        elif topic.endswith("events"):
            self.events.append(message)
        else:
            self.status = message

    def send(self, gains, **options):
        self.link.publish(self.root + "gains", gains, **options)

    async def event(self, kind):
        return await until(lambda: next((event for event in self.events if event["kind"] == kind), None))

    async def sample(self, condition=lambda sample: sample["pv"] is not None):
        """The first sample from now on that meets the condition."""
        seen = len(self.samples)
        return await until(lambda: next(filter(condition, self.samples[seen:]), None))

    async def drive(self, get, put):
        oven = Oven()
        while True:
            self.sampled.clear()
            values = oven.scan(get("kc"), get("ti"))
            await put(self.sensor(values) if self.sensor else values)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.1):  # a PLC does not wait for a bridge that is away
                    await self.sampled.wait()


@contextlib.asynccontextmanager
async def bridged(loop, broker, get=None, put=None):
    """Run the bridge. With `get(name)` and `await put(values)`, which reach the server, the oven and service too."""
    rig = Rig(loop.name)
    async with Link(broker, [rig.root + leaf for leaf in ("telemetry", "events", "status")], rig.hear) as rig.link:
        await rig.link.connected.wait()
        async with asyncio.TaskGroup() as group:
            tasks = []
            if put:
                tasks.append(group.create_task(serve([loop], broker)))
                await until(lambda: rig.status.get("state") == "waiting")
                tasks.append(group.create_task(rig.drive(get, put)))
            tasks.append(group.create_task(Relay(loop, broker).run()))
            yield rig
            for task in tasks:
                task.cancel()


async def assert_retuned(rig, get):
    """Wait for the service to learn the oven and retune it, and judge the gains in the server on the true plant."""
    await rig.event("gains_confirmed")
    ms, error = judged(get("kc"), get("ti"))
    assert ms <= 1.8 and error < 0.6 * judged(START["kc"], START["ti"])[1]
