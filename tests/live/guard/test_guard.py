"""The guard, through a supervisor that is told its models and whose plant may be quite another."""

import json
import math
from collections import deque

import control
import numpy as np
import pytest

from streamopt.live.intake.types import Command, Sample, Silence
from streamopt.live.loopfile import Loop
from streamopt.live.retuner import supervisor
from streamopt.live.retuner.learner import Lesson
from streamopt.live.simulator import Device
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

MODEL = Model([2], [30, 1], 5)


class Lag:
    resting_op = 50.0

    def __init__(self, gain=2.0, resolution=0.05):
        self.gain, self.resolution, self.y, self.pipe = gain, resolution, 0.0, deque([0.0] * 5)

    def setpoint(self, t):
        return 4.0 * (int(t / 150 + 0.8) % 2)

    def measure(self, rng):
        return self.resolution * round(rng.normal(self.y, 0.03) / self.resolution)

    def advance(self, t, op, dt):
        self.pipe.append(op - 50)
        self.y += (1 - math.exp(-dt / 30)) * (self.gain * self.pipe.popleft() - self.y)


class Scripted:
    """A learner that finds only what a test tells it to."""

    advice, lesson = "Step the set point.", None

    def __init__(self, *_):
        pass

    def add(self, sample):
        lesson, Scripted.lesson = Scripted.lesson, None
        return lesson and (lambda: lesson)

    def take(self, lesson):
        pass


@pytest.fixture(autouse=True)
def scripted_learner(monkeypatch):
    monkeypatch.setattr(supervisor, "Learner", Scripted)


class Rig:
    def __init__(self, mode="auto", kp=0.6, ki=0.02, more="", plant=None):
        pid = f"kp = {kp}\nki = {ki}\nsample_time = 1.0\noutput = [0, 100]"
        self.loop = Loop.parse(f'name = "a"\nmode = "{mode}"\n[controller]\n{pid}\n[search]\npopulation = 30\n{more}')
        self.device = Device(plant or Lag(), self.loop.controller, self.loop.gains)
        self.heard, self.listening = [], True
        self.supervisor = supervisor.Supervisor(self.loop, self.publish)

    def publish(self, leaf, payload):
        self.heard.append((leaf, json.loads(json.dumps(payload, allow_nan=False))))
        if leaf == "gains" and self.listening:
            self.device.take(payload)

    def all(self, leaf):
        return [payload for topic, payload in self.heard if topic == leaf]

    @property
    def sent(self):
        return list({message["id"]: message for message in self.all("gains")}.values())

    @property
    def status(self):
        return self.all("status")[-1]

    async def run(self, samples, echo=True, **faults):
        for _ in range(samples):
            row = self.device.step()
            gains = (row["kp"], row["ki"], row["kd"]) if echo else None
            await self.supervisor.handle(Sample(row["t"], row["sp"], row["pv"], row["op"], gains)._replace(**faults))
        return self

    async def tell(self, model=MODEL):
        await self.supervisor.handle(model)
        return self

    async def order(self, action, **fields):
        """Returns the reason if the command is refused."""
        before = len(self.heard)
        await self.supervisor.handle(Command(action=action, **fields))
        return "".join(event["text"] for _, event in self.heard[before:] if event.get("kind") == "command_refused")

    async def restart(self):
        state = json.loads(json.dumps(self.supervisor.snapshot(), allow_nan=False))
        self.supervisor = supervisor.Supervisor(self.loop, self.publish, state)
        await self.supervisor.start()


async def started(*args, **options):
    return await (await Rig(*args, **options).run(100)).tell()


def true_ms(message, gain=2.0):
    z = control.tf([1, 0], [1], 1.0)
    kp, ki, kd, tf = (message[name] for name in ("kp", "ki", "kd", "tf"))
    pid = kp + ki * z / (z - 1) + kd * (z - 1) / ((tf + 1) * z - tf)
    sensitivity = control.feedback(1, control.c2d(control.tf(gain, [30, 1]), 1.0) / z**5 * pid)
    stable = abs(sensitivity.poles()).max() < 1
    return abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 1000)))).max() if stable else math.inf


