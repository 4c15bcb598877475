import control
import numpy as np
import pytest

from streamopt.cli.live import ready_made
from streamopt.plants import PLANTS, heater, servo, valve


def run(device, seconds):
    samples = [device.step() for _ in range(round(seconds / device.controller.sample_time))]
    return {key: np.array([sample[key] for sample in samples]) for key in samples[0]}


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_repeats_itself_and_follows_its_set_point(name):
    loop, device = ready_made(name)
    seconds = 1000 * loop.controller.sample_time
    first, second = run(device, seconds), run(ready_made(name)[1], seconds)
    assert loop.name == name
    assert np.array_equal(first["pv"], second["pv"])
    before_moves = np.flatnonzero(np.diff(first["sp"]))
    assert len(before_moves) >= 4
    assert np.abs(first["sp"] - first["pv"])[before_moves].max() < 0.05 * np.ptp(first["sp"])


def test_a_brisk_tuning_rings_on_the_fouled_heater_and_calms_after_cleaning():
    _, device = ready_made("heater")
    device.take({"kp": 1.7, "ki": 0.09, "kd": 3.0})
    log = run(device, heater.CYCLE)
    error, span = np.abs(log["sp"] - log["pv"]), round(heater.HOLD * len(heater.SETPOINTS))
    clean, fouled, cleaned = (error[int(t) :][:span].mean() for t in (0, heater.FOULED, heater.CLEANED + 200))
    assert fouled > 1.7 * clean
    assert cleaned == pytest.approx(clean, rel=0.1)
    assert np.all(log["pv"] % 0.25 == 0)
    assert device.plant.announcement(0) is None


@pytest.mark.parametrize(("t", "a1", "a2"), [(0, 3, 43), (24, 32.9408, 72.9408), (60, -14.6336, 25.3664)])
def test_the_servo_moves_as_the_papers_transfer_function(t, a1, a2):
    plant, positions = servo.Servo(), []
    model = plant.announcement(t)
    assert (model.num, model.den) == ((400,), pytest.approx((a1, a2, 0), abs=1e-4))
    for _ in range(50):
        plant.advance(t, 0.1, 0.01)
        positions.append(plant.measure(np.random.default_rng(0)))
    expected = 0.1 * control.step_response(control.tf(model.num, model.den), 0.01 * np.arange(51)).outputs[1:]
    assert positions == pytest.approx(expected + np.random.default_rng(0).normal(0, servo.NOISE), abs=1e-9)


def test_the_servo_runs_into_a_stop_while_unstable_and_recovers():
    log = run(ready_made("servo")[1], 110)
    assert np.abs(log["pv"]).max() == pytest.approx(servo.TRAVEL, abs=0.01)
    assert np.abs(log["pv"][log["t"] < 52]).max() < 2
    assert abs(log["pv"][-1] - log["sp"][-1]) < 0.1


def test_the_valve_ignores_op_within_its_band():
    plant, rng = valve.Valve(), np.random.default_rng(0)

    def flow(op):
        for _ in range(100):
            plant.advance(valve.STICKS, op, 1.0)
        return plant.measure(rng)

    assert [flow(op) for op in (52.9, 53.1, 49.2, 49.0)] == pytest.approx([40, 41.68, 41.68, 40], abs=0.1)


def test_the_valve_cycles_while_it_sticks_and_is_calm_after_its_service():
    log = run(ready_made("valve")[1], valve.CYCLE + 185)
    assert np.ptp(log["op"][3000:4000]) > 4
    assert log["pv"][3000:4000].std() > 5 * valve.NOISE
    assert log["pv"][-5:].mean() == pytest.approx(log["sp"][-1], abs=2 * valve.NOISE)
