import json
import math
from collections import deque

import numpy as np

from streamopt import Retuner
from streamopt.cli.live import ready_made
from streamopt.live.intake.types import Sample, Silence
from streamopt.live.loopfile import Loop
from streamopt.live.publisher import Publisher
from streamopt.live.retuner.jobs import complete
from streamopt.live.retuner.monitor import Monitor
from streamopt.live.retuner.supervisor import Supervisor

KEYS = {"name": "a", "mode": "auto", "controller": {"kp": 0.7, "ki": 0.08, "sample_time": 1.0, "output": [0, 100]}}


def run(samples, *, band=lambda t: 0.0, load=lambda t: 0.0, setpoint=lambda t: 50 + 5 * (t // 700 % 2)):
    """A flow loop under PI, whose valve jumps to op once they are `band` apart."""
    retuner, rng, heard = Retuner(KEYS), np.random.default_rng(0), []
    kp, ki, flow, valve, integral, pipe = 0.7, 0.08, 50.0, 50.0, 50.0, deque([50.0] * 3, maxlen=3)
    for t in range(samples):
        pv = flow + rng.normal(0, 0.05)
        integral += ki * (setpoint(t) - pv)
        op = integral + kp * (setpoint(t) - pv)
        heard += retuner.feed("telemetry", {"t": t, "sp": setpoint(t), "pv": pv, "op": op, "kp": kp, "ki": ki})
        valve = op if abs(op - valve) > band(t) else valve
        flow += (pipe[0] + load(t) - flow) / 10
        pipe.append(valve)
    return heard


def kinds(heard):
    return [payload["kind"] for leaf, payload in heard if leaf == "events"]


def test_a_sticking_valve_is_named_and_neither_learnt_nor_answered_with_gains():
    heard = run(4000, band=lambda t: 3.0)
    status = dict(heard)["status"]
    assert kinds(heard).count("stiction") == 1 and "model_accepted" not in kinds(heard) and "gains" not in dict(heard)
    assert status["state"] == "unhealthy" and "valve" in status["reason"] and status["figures"]["travel_per_hour"] > 0


def test_a_mended_valve_ends_the_finding_and_is_learnt():
    found = kinds(run(10_000, band=lambda t: 3.0 * (t < 1500)))
    assert found.index("stiction") < found.index("finding_ended") < found.index("model_accepted")


def test_an_oscillation_from_outside_begins_and_ends():
    heard = run(3500, load=lambda t: 3 * math.sin(t / 12) * (t < 2000), setpoint=lambda t: 50)
    assert kinds(heard) == ["oscillation", "finding_ended"]
    assert {"unhealthy", "learning"} <= {payload["state"] for leaf, payload in heard if leaf == "status"}


def test_a_sound_loop_has_no_finding():
    assert all(not payload["findings"] for leaf, payload in run(3000) if leaf == "status")


def test_stale_data_and_a_stored_finding_are_not_shown_as_well():
    loop, last = Loop.from_keys(KEYS | {"mode": "advise"}), {}
    supervisor = Supervisor(loop, last.__setitem__)
    for item in (Sample(0.0, 50.0, 50.0, 40.0), Silence(60.0)):
        complete(supervisor.handle(item))
    assert last["status"]["state"] == "unhealthy"
    state = json.loads(json.dumps(supervisor.snapshot())) | {"findings": [{"kind": "stiction", "text": "It sticks."}]}
    complete(Supervisor(loop, last.__setitem__, state).start())
    assert (last["status"]["state"], last["status"]["reason"]) == ("unhealthy", "It sticks.")


def test_hours_of_steps_on_a_sound_heater_are_not_taken_for_stiction():
    (loop, device), heard = ready_made("heater"), []
    device.change({"condition": "clean pipe"})
    monitor = Monitor(loop.controller, Publisher(lambda _, event: heard.append(event["kind"])), [])
    for _ in range(10_500):
        row = device.step()
        monitor.add(Sample(row["t"], row["sp"], row["pv"], row["op"]))
        if job := monitor.job(loop.gains):
            monitor.take(job())
    assert monitor.figures and not heard and not monitor.suspects_valve
