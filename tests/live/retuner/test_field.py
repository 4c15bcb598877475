"""Loops as they are really run, on a plant and PIDs that share no code with the product."""

import importlib
import json
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from streamopt import Retuner
from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import Loop
from streamopt.live.retuner.jobs import complete
from streamopt.live.retuner.supervisor import Supervisor

HOLD, LAG, SECOND, DELAY = 300, 30.0, 5.0, 4
LOW, HIGH = (12, 14, 11, 13, 15, 12), (60, 64, 58, 63, 59)
STEPS = (40, 45, 38, 44, 39, 45, 40, 44)
KEYS = ("kp", "ki", "kd", "tf")
TRUE_MODEL = {"num": [1], "den": [LAG * SECOND, LAG + SECOND, 1], "delay": DELAY}


class Restartable:
    """A supervisor that is fed like a `Retuner`, and restarts from its snapshot."""

    def __init__(self, keys):
        self._loop, self._out, self._supervisor = Loop.from_keys(keys), [], None
        self.restart()

    def restart(self):
        state = self._supervisor and json.loads(json.dumps(self._supervisor.snapshot()))
        self._supervisor = Supervisor(self._loop, lambda *message: self._out.append(message), state)
        complete(self._supervisor.start())

    def feed(self, _, row):
        gains = row["kp"], row["ki"], row["kd"]
        complete(self._supervisor.handle(Sample(row["t"], row["sp"], row["pv"], row["op"], gains)))
        out, self._out = self._out, []
        return out


class Rig:
    """A PID, a valve, a delay and two lags. At rest pv is the flow times `gain`."""

    def __init__(self, pv=40.0, *, kp=0.4, ki=0.012, curved=False, tuner=Retuner, controller=None, guard=None):
        numbers = {} if "form" in (controller or {}) else {"kp": kp, "ki": ki}
        pid = {"sample_time": 1.0, "output": [0, 100], **numbers, **(controller or {})}
        self.tuner = tuner({"name": "rig", "mode": "auto", "controller": pid, "guard": guard or {}})
        self.start = self.gains = (kp, ki, 0.0, 0.0)
        self.curved, self.gain, self.delay, self.scale, self.rate = curved, 1.0, DELAY, 1.0, np.inf
        self.op = self.valve = self.integral = 100 + 100 * np.log(pv / 100) / np.log(50) if curved else pv
        self.y = self.inner = self.before = pv
        self.line, self.derivative, self.t, self.rng = deque([pv] * 40, 40), 0.0, 0, np.random.default_rng(0)
        self.events, self.sent, self.rows, self.status = [], [], [], {}

    def control(self, sp, pv):
        kp, ki, kd = (self.scale * x for x in self.gains[:3])
        self.derivative = (self.gains[3] * self.derivative + kd * (self.before - pv)) / (self.gains[3] + 1)
        self.integral = min(max(self.integral + ki * (sp - pv), 0), 100)
        return kp * (sp - pv) + self.integral + self.derivative

    def take(self, gains, error):
        self.integral += self.scale * (self.gains[0] - gains[0]) * error

    def tell(self, leaf, message, error=0.0):
        for topic, payload in self.tuner.feed(leaf, message):
            if topic == "gains" and (gains := tuple(payload[key] for key in KEYS)) != self.gains:
                self.take(gains, error)
                self.gains = gains
                self.sent.append((self.t, gains))
            elif topic == "events":
                self.events.append(payload)
            elif topic == "status":
                self.status = payload

    def run(self, setpoints, hold=HOLD):
        for sp in np.repeat(np.asarray(setpoints, float), hold).tolist():
            pv = self.y + self.rng.normal(0, 0.03)
            self.op, self.before = min(max(self.control(sp, pv), 0.0), 100.0), pv
            self.rows.append((sp, self.y, self.op))
            row = {"t": self.t, "sp": sp, "pv": pv, "op": self.op, **dict(zip(KEYS[:3], self.gains, strict=False))}
            self.tell("telemetry", row, sp - pv)
            self.valve += min(max(self.op - self.valve, -self.rate), self.rate)
            self.line.appendleft(self.gain * (100 * 50 ** (self.valve / 100 - 1) if self.curved else self.valve))
            self.inner += (self.line[self.delay] - self.inner) / SECOND
            self.y += (self.inner - self.y) / LAG
            self.t += 1
        return self

    def ms(self, pv=40.0, gains=None):
        """The true peak sensitivity for small moves about `pv`; infinite if the loop is unstable."""
        kp, ki, kd, tf = gains or self.gains
        back = np.exp(-1j * np.geomspace(1e-5, np.pi, 3000))
        slope = self.scale * self.gain * (pv / self.gain * np.log(50) / 100 if self.curved else 1)
        plant = slope * back ** (self.delay + 1) / (LAG - (LAG - 1) * back) / (SECOND - (SECOND - 1) * back)
        distance = 1 + plant * (kp + ki / (1 - back) + kd * (1 - back) / (tf * (1 - back) + 1))
        return 1 / abs(distance).min() if abs(np.unwrap(np.angle(distance))[-1]) < 1 else np.inf

    def worst_ms_sent(self):
        return max(self.ms(gains=gains) for _, gains in self.sent)

    def said(self, kind):
        return [event["text"] for event in self.events if event["kind"] == kind]

    @property
    def story(self):
        return "\n".join([*(f"{x['t']} {x['kind']}: {x['text']}" for x in self.events), self.status["reason"]])


