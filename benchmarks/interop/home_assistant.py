"""Have Home Assistant discover a loop, hold it and approve its gains. The telemetry is made up.

    python3.11 -m venv FOLDER && FOLDER/bin/pip install homeassistant==2024.3.3 paho-mqtt==1.6.1 janus==1.0.0
    FOLDER/bin/pip install numpy==1.26.0 PyTurboJPEG==1.7.1
    python benchmarks/interop/home_assistant.py FOLDER

It needs Mosquitto. Home Assistant's core and MQTT integration run, without its web pages.
"""

import argparse
import itertools
import json
import math
from pathlib import Path
from subprocess import PIPE
from typing import Any

from mqtt_rig import Rig, check, free_port, running, until

NAME = "Öl {{ 1 * 7 }} 'a\" {% b"
ROOT = f"streamopt/{NAME}/"
LOOP = f"""name = {json.dumps(NAME)}
mode = "approve"
home_assistant = true
controller = {{ form = "standard", kc = 2.0, ti = 100.0, sample_time = 1.0, output = [0, 100] }}
guard = {{ stale_after = 600 }}
"""


class HomeAssistant:
    def __init__(self, rig: Rig, folder: Path) -> None:
        script = Path(__file__).with_name("home_assistant_core.py")
        self.process = rig.start(
            folder / "bin/python", script, rig.folder, rig.port, free_port(), stdin=PIPE, stdout=PIPE
        )

    def ask(self, call: object = None) -> dict[str, Any]:
        self.process.stdin.write(json.dumps(call).encode() + b"\n")
        self.process.stdin.flush()
        return json.loads(self.process.stdout.readline())

    def __getitem__(self, entity: str) -> dict[str, Any]:
        return self.ask()["entities"].get(f"{NAME} {entity}", {})

    def call(self, entity: str, service: str, **data: str) -> str | None:
        target = self[entity]["id"]
        return self.ask([target.partition(".")[0], service, {"entity_id": target, **data}])["error"]

    def shows(self, entity: str, state: str) -> None:
        until(lambda: self[entity].get("state") == state, f"{entity} to be {state}; it was {self[entity]}", 30)
        print(f"ok: {entity} is {state}", flush=True)


def trial(rig: Rig, folder: Path) -> None:
    clock = itertools.count()

    def report(kp: float, ki: float, kd: float) -> None:
        gains, times = {"kp": kp, "ki": ki, "kd": kd}, itertools.islice(clock, 20)
        rig.say(
            ROOT + "telemetry", [{"t": t, "sp": 50, "pv": 50 + t % 3 / 100, "op": 40 + t % 2} | gains for t in times]
        )

    def option_for(model: int, gain: float) -> str:
        rig.say(ROOT + "model", {"num": [gain], "den": [30, 1], "delay": 5.0})
        until(
            lambda: (front := rig.last(ROOT + "front")) and front["converged"] and front["model"]["id"] == model,
            "a front",
        )
        return until(lambda: [o for o in home["Approve"]["options"] if f"model {model}" in o], "a proposal")[0]

    (rig.folder / "loop.toml").write_text(LOOP)
    service = rig.serve(rig.folder / "loop.toml")
    until(lambda: any("/approve/" in topic for topic in list(rig.heard)), "the announcement")
    for topic in [topic for topic in list(rig.heard) if topic.endswith("/config")]:
        rig.say(topic, "", retain=True)  # so that only the answer to its birth message can tell it of the loop
    home = HomeAssistant(rig, folder)
    for entity, state in {"State": "waiting", "Proposal": "no proposal", "kc": "2", "ti": "100"}.items():
        home.shows(entity, state)
    check(home["State"]["reason"] == rig.last(ROOT + "status")["reason"], "the state has its reason")
    report(2.0, 0.02, 0.0)
    home.shows("Health", "ok")
    old, new = option_for(1, 2.0), option_for(2, 3.0)
    check(home.call("Approve", "select_option", option=old), f"the outdated {old!r} is refused")
    for service_name, state, switch in [("turn_on", "holding", "on"), ("turn_off", "proposing", "off")]:
        home.call("Hold", service_name)
        home.shows("State", state)
        home.shows("Hold", switch)
    check(not rig.last(ROOT + "gains"), f"nothing has been sent, and the proposal reads {home['Proposal']['state']!r}")
    home.call("Approve", "select_option", option=new)
    sent = until(lambda: rig.last(ROOT + "gains"), "the gains", 20)
    check(math.isclose(sent["kp"], float(new.split()[1].rstrip(",")), rel_tol=1e-3), f"{new!r} is sent")
    report(sent["kp"], sent["ki"], sent["kd"])
    home.shows("kc", f"{sent['kp']:.6g}")
    check(home["Last event"]["state"] != "unknown", f"the last event is {home['Last event']['state']!r}")
    service.terminate()
    home.shows("State", "unavailable")
    rig.say(
        ROOT + "status",
        {"state": "unhealthy", "reason": "", "trouble": None, "findings": [{"kind": "stiction"}, {"kind": "noise"}]},
    )
    home.shows("Health", "stiction, noise")
    rig.say(ROOT + "status", {"state": "failed", "reason": "x" * 600})
    home.shows("Health", "failed")
    for entity in ("kc", "Hold"):
        home.shows(entity, "unknown")
    home.process.stdin.close()
    home.process.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    with running() as rig:
        trial(rig, given.folder)
