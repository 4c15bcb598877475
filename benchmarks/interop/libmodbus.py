"""Run `streamopt bridge` on examples/plc-modbus.toml against a libmodbus server, with mbpoll as the witness.

On Debian: apt-get install gcc libmodbus-dev mbpoll. Then: python benchmarks/interop/libmodbus.py
Everything listens on loopback. The script ends with an error at the first check that fails.
"""

import asyncio
import contextlib
import json
import math
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from streamopt.live.mqtt.broker import embedded_broker
from streamopt.live.mqtt.connection import Link

HERE = Path(__file__).parent
BRIDGE = [sys.executable, "-c", "from streamopt.cli import main; main()", "bridge"]


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            yield process
        finally:
            process.terminate()


async def trial(folder, port, broker, order):
    samples = []

    def mbpoll(kind, address, value=None):
        options = ["-p", str(port), "-0", "-1", "-t", kind, "-r", str(address), *["-B"] * (order == "big")]
        values = [] if value is None else [str(value)]
        done = subprocess.run(["mbpoll", *options, "127.0.0.1", *values], capture_output=True, text=True, check=True)
        return None if values else float(done.stdout.split()[-1])

    async def fill():
        await asyncio.sleep(0.3)
        for address, value in {0: 21.7, 2: 35.5, 10: 2.0}.items():
            mbpoll("4:float", address, value)
        mbpoll("4", 12, 120)

    async def expect(what, **fields):
        def agrees(key, value):
            found = samples[-1].get(key, math.nan)
            return found is value if None in (found, value) else math.isclose(found, value, rel_tol=1e-6)

        samples.clear()
        async with asyncio.timeout(30):
            while not (samples and all(agrees(*field) for field in fields.items())):
                await asyncio.sleep(0.01)
        print(f"ok, {order} word order: {what}", flush=True)

    def loop_file(word_order):
        text = (HERE.parents[1] / "examples/plc-modbus.toml").read_text().replace("5020", str(port))
        (folder / "oven.toml").write_text(text.replace('"big"', f'"{word_order}"\nevery = 0.1'))
        return folder / "oven.toml"

    def send(kp, ti):
        link.publish("streamopt/oven/gains", {"kp": kp, "ki": kp / ti, "kd": 0.0}, qos=1)

    async with Link(broker, ["streamopt/oven/telemetry"], lambda _, data, __: samples.append(json.loads(data))) as link:
        with running(folder / "server", port) as server:
            await fill()
            with running(*BRIDGE, loop_file("little" if order == "big" else "big"), "--broker", broker):
                await expect("swapped words are missing readings", sp=None, op=None, pv=-5.5)
                send(3.0, 50)
                await asyncio.sleep(0.3)
            assert (mbpoll("4:float", 10), mbpoll("4", 12)) == (2, 120)
            with running(*BRIDGE, loop_file(order), "--broker", broker) as bridge:
                await expect("floats, a scaled int16 and gains", sp=21.7, op=35.5, pv=-5.5, kp=2, ki=2 / 120)
                mbpoll("0", 0, 1)
                await expect("a coil", manual=True)
                send(2.1, 60.4)
                await expect("gains are written and echoed", kp=2.1, ki=2.1 / 60)
                send(11.0, 50)
                await asyncio.sleep(0.3)
                assert (mbpoll("4:float", 10), mbpoll("4", 12)) == (2.1, 60)
                server.terminate()
                await expect("a lost server is a missing reading", pv=None)
                send(4.0, 30)
                with running(folder / "server", port):
                    await fill()
                    await expect("it reconnects", sp=21.7, kp=2)
                    await asyncio.sleep(0.5)
                    assert (mbpoll("4:float", 10), mbpoll("4", 12)) == (2, 120)
            assert bridge.returncode == 0


async def main():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as name:
        subprocess.run(["cc", HERE / "libmodbus_server.c", "-lmodbus", "-o", Path(name) / "server"], check=True)
        async with embedded_broker() as broker:
            for order in ("big", "little"):
                await trial(Path(name), port, broker, order)
    print("All checks passed.")


if __name__ == "__main__":
    asyncio.run(main())