@pytest.mark.parametrize("scale", [2.55, 1 / 60])
def test_gains_allow_for_a_wrong_scale(scale):
    rig = Rig(kp=0.4 / scale, ki=0.012 / scale)
    rig.scale = scale
    rig.run(STEPS)
    assert rig.said("controller_mismatch"), rig.story
    assert rig.gains[0] > 2 * rig.start[0] and rig.worst_ms_sent() < 2, rig.story


def test_nothing_is_sent_when_op_follows_no_pid():
    class Sequenced(Rig):
        def control(self, sp, pv):
            return STEPS[(self.t + 130) // 270 % len(STEPS)]

    rig = Sequenced().run(STEPS)
    assert not rig.sent, rig.story
    assert rig.said("controller_mismatch"), rig.story


def tuned_at_low_flow(**options):
    rig = Rig(LOW[0], curved=True, **options).run(LOW)
    assert rig.ms(LOW[0]) < 2 and rig.ms(HIGH[0]) > 4, rig.story
    return rig


def test_a_step_into_the_unknown_brings_back_the_trusted_gains():
    rig = tuned_at_low_flow().run([HIGH[0]], 3)
    assert rig.gains == pytest.approx(rig.start), rig.story


def test_a_slow_ramp_into_the_unknown_brings_them_back_in_time():
    rig = tuned_at_low_flow()
    for sp in np.linspace(LOW[-1], HIGH[0], 150):
        assert rig.run([sp], 20).ms(sp) < 2.5, rig.story


def test_both_regions_are_remembered_through_a_restart():
    rig = tuned_at_low_flow(tuner=Restartable).run(HIGH)
    assert len(rig.status["regions"]) == 2 and rig.said("schedule"), rig.story
    assert "changed at this operating point" not in rig.story
    rig.tuner.restart()
    for sp in (*LOW, *HIGH[:2]):
        assert max(rig.run([sp]).ms(pv) for pv in (LOW[0], HIGH[0])) < 2.2, rig.story
    assert len(rig.status["regions"]) == 2, rig.story


@pytest.mark.parametrize("gain", [0.6, 1.5])
def test_a_change_of_plant_is_not_a_new_region(gain):
    """pv falls or rises with the plant's gain, so that op must rest elsewhere at the same set points."""
    rig = Rig().run(STEPS[:5])
    rig.gain = gain
    rig.run(STEPS * 2)
    assert rig.gains != rig.start and rig.ms() < 2, rig.story
    assert not rig.said("schedule"), rig.story
    assert rig.status["scores"]["ms"] == pytest.approx(rig.ms(), abs=0.3) and rig.ms() > 1.45, rig.story


def test_a_change_of_plant_at_one_operating_point_replaces_its_model():
    rig = Rig().run(STEPS[:5])
    rig.delay = 8
    rig.run(STEPS)
    assert len(rig.status["regions"]) == 1 and rig.ms() < 2, rig.story
    assert "changed at this operating point" in rig.story


def test_a_schedule_is_followed_if_asked_for():
    rig = tuned_at_low_flow(guard={"schedule": True}).run(HIGH)
    at_high = rig.gains
    assert rig.ms(HIGH[0]) < 2, rig.story
    assert rig.run(LOW[:2]).gains[0] > 2 * at_high[0] and rig.ms(LOW[0]) < 2, rig.story
    assert rig.run([HIGH[0]], 3).ms(HIGH[0]) < 2.5, rig.story
    assert rig.run(HIGH[:1]).gains[0] == pytest.approx(at_high[0], rel=0.3), rig.story


@pytest.mark.parametrize("declared", [False, True])
def test_a_slow_valve_gets_gains_that_are_safe_for_small_moves(declared):
    rig = Rig(kp=0.8, ki=0.015, controller={"rate_limit": 0.3} if declared else None)
    rig.rate = 0.3
    rig.run((40, 55, 38, 52, 36, 54, 40, 42, 39))
    assert rig.sent and rig.worst_ms_sent() < 2.1, rig.story
    assert rig.status["controller"]["rate_limit"] == pytest.approx(0.3, rel=0.25), rig.story


def test_ringing_that_was_not_predicted_leads_to_a_step_back():
    rig = Rig(kp=0.25, ki=0.004, guard={"max_step": 100.0})
    rig.delay = 16
    rig.run([40], 100).tell("model", TRUE_MODEL)
    rig.run([40], 10)
    assert 3 < rig.ms() < 12, "the gains should ring, and yet settle"
    rig.run((45, 40))
    assert any("rings" in text for text in rig.said("rollback")) and rig.ms() < 2, rig.story


class NodeRed(Rig):
    """node-red-contrib-pid, whose integral is in pv units. `bumps` holds each jump of op that new gains cause."""

    def __init__(self, pv):
        super().__init__(pv, controller={"form": "node-red", "prop_band": 250.0, "t_integral": 0.4 / 0.012})
        self.integral, self.smooth, self.bumps = (0.5 - pv / 100) * 250, pv, []

    def control(self, sp, pv):
        kp, ki, kd, _ = self.gains
        band, td = 100 / kp, kd / kp
        speed = (pv - self.smooth) / max(td / 3, 1)
        self.smooth += speed
        if abs(self.integral - (sp - pv)) < band / 2:
            self.integral -= (sp - pv) * ki / kp
        self.integral = min(max(self.integral, -band / 2), band / 2)
        return 50 + kp * (sp - pv - self.integral - td * speed)

    def take(self, gains, error):
        self.bumps.append(abs((gains[0] - self.gains[0]) * (error - self.integral)))


@pytest.mark.parametrize("level", [20, 40, 75])
def test_a_new_band_bumps_op_by_a_tenth_at_most(level):
    rig = NodeRed(level).run(np.array(STEPS * 2) + level - 40)
    assert rig.bumps and max(rig.bumps) <= 10, (rig.bumps, rig.story)


def test_marlin_waits_until_its_heater_is_off():
    class Marlin(Rig):
        def control(self, sp, pv):
            return super().control(sp, pv) if sp else 0.0

        def take(self, gains, error):
            self.integral = self.derivative = 0.0

    rig = Marlin(controller={"form": "marlin", "Kp": 0.4 * 2.55, "Ki": 0.012 * 2.55}).run(STEPS[:6])
    assert not rig.sent and rig.status["proposal"] and "bump" in rig.status["reason"], rig.story
    rig.run([0])
    assert rig.sent and all(rig.rows[t][2] == 0 for t, _ in rig.sent), rig.story


def test_ringing_that_passes_for_a_sticking_valve_brings_back_the_trusted_gains(monkeypatch):
    """The heater's gain slowly triples under fast gains."""
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    _, worst_ms, _, unstable = importlib.import_module("closed_loop").trial("heater", 101, "error")["streamopt"]
    assert worst_ms < 2 and not unstable


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(7206, id="a wandering set point does not trade delay for lags"),
        pytest.param(7222, id="ramps do not shorten a delay that steps have shown"),
        pytest.param(7463, id="a ramp over a curved valve does not widen the known range"),
        pytest.param(3141, id="the scale of ki is not taken for that of all terms"),
        pytest.param(7663, id="weak evidence does not erase a measured mistake in ki"),
    ],
)
def test_slow_moves_bring_no_unsafe_gains(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    field = importlib.import_module("field")
    field.simulate(case := field.Case(seed), witness := field.Witness(case, trace=False))
    assert "model_accepted" in witness.found and witness.worst_ms < 2.2
