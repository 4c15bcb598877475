"""Run examples/node-red-flow.json in Node-RED, on a simulated plant that streamopt learns and retunes.

    npm install --prefix FOLDER node-red node-red-contrib-pid
    python benchmarks/interop/node_red.py FOLDER

It needs Mosquitto. `--pid` names a copy of the PID node that lies elsewhere. Only the broker's port is changed in the
flow. Node-RED's `Date.now` is set to the plant's time, so that hours pass in a minute.
"""

import argparse
import json
import math
import random
import time
from collections import deque
from pathlib import Path
from typing import Any

from mqtt_rig import EXAMPLES, Rig, check, free_port, running, until

GAIN, LAG, DELAY, AMBIENT, SAMPLE = 80.0, 300.0, 20.0, 20.0, 2.0  # degrees at full power, and seconds
KEYS = ("prop_band", "t_integral", "t_derivative")
FIRST = {"prop_band": 12.5, "t_integral": 100, "t_derivative": 10}
OTHER = {"prop_band": 20, "t_integral": 200, "t_derivative": 5}
FLOW, LOOP = "nodered/mash/", "streamopt/mash/"


class Plant:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.t, self.pv, self.noise = rig, round(time.time()), 65.0, random.Random(0)
        self.powers = deque([(self.pv - AMBIENT) / GAIN] * round(DELAY / SAMPLE))
        self.state: dict[str, Any] = {}
        self.wait(0)

    def wait(self, seconds: float) -> None:
        self.t += seconds
        (self.rig.folder / "next").write_text(str(round(1000 * self.t)))
        (self.rig.folder / "next").replace(self.rig.folder / "clock")

    def step(self, reading: str | None = None) -> dict[str, Any]:
        self.wait(SAMPLE)
        self.rig.say(FLOW + "temperature", self.pv + self.noise.gauss(0, 0.01) if reading is None else reading)
        until(lambda: self.rig.last(FLOW + "state").get("time") == 1000 * self.t, "the flow's report", 20)
        self.state = self.rig.last(FLOW + "state")
        self.powers.append(self.state["power"])
        self.pv += (AMBIENT + GAIN * self.powers.popleft() - self.pv) * (1 - math.exp(-SAMPLE / LAG))
        return self.state

    def run(self, setpoint: float, samples: int) -> None:
        self.rig.say(FLOW + "setpoint", setpoint)
        for _ in range(samples):
            self.step()

    def gains_after(self, message: object) -> dict[str, float]:
        self.rig.say(FLOW + "tuning", message)
        time.sleep(0.2)
        self.step()
        return self.gains

    @property
    def gains(self) -> dict[str, float]:
        return {key: self.state[key] for key in KEYS}


def start_node_red(rig: Rig, folder: Path, pid: Path) -> None:
    flow = json.loads((EXAMPLES / "node-red-flow.json").read_text())
    next(node for node in flow if node["type"] == "mqtt-broker")["port"] = str(rig.port)
    (rig.folder / "flows.json").write_text(json.dumps(flow))
    settings = {
        "uiHost": "127.0.0.1",
        "uiPort": free_port(),
        "httpAdminRoot": False,
        "flowFile": "flows.json",
        "nodesDir": str(pid.resolve()),
        "credentialSecret": False,
        "telemetry": {"enabled": False},
    }
    clock = f"Date.now = () => Number(require('fs').readFileSync({json.dumps(str(rig.folder / 'clock'))}, 'utf8'));"
    (rig.folder / "settings.js").write_text(f"{clock}\nmodule.exports = {json.dumps(settings)};")
    rig.start("node", folder / "node_modules/node-red/red.js", "-u", rig.folder, "-s", rig.folder / "settings.js")

    def answers() -> bool:
        rig.say(FLOW + "temperature", 65)
        time.sleep(0.3)
        return FLOW + "state" in rig.heard

    until(answers, "Node-RED")


def try_refusals(plant: Plant) -> None:
    check(plant.step()["power"] == 0, "the heater is off until it is enabled")
    check(plant.gains == FIRST, "retained gains are refused")
    wrong = [{"prop_band": 0}, {"prop_band": 1e3}, {"t_integral": 0}, {"t_derivative": -1}, {"t_derivative": None}]
    for message in [*(OTHER | part for part in wrong), {"prop_band": 20}, OTHER | {"prop_band": "20"}, "null", "{", ""]:
        check(plant.gains_after(message) == FIRST, f"{message!r} is refused whole")
    plant.wait(60)
    check(plant.gains_after(OTHER) == FIRST, "gains are refused while the sensor is silent")
    check(plant.gains_after(OTHER) == OTHER and plant.gains_after(FIRST) == FIRST, "good gains are taken and echoed")
    plant.rig.say(FLOW + "enable", 1)
    plant.run(65, 600)
    for reading in ("", "unavailable"):
        state = plant.step(reading)
        check(state["power"] == 0 and state["pv"] is None, f"the reading {reading!r} is missing, and gives no heat")
    plant.run(65, 300)


def try_retune(rig: Rig, plant: Plant) -> None:
    def status() -> dict[str, Any]:
        return rig.last(LOOP + "status")

    def run(setpoint: float, samples: int) -> None:
        plant.run(setpoint, samples)
        until(lambda: plant.step() and not time.sleep(0.2) and not status().get("backlog"), "the service")

    until(lambda: status().get("mode"), "the service")
    for setpoint in (65, 67, 64, 66, 63, 65) * 3:
        run(setpoint, 250)
        if status()["state"] == "proposing":
            break
    check(proposal := status().get("proposal"), f"there is a proposal: {status()['reason']}")
    print("learnt:", rig.last(LOOP + "front")["model"], f"true: {GAIN / 100} / ({LAG} s + 1), delay {DELAY}")
    check(plant.gains == FIRST, "nothing changes before the approval")
    rig.say(LOOP + "command", {"action": "approve"} | {key: proposal[key] for key in ("model", "kp", "ki", "kd")})
    until(lambda: rig.last(LOOP + "gains"), "the gains", 20)
    before = plant.state["power"]
    time.sleep(0.5)
    after = plant.step()["power"]
    check(all(math.isclose(plant.gains[key], proposal["in_form"][key]) for key in KEYS), f"it runs {plant.gains}")
    check(abs(after - before) < 0.1, f"the power moves from {before:.3f} to {after:.3f}")
    until(lambda: math.isclose(status()["gains"]["kp"], proposal["kp"]), "the service to see the echo", 20)
    run(66, 500)
    check(abs(plant.pv - 66) < 0.1, f"the new gains reach a new set point: {plant.pv:.2f} for 66")
    until(lambda: rig.last(FLOW + "power") == 0, "the heater to go off", 40)
    print("ok: the heater goes off when the sensor falls silent")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pid", type=Path)
    given = parser.parse_args()
    with running() as rig:
        plant = Plant(rig)
        rig.say(FLOW + "tuning", OTHER, retain=True)
        start_node_red(rig, given.folder, given.pid or given.folder / "node_modules/node-red-contrib-pid")
        try_refusals(plant)
        rig.serve(EXAMPLES / "node-red.toml")
        try_retune(rig, plant)
