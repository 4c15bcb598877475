import math
import pickle

import numpy as np
import pytest

from streamopt.live.intake.types import Sample
from streamopt.live.retuner.learner import Learner, Lesson
from streamopt.live.simulator import Device
from streamopt.plants.processes import Process
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model
from streamopt.tuning.robustness import peak_sensitivity

CONTROLLER = Controller(sample_time=1.0, output=(0, 100))
TRUTH = Model((2.0,), (120.0, 34.0, 1.0), 6.0)


class Plant(Process):
    hold, setpoints, delay, lags, rate, leak, noise = 250.0, (50.0, 56.0), 6.0, (4.0,), 2 / 30, 1 / 30, 0.1

    def __init__(self, load=lambda t: 0.0, gain=lambda t: 1.0, **changes):
        vars(self).update(changes)
        super().__init__(steady=True)
        self.load, self.gain = load, gain

    def advance(self, t, op, dt):
        super().advance(t, 50 + self.gain(t) * (op - 50) + self.load(t), dt)


def record(plant, seconds, gains=(0.7, 0.025), seed=0):
    device = Device(plant, CONTROLLER, Gains(*gains), seed=seed)
    return [Sample(*list(device.step().values())[:4]) for _ in range(seconds)]


def learn(samples, known=None):
    learner, lessons = Learner(CONTROLLER, known and Estimate(known)), []
    for sample in samples:
        if job := learner.add(sample):
            lessons.append(job())
            learner.take(lessons[-1])
    return lessons


def estimates(lessons):
    return [lesson.estimate for lesson in lessons if lesson.verdict == "new"]


def miss(model, gain=1.0, omega=0.1):
    ours, true = (m.system(1j * omega) * np.exp(-1j * omega * m.delay) for m in (model, TRUTH))
    return abs(ours / (gain * true) - 1)


def loads(seed, every=330, size=3):
    levels = np.random.default_rng(seed).uniform(-size, size, 10_000)
    return lambda t: levels[int(t // every)]


@pytest.mark.parametrize("seed", range(3))
def test_moves_give_the_plant_through_loads_spikes_and_missing_readings(seed):
    samples = record(Plant(loads(seed), resolution=0.25), 2500, seed=seed)
    samples = [
        s._replace(pv=s.pv + 15 if k % 97 == 0 else math.nan if k % 11 == 0 else s.pv) for k, s in enumerate(samples)
    ]
    found = estimates(learn(samples))
    assert 1 <= len(found) <= 3
    assert all(miss(estimate.model) < 0.12 for estimate in found)
    brisk = Gains(1.3, 0.045)
    worst = max(peak_sensitivity(variant, CONTROLLER, brisk)[0] for variant in found[-1].variants)
    assert 0.99 < worst / peak_sensitivity(TRUTH, CONTROLLER, brisk)[0] < 1.15


@pytest.mark.parametrize("load", [loads(0), loads(1, 40, 20), loads(2, 1, 30), lambda t: 10 * math.sin(t / 12)])
def test_a_constant_set_point_gives_no_model(load):
    assert not estimates(learn(record(Plant(load, setpoints=(50.0,)), 10_000)))


def test_loads_are_not_taken_for_a_new_plant():
    lessons = learn(record(Plant(loads(5)), 4000), TRUTH)
    assert not estimates(lessons)
    assert sum(lesson.verdict == "confirmed" for lesson in lessons) >= 12


@pytest.mark.parametrize(("at", "gain"), [(1000, 0.4), (1075, 0.4), (1090, 2.5)])
def test_a_change_is_doubted_and_then_learnt_without_a_model_between(at, gain):
    lessons = learn(record(Plant(gain=lambda t: gain if t > at else 1.0), 2100), TRUTH)
    verdicts = [lesson.verdict for lesson in lessons]
    assert verdicts.index("doubt") < verdicts.index("new")
    assert all(miss(estimate.model, gain) < 0.1 for estimate in estimates(lessons))


def test_no_stretch_bridges_a_gap():
    samples = record(Plant(), 2000)
    kept = [s._replace(gap=s.t % 250 == 150) for s in samples if not 110 <= s.t % 250 < 150]
    learner = Learner(CONTROLLER)
    stretches = [job.args[0] for sample in kept if (job := learner.add(sample))]
    assert len(stretches) >= 7
    assert all(np.diff(stretch.rows[:, 0]).max() == 1 for stretch in stretches)


@pytest.mark.parametrize("known", [None, TRUTH])
def test_an_unstable_loop_gives_a_model_near_its_crossover(known):
    plant = Plant(gain=lambda t: 3.0, setpoints=(50.0,))
    found = estimates(learn(record(plant, 600, gains=(1.3, 0.045)), known))
    assert miss(found[0].model, 3.0, omega=0.17) < 0.15


def test_manual_steps_give_a_model_without_a_set_point():
    plant, rng, samples = Plant(), np.random.default_rng(0), []
    for t in range(900):
        samples.append(Sample(t, math.nan, plant.measure(rng), op := 50.0 + 5 * (t // 300 % 2), manual=True))
        plant.advance(t, op, 1.0)
    assert miss(estimates(learn(samples))[0].model) < 0.05


def test_telemetry_slower_than_the_controller_does_not_shorten_the_delay():
    assert miss(estimates(learn(record(Plant(), 2500)[::4]))[-1].model) < 0.1


def test_probes_give_a_model_and_expire():
    device, samples = Device(Plant(setpoints=(50.0,)), CONTROLLER, Gains(0.7, 0.025)), []
    for t in range(900):
        if t in (50, 170, 290, 410):
            assert device.probe({"offset": 1.0 if t in (50, 290) else -1.0, "duration": 150.0})
        samples.append(Sample(*list(device.step().values())[:4]))
    assert (samples[559].sp, samples[560].sp) == (49, 50)
    assert miss(estimates(learn(samples))[0].model) < 0.2


def test_a_job_stands_alone_and_a_refused_finding_is_forgotten():
    learner, verdicts = Learner(CONTROLLER), []
    assert "set point" in learner.advice
    for sample in record(Plant(), 1100):
        if job := learner.add(sample):
            lesson = job()
            assert pickle.loads(pickle.dumps(job))() == lesson
            verdicts.append(lesson.verdict)
            learner.take(Lesson("doubt", "Refused.") if lesson.estimate else lesson)
    assert verdicts[:3] == ["nothing", "new", "new"]


@pytest.mark.parametrize("period", [250, 400, 700])
def test_a_slow_periodic_load_that_saturates_op_is_not_learnt_as_a_long_delay(period):
    plant = Plant(lambda t: 70 * math.sin(2 * math.pi * t / period), setpoints=(50.0,))
    assert all(miss(estimate.model) < 0.3 for estimate in estimates(learn(record(plant, 6000))))


def test_steps_amid_a_smooth_load_as_large_as_they_are_give_the_plant():
    found = estimates(learn(record(Plant(lambda t: 3 * math.sin(t / 45) + 2 * math.sin(t / 110)), 2500)))
    assert found and all(miss(estimate.model) < 0.25 for estimate in found)


def test_warm_ups_to_one_set_point_give_a_model():
    samples = []
    for start in (0, 5000):
        plant = Plant(setpoints=(20.0,), resting_op=0.0)
        plant.setpoint = lambda t: 100.0
        samples += [s._replace(t=s.t + start, gap=s.t == 0) for s in record(plant, 500, (1.3, 0.04), start)]
    assert miss(estimates(learn(samples))[0].model) < 0.01
