import math

import control
import numpy as np
import pytest

from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.design import Design, Goal
from streamopt.tuning.model import Model
from streamopt.tuning.scoring import kernel
from streamopt.tuning.scoring.sampling import sample


def runs(gains, sp=1.0, load=0.0, low=-math.inf, high=math.inf):
    return kernel.Runs(*np.array([[*row, sp, load, low, high, sp] for row in gains], dtype=float).T)


@pytest.mark.parametrize("derivative_on", ["measurement", "error"])
@pytest.mark.parametrize(
    ("model", "gains"),
    [
        (Model((2,), (5, 1), 1), Gains(1, 0.3, 0.2, 0.05)),
        (Model((-1,), (2, 1, 0), 0.3), Gains(-0.4, -0.03, -0.5, 0)),
        (Model((1,), (1, -0.5), 0.1), Gains(2, 0.5)),
        (Model((-1, 1), (1, 4, 6, 4, 1)), Gains(0.4, 0.15, 0.3, 0.2)),
        (Model((1,), (1, 0.2, 4), 0.2), Gains(0.1, 0.3, 0.5, 0.05)),
        (Model((2, 1), (1, 1), 0.5), Gains(0.1, 0.5)),
        (Model((3,), (1,), 0.5), Gains(0.05, 0.2)),
    ],
)
def test_linear_loops_agree_with_python_control(model, gains, derivative_on):
    dt, t = 0.1, 0.1 * np.arange(400)
    kp, ki, kd, tf = gains
    z = control.tf([1, 0], [1], dt)
    held = control.ss(model.system)
    direct = held.D.item()
    plant = control.ss(direct / z) + (control.c2d(held - direct, dt) if held.nstates else 0)
    plant = plant * control.ss(1 / z ** round(model.delay / dt))
    pi, d = control.ss(kp + ki * dt * z / (z - 1)), control.ss(kd * (z - 1) / ((tf + dt) * z - tf))
    from_load = control.feedback(plant, pi + d)
    from_sp = from_load * (pi + d if derivative_on == "error" else pi)
    controller = Controller(sample_time=dt, derivative_on=derivative_on)
    for system, case in ((from_sp, runs([gains])), (from_load, runs([gains], sp=0, load=1))):
        pv = kernel.trace(sample(model, dt), controller, case, dt, len(t))[0, 0]
        np.testing.assert_allclose(pv, control.step_response(system, t).outputs, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_a_fraction_of_a_sample_of_delay_is_exact(scale):
    model, dt = Model((2,), np.polymul([3 * scale, 1], [scale, 1]), 1.37 * scale), 0.5 * scale
    pv = kernel.trace(sample(model, dt), Controller(sample_time=dt), runs([Gains(0)], load=1), dt, 40)[0, 0]
    t = np.maximum(0.5 * np.arange(40) - 1.37, 0)
    np.testing.assert_allclose(pv, 2 - 3 * np.exp(-t / 3) + np.exp(-t), atol=1e-12)


@pytest.mark.parametrize("anti_windup", ["clamp", "freeze"])
@pytest.mark.parametrize(("sign", "step"), [(1, 50), (-1, 50), (1, -20)])
def test_saturation_agrees_with_a_plain_loop(anti_windup, sign, step):
    rest = 0.3 if sign > 0 else 0.7
    kp, ki, kd, tf = gains = Gains(sign * 0.1, sign * 0.002, sign * 0.4, 1.0)
    pv, before, integral, derivative, ops, pvs = 0.0, 0.0, rest, 0.0, [rest] * 15, []
    for _ in range(1501):
        e = step - pv
        derivative = (tf * derivative - kd * (pv - before)) / (tf + 1)
        held = kp * e + integral + derivative
        if anti_windup == "clamp" or not ((held > 1 and ki * e > 0) or (held < 0 and ki * e < 0)):
            integral = min(max(integral + ki * e, 0), 1)
        ops.append(min(max(kp * e + integral + derivative, 0), 1))
        pvs.append(pv)
        before, pv = pv, pv + (sign * 120 * (ops[-16] - rest) - pv) * -math.expm1(-1 / 400)
    controller = Controller(sample_time=1, output=(0, 1), anti_windup=anti_windup)
    design = Design(Model((sign * 120,), (400, 1), 15), controller, Goal(step=step, operating_point=rest, horizon=1500))
    response, scores = design.response(gains), design.score(gains)
    assert {0, 1} & set(ops)
    np.testing.assert_allclose(response.pv, pvs, atol=1e-9)
    np.testing.assert_allclose(response.op + rest, ops[15:], atol=1e-9)
    error, t = abs(step - np.array(pvs)), np.arange(1501)
    assert scores["iae"] == pytest.approx(np.trapezoid(error))
    assert scores["itae"] == pytest.approx(np.trapezoid(t * error))
    assert scores["j1"] == pytest.approx(np.trapezoid(error + abs(step) * np.maximum(np.divide(pvs, step) - 1, 0)))
    assert scores["effort"] == pytest.approx(abs(np.diff(ops)).sum())
    info = control.step_info(np.divide(pvs, step), t, final_output=1)
    assert scores["overshoot"] == pytest.approx(info["Overshoot"], abs=1e-6)
    assert scores["rise_time"] == pytest.approx(info["RiseTime"], abs=1)
    assert scores["settling_time"] == pytest.approx(info["SettlingTime"], abs=1)


def test_a_score_does_not_depend_on_the_other_candidates():
    design = Design(Model((2,), (30, 1), 5), Controller(sample_time=0.1), Goal())
    gains = design.gains(np.random.default_rng(0).uniform(*design.box, (300, 3)))
    together = design.score(gains)
    for i in range(0, 300, 23):
        for name, value in design.score(gains[i]).items():
            assert value[0] == pytest.approx(together[name][i], rel=1e-12), name


@pytest.mark.parametrize("dt", [0.05, 0.002])
def test_a_coarse_step_stays_close_to_the_true_sample_time(dt):
    model, controller, gains = Model((2,), (60, 32, 1), 5), Controller(sample_time=dt), Gains(1.6, 0.07, 4, 0.25)
    exact = kernel.simulate(sample(model, dt), controller, runs([gains]), dt, round(400 / dt))
    scores = Design(model, controller, Goal()).score(gains)
    assert scores["iae"] == pytest.approx(exact.iae, rel=0.01)
    assert scores["rise_time"] == pytest.approx(exact.rise_time, rel=0.02)
    assert scores["overshoot"] == pytest.approx(100 * (exact.peak - 1), abs=0.5)