async def test_auto_steps_toward_the_recommendation_with_a_dwell_and_then_leaves_it():
    rig = await started(kp=0.2, ki=0.007, more="[guard]\ndwell = 400")
    await rig.run(3000)
    steps = np.array([(0.2, 0.007)] + [(message["kp"], message["ki"]) for message in rig.sent])
    assert 2 <= len(rig.sent) <= 3 and (steps[1:] / steps[:-1]).max() <= 3 + 1e-9
    assert np.diff([event["t"] for event in rig.all("events") if event["kind"] == "gains_sent"]).min() >= 400
    assert all(true_ms(message) <= 1.8 for message in rig.sent)
    assert rig.status["state"] == "tuned" and rig.status["gains"]["kp"] == rig.device.gains.kp


async def test_a_slightly_other_model_is_not_worth_a_retune():
    rig = await (await started(kp=1.5, ki=0.03)).run(1500)
    count = len(rig.sent)
    await (await rig.tell(Model([1.95], [30, 1], 5))).run(1000)
    assert len(rig.sent) == count


async def test_an_unstable_loop_skips_step_limit_and_dwell():
    rig = await (await started(more="[guard]\ndwell = 1e6")).run(10)
    await rig.tell(Model([20], [30, 1], 5))
    first, second = rig.sent
    assert first["kp"] / second["kp"] > 5 and true_ms(second, 20) <= 1.8


async def test_advise_sends_nothing_even_when_told_to():
    rig = await (await started("advise")).run(300)
    assert "only advises" in await rig.order("apply", kp=1.0, ki=0.03, model=1)
    assert not rig.sent and rig.status["proposal"]["kp"] > 0.6


async def test_an_approval_names_its_gains_and_dies_with_its_model():
    rig = await started("approve")

    def proposed():
        return {name: rig.status["proposal"][name] for name in ("kp", "ki", "kd", "model")}

    stale = proposed()
    assert "must name" in await rig.order("approve")
    assert "not the proposed" in await rig.order("approve", **stale | {"kp": 1.0})
    await rig.tell(Model([2.1], [30, 1], 5))
    assert "present model is 2" in await rig.order("approve", **stale)
    assert not rig.sent
    fresh = proposed()
    assert not await rig.order("approve", **fresh)
    assert rig.sent[0]["kp"] == fresh["kp"]


async def test_apply_keeps_the_limits_and_auto_respects_the_choice():
    rig = await (await started()).run(10)
    assert "unstable" in await rig.order("apply", kp=9.0, ki=0.1, model=1)
    assert "limit on Ms" in await rig.order("apply", kp=3.0, ki=0.1, model=1)
    assert not await rig.order("apply", kp=0.9, ki=0.03, model=1)
    await rig.run(1500)
    assert rig.device.gains[:2] == (0.9, 0.03)


async def test_auto_never_reverses_the_action_unasked():
    rig = await (await Rig().run(100)).tell(Model([-2], [30, 1], 5))
    await rig.run(100)
    assert not rig.sent and "reverse" in rig.status["reason"]


async def test_gains_are_sent_again_until_echoed():
    rig = await Rig().run(100)
    rig.listening = False
    await (await rig.tell()).run(50)
    assert rig.status["state"] == "confirming" and len(rig.all("gains")) > 3 and len(rig.sent) == 1
    rig.listening = True
    await rig.run(110)
    assert [event["kind"] for event in rig.all("events")].count("gains_confirmed") == 1


async def test_a_device_without_echo_can_be_taken_on_trust():
    rig = await (await Rig(more="[guard]\necho = false").run(100, echo=False)).tell()
    await rig.run(10, echo=False)
    assert rig.status["gains"]["kp"] == rig.sent[0]["kp"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"pv": math.nan}, "no reading"), ({"manual": True}, "manual"), ({"op": 40.0}, "manual"), ({"pv": 1.0}, "stuck")],
)
async def test_bad_telemetry_means_hold(fault, words):
    rig = await Rig(kp=1.5, ki=0.03, more="[guard]\nmargin = 0.01").run(150)
    await rig.run(70, **fault)
    if "op" in fault:
        await rig.run(1, op=40.0, pv=9.0)
    if "stuck" in words:
        await rig.run(1, pv=1.0, op=80.0)
    await rig.tell()
    assert not rig.sent and rig.status["state"] == "holding" and words in rig.status["reason"]
    await rig.run(5)
    assert rig.sent


