"""The service's resident memory over a long run of the simulated heater, in auto, with a state folder. Linux only.

    python benchmarks/memory.py [SAMPLES] [SAMPLES_BETWEEN_SET_POINT_MOVES]

The service is its own process, fed through its embedded broker as fast as it keeps up.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from streamopt.live.loopfile import load_loop
from streamopt.live.mqtt.connection import Broker, Link
from streamopt.live.simulator import Device
from streamopt.plants import loop_file
from streamopt.plants.heater import HOLD, Heater

ROOT = "streamopt/heater/"
BATCH, WINDOW = 200, 2000  # samples in a message, and sent before waiting for the service


def resident(pid: int) -> float:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) / 1024


async def feed(broker: Broker, pid: int, state: Path, samples: int, between_moves: float) -> None:
    class Calmer(Heater):
        def setpoint(self, t: float) -> float:
            return super().setpoint(t * HOLD / between_moves)

    loop = load_loop(loop_file("heater"))
    device, events = Device(Calmer(), loop.controller, loop.gains), Counter[str]()
    up, answered = asyncio.Event(), asyncio.Event()

    def hear(topic: str, payload: bytes, _retained: bool) -> None:
        message = json.loads(payload)
        if topic == ROOT + "status":
            up.set()
        elif topic == ROOT + "gains":
            device.take(message)
        else:
            events[message["kind"]] += 1
            if message["kind"] == "resume":
                answered.set()

    async with Link(broker, [ROOT + leaf for leaf in ("status", "events", "gains")], hear) as link:
        await up.wait()
        began = time.monotonic()
        print(f"{'samples':>9}{'memory, MB':>12}{'disk, MB':>10}{'models':>8}{'gains':>7}{'seconds':>9}")
        for sent in range(WINDOW, samples + 1, WINDOW):
            for _ in range(WINDOW // BATCH):
                link.publish(ROOT + "telemetry", [device.step() for _ in range(BATCH)])
            answered.clear()
            link.publish(ROOT + "command", {"action": "resume"})  # answered once all before it are handled
            await answered.wait()
            if sent % (samples // 10) < WINDOW:
                disk = sum(file.stat().st_size for file in state.iterdir()) / 2**20
                counts = f"{events['model_accepted']:8}{events['gains_sent']:7}{time.monotonic() - began:9.0f}"
                print(f"{sent:9}{resident(pid):12.1f}{disk:10.0f}{counts}", flush=True)


def main(samples: int = 1_000_000, between_moves: int = 2000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        state, said = Path(folder, "state"), Path(folder, "said")
        command = [sys.executable, "-m", "streamopt", "run", loop_file("heater"), "--state", state]
        with said.open("w") as output, subprocess.Popen(command, stdout=output) as service:
            try:
                while "\n" not in said.read_text() and service.poll() is None:
                    time.sleep(0.1)
                broker = Broker.parse(said.read_text().split()[1])
                asyncio.run(feed(broker, service.pid, state, samples, between_moves))
            finally:
                service.terminate()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