async def test_stale_or_absent_telemetry_means_hold():
    rig = await Rig().tell()
    assert rig.status["state"] == "holding"
    rig = await Rig().run(100)
    await rig.supervisor.handle(Silence(10))
    await rig.tell()
    assert not rig.sent and "stale" in rig.status["reason"]


async def test_doubt_stops_new_gains():
    rig = await (await started(kp=0.2, ki=0.007)).run(5)
    Scripted.lesson = Lesson("doubt", "The model is contradicted.")
    await rig.run(1000)
    assert len(rig.sent) == 1
    Scripted.lesson = Lesson("confirmed", "")
    await rig.run(2)
    assert len(rig.sent) == 2


async def test_hold_and_front_survive_a_restart():
    rig = await Rig().run(100)
    await rig.order("hold")
    await rig.tell()
    before = rig.all("front")[-1]
    await rig.restart()
    await rig.run(100)
    after = rig.all("front")[-1]
    assert after["seq"] > before["seq"] and after["model"] == before["model"] and after["points"]
    assert rig.status["held"] and not rig.sent
    await rig.order("resume")
    await rig.run(1)
    assert rig.sent


async def test_gains_that_oscillate_on_the_real_plant_are_rolled_back_and_not_tried_again():
    rig = await (await started(plant=Lag(gain=7.0))).run(2000)
    assert [true_ms(message, 7) < 3 for message in rig.sent] == [False, True]
    assert rig.sent[1]["reason"].startswith("rollback") and rig.device.gains[:3] == (0.6, 0.02, 0)


async def test_a_rollback_is_proposed_when_moves_go_worse():
    rig = await (await Rig("approve", kp=1.5, ki=0.05).run(470)).tell()
    assert not await rig.order("apply", kp=1.4, ki=0.05, kd=0.1, model=1)
    rig.device.plant.gain = 0.4
    await rig.run(600)
    assert len(rig.sent) == 1 and "go worse" in rig.status["proposal"]["reason"]


async def test_rollback_detunes_when_the_old_gains_are_unsafe():
    rig = await (await started(kp=3.5, ki=0.12)).run(10)
    assert not await rig.order("rollback")
    first, second = rig.sent
    assert second["reason"].startswith("detuned") and second["kp"] < first["kp"] and true_ms(second) <= 1.8


async def test_one_sensor_count_cannot_swing_the_actuator():
    rig = await (await started(plant=Lag(resolution=2.0))).run(1000)
    for point in rig.all("front")[-1]["points"] + rig.sent:
        assert 2.0 * (point["kp"] + point["ki"] + point["kd"] / (point["tf"] + 1)) <= 5 + 1e-9


async def test_a_probe_needs_leave_is_bounded_and_ends():
    assert "[probe]" in await (await Rig().run(30)).order("probe")
    rig = await Rig(more="[probe]\namplitude = 0.5\nhold = 100").run(30)
    assert not await rig.order("probe")
    await rig.run(1000)
    assert [message["offset"] for message in rig.all("probe")] == [0.5, -0.5, 0.5, -0.5, 0]
    assert max(message["duration"] for message in rig.all("probe")) == 125
    await rig.order("probe")
    await rig.order("hold")
    assert [message["offset"] for message in rig.all("probe")][5:] == [0.5, 0]


async def test_gains_are_judged_as_the_device_will_round_them():
    rig = await started(more='[send]\ndecimals = 2\ntopics = {kp = "p", ki = "i", kd = "d"}')
    (message,) = rig.sent
    assert all(message[name] == round(message[name], 2) for name in ("kp", "ki", "kd"))
    assert true_ms(message) <= 1.8


@pytest.mark.parametrize("change", [{"mode": "advise"}, {"kp": 0.5}, {"more": "[limits]\nmax_noise_gain = 0.7"}])
async def test_unconfirmed_gains_do_not_outlive_the_loop_file_that_allowed_them(change):
    rig = await Rig().run(100)
    rig.listening = False
    await rig.tell()
    rig.loop = Rig(**change).loop
    await rig.restart()
    await rig.run(100)
    assert [message["id"] for message in rig.all("gains")].count(1) == 1


async def test_a_device_that_clamps_its_gains_is_still_watched():
    rig = await Rig(plant=Lag(gain=8.0)).run(100)
    take = rig.device.take
    rig.device.take = lambda message: take(message | {"kp": min(message["kp"], 1.1)})
    await (await rig.tell()).run(1500)
    assert rig.device.gains[:2] == (0.6, 0.02)


async def test_a_rollback_survives_a_restart_and_cannot_be_undone_by_another():
    rig = await started(plant=Lag(gain=7.0))
    await rig.order("hold")
    await rig.run(600)
    await rig.restart()
    await rig.order("resume")
    await rig.run(100)
    assert [message["kp"] for message in rig.sent[1:]] == [0.6]
    assert "no earlier gains" in await rig.order("rollback")


async def test_withdrawn_gains_count_as_in_use_without_an_echo():
    rig = await (await Rig(more="[guard]\necho = false\ndwell = 0").run(100, echo=False)).tell()
    await (await rig.tell(Model([5], [30, 1], 5))).run(10, echo=False)
    assert true_ms(rig.device.gains._asdict(), 5) <= 1.8


async def test_the_sample_that_brings_a_model_is_judged_first():
    rig = await Rig().run(100)
    Scripted.lesson = Lesson("new", "", Estimate(MODEL))
    await rig.run(1, manual=True)
    assert rig.all("front") and not rig.sent


async def test_a_commanded_rollback_is_repeated_under_hold():
    rig = await (await started()).run(5)
    await rig.order("hold")
    rig.listening = False
    await rig.order("rollback")
    rig.listening = True
    await rig.run(10)
    assert rig.device.gains.kp == 0.6


async def test_noise_is_limited_before_pv_has_moved():
    rig = await (await Rig().run(30, pv=0.0, sp=0.0, op=50.0)).tell(Model([0.2], [30, 1], 5))
    assert max(point["kp"] for point in rig.all("front")[-1]["points"]) <= 5


def true_overshoot(point, gain):
    z = control.tf([1, 0], [1], 1.0)
    plant, forward = control.c2d(control.tf(gain, [30, 1]), 1.0) / z**5, point["kp"] + point["ki"] * z / (z - 1)
    derivative = point["kd"] * (z - 1) / ((point["tf"] + 1) * z - point["tf"])
    closed = control.feedback(plant, forward + derivative) * forward
    return 100 * (control.step_response(closed, np.arange(600)).outputs.max() - 1)


async def test_a_preference_steers_front_and_gains_through_a_change_and_a_restart():
    rig = await (await started(kp=1.5, ki=0.06)).run(300)
    assert true_overshoot(rig.device.gains._asdict(), 2) > 5
    await rig.supervisor.handle(Preference(limits={"overshoot": 2}))
    for gain in (2, 1.2):
        rig.device.plant.gain = gain
        await (await rig.tell(Model([gain], [30, 1], 5))).run(700)
        front = rig.all("front")[-1]
        assert len(front["points"]) > 10 and front["preference"] == {"limits": {"overshoot": 2}, "met": True}
        assert max(true_overshoot(point, gain) for point in front["points"][::4]) <= 2.001
        assert true_overshoot(rig.device.gains._asdict(), gain) <= 2.1
        await rig.restart()
    await rig.supervisor.handle(Preference())
    assert max(true_overshoot(point, 1.2) for point in rig.all("front")[-1]["points"][:3]) > 5


async def test_a_sphere_from_the_loop_file_holds_the_whole_front():
    rig = await started(more="[preference]\ncentre = { error = 1.1, ms = 1.45 }\nradius = 0.1")
    for model in (MODEL, Model([4], [40, 1], 6)):
        values = np.array([point["objectives"] for point in (await rig.tell(model)).all("front")[-1]["points"]])
        assert len(values) > 10 and np.linalg.norm(values / [1.1, 1.45] - 1, axis=1).max() <= 0.1 + 1e-9


async def test_an_impossible_preference_is_reported_and_the_limits_hold():
    rig = await (await started(more="[preference]\nlimits = { error = 0.1 }")).run(1000)
    (point,) = rig.all("front")[-1]["points"]
    assert 1.7 < true_ms(point) <= 1.801 and all(true_ms(message) <= 1.801 for message in rig.sent)
    assert rig.status["preference"]["met"] is False and "relax it" in rig.status["reason"]
