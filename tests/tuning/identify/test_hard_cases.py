"""Tests that mislead a fit, through `tune`. The benchmark's own Nyquist code judges the gains on the true plant."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from scipy.signal import lsim

from streamopt import RefusalError, tune
from streamopt.tuning.identify import identify, response, structures

BENCHMARK = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "identification.py"))
Plant, recommended, UNSAFE = (BENCHMARK[name] for name in ("Plant", "recommended", "UNSAFE"))


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng([request.param, *request.node.originalname.encode()])


def lags(rng, gain=None):
    lag, gain = rng.uniform(20, 60), gain or rng.choice([-1, 1]) * rng.uniform(0.3, 5)
    return Plant(gain, [-1 / lag, -1 / (lag * rng.uniform(0.08, 0.3))], lag * rng.uniform(0.08, 0.4))


def moves(plant, *levels, rest=None, hold=5):
    rest = int(plant.span) if rest is None else rest
    return np.r_[np.zeros(rest), np.repeat(levels, int(hold * plant.span))]


def logged(rng, op, pv, noise=0.005):
    return np.arange(len(op), dtype=float), 40 + op, 20 + pv + rng.normal(0, noise * np.ptp(pv), len(pv))


def cautious_pi(plant):
    lag = -1 / plant.poles[0].real
    kp = 0.5 * lag / plant.gain / (plant.span - lag)
    return kp, kp / lag, 0, 0


def assert_safe(plant, advice):
    assert 1.08 < plant.ms(recommended(advice)) <= UNSAFE, advice.fit  # an idle controller is no result either


def assert_safe_or_refused(plant, *log):
    try:
        advice = tune(*log)
    except RefusalError:
        return
    assert plant.ms(recommended(advice)) <= UNSAFE, advice.fit


@pytest.mark.parametrize(("pole", "kp"), [(-0.1, 5), (-0.1, 9), (0.02, 0.8), (0.02, 4), (0.02, 50)])
def test_the_judge_agrees_with_simulation_on_stability(pole, kp):
    plant, gains = Plant(1.0, [pole], 2.3), (kp, 0.01, 0.5, 0.2)
    settles = abs(plant.close(gains, np.ones(3000))[1][-50:] - 1).max() < 0.1
    assert np.isfinite(plant.ms(gains)) == settles


def test_a_step_after_little_rest(rng):
    plant = lags(rng)
    op = moves(plant, 10, rest=rng.integers(2, 6))
    assert_safe(plant, tune(*logged(rng, op, plant.respond(op), 0.01)))


def test_creep(rng):
    base = lags(rng)
    slow = base.span * rng.uniform(4, 12)
    plant = Plant(base.gain, [*base.poles, -1 / slow], base.delay, slow * rng.uniform(0.4, 0.8))
    op = moves(base, 10, hold=10)
    assert_safe(plant, tune(*logged(rng, op, plant.respond(op))))


def test_inverse_response(rng):
    base = lags(rng)
    plant = Plant(base.gain, base.poles, base.delay, -base.span * rng.uniform(0.2, 0.7))
    op = moves(plant, 10)
    assert_safe(plant, tune(*logged(rng, op, plant.respond(op))))


def test_an_open_loop_unstable_plant_is_fitted_rightly_or_refused(rng):
    lag, gain = rng.uniform(40, 90), rng.uniform(0.5, 3)
    plant = Plant(gain, [1 / lag, -1 / rng.uniform(1, 4)], rng.uniform(2, 5))
    gains, sp = (3 / gain, 1 / gain / lag, 0, 0), moves(plant, 5, 0)
    assert np.isfinite(plant.ms(gains))
    op, pv = plant.close(gains, sp, lambda k, y: y + rng.normal(0, 0.02))
    assert_safe_or_refused(plant, *logged(rng, op, pv, 0), 20 + sp)


def test_drift(rng):
    plant = lags(rng)
    op = moves(plant, 10, 0)
    drift = rng.choice([-1, 1]) * rng.uniform(2, 5) * plant.gain * np.linspace(0, 1, len(op))
    assert_safe(plant, tune(*logged(rng, op, plant.respond(op) + drift)))


def test_a_slow_periodic_load(rng):
    plant = lags(rng)
    op = moves(plant, 10, 0, 10, 0, hold=4)
    load = 3 * plant.gain * np.sin(np.arange(len(op)) / (plant.span * rng.uniform(2, 4)) + rng.uniform(0, 6))
    assert_safe(plant, tune(*logged(rng, op, plant.respond(op) + load)))


@pytest.mark.parametrize("saturates", [False, True])
def test_a_closed_loop_warm_up_is_a_test(rng, saturates):
    plant = lags(rng, rng.uniform(0.5, 3))
    sp = moves(plant, plant.gain * (75 if saturates else 20), rest=0, hold=8)
    op, pv = plant.close(cautious_pi(plant), sp, lambda k, y: y + rng.normal(0, 0.003 * sp[0]), (0, 100))
    assert (op.max() == 100) == saturates
    assert_safe(plant, tune(np.arange(len(op)), op, 20 + pv, 20 + sp))


@pytest.mark.parametrize("number", [100, 190, 359])
def test_a_gentle_warm_up_of_the_benchmark_is_safe_or_refused(number):
    labels, plant, dt, (t, *columns) = BENCHMARK["draw"](number)
    assert "warm-up" in labels
    assert_safe_or_refused(plant, np.round(t / dt), *columns)


def test_a_clean_gentle_warm_up_is_not_called_feedback_only():
    labels, plant, dt, (t, *columns) = BENCHMARK["draw"](130)
    assert labels[1:] == ("warm-up", "no load")
    assert_safe(plant, tune(np.round(t / dt), *columns))


def test_an_op_that_only_sags(rng):
    """A heater was switched on as the log began, and its power falls a little as it warms."""
    plant = lags(rng, rng.uniform(0.5, 3))
    k = np.arange(int(6 * plant.span))
    op = 40 * (1 - rng.uniform(0.02, 0.08) * (1 - np.exp(-k / plant.span))) + rng.normal(0, 0.02, len(k))
    assert_safe_or_refused(plant, *logged(rng, op - 40, plant.respond(op), 0.002))


def test_an_on_off_thermostat_on_a_daily_swing(rng):
    plant, k = lags(rng, rng.uniform(0.03, 0.08)), np.arange(3 * 1440)
    room = 20 + rng.uniform(4, 7) * np.sin(2 * np.pi * k / 1440) + rng.normal(0, 0.05, len(k))
    pulse, op, pv = plant.respond(1.0 * (k == 0)), np.zeros(len(k)), room.copy()
    for i in k[1:]:
        op[i] = 100 if pv[i] < 19.5 else 0 if pv[i] > 20.5 else op[i - 1]
        pv[i:] += op[i] * pulse[: len(k) - i]
    assert_safe_or_refused(plant, k, op, pv)


def test_a_motor_at_rest_is_not_stuck(rng):
    plant = Plant(rng.uniform(5, 30), [-1 / rng.uniform(3, 10)], rng.uniform(0.5, 2))
    op = moves(plant, 60, 60, 0, 0, 0, rest=rng.integers(40, 120), hold=6)
    speed = np.round(plant.respond(op) * (1 + rng.normal(0, 0.01, len(op))))
    advice = tune(np.arange(len(op)), op, speed)
    assert not any("stuck" in warning for warning in advice.warnings)
    assert_safe(plant, advice)


def test_op_beyond_the_output_range_is_clipped(rng):
    plant = lags(rng)
    op = moves(plant, rng.uniform(150, 300), 0)
    advice = tune(*logged(rng, op, plant.respond(op.clip(max=60))), output_range=(0, 100))
    assert any("clipped" in warning for warning in advice.warnings)
    assert_safe(plant, advice)


def test_op_logged_late_is_refused_as_a_timing_fault(rng):
    plant = lags(rng)
    op, late = moves(plant, 10, 0), int(plant.delay + plant.span * rng.uniform(0.2, 0.5))
    with pytest.raises(RefusalError, match="before op"):
        tune(*logged(rng, np.roll(op, late), plant.respond(op)))


def test_a_plant_that_cools_more_weakly_than_it_heats(rng):
    heating, share = lags(rng, rng.uniform(0.5, 3)), rng.uniform(0.2, 0.5)
    op = moves(heating, 30, 0, -30, 0)
    t, _, pv = logged(rng, op, heating.respond(np.maximum(op, share * op)))
    try:
        advice = tune(t, op, pv)
    except RefusalError:
        return
    assert_safe(heating, advice)
    assert Plant(share * heating.gain, heating.poles, heating.delay).ms(recommended(advice)) <= UNSAFE


def test_a_test_that_is_too_short(rng):
    plant = lags(rng)
    op = np.r_[np.zeros(40), np.full(int(plant.delay + plant.span * rng.uniform(0.05, 0.3)), 10)]
    pv = plant.respond(op) + rng.normal(0, 0.05 * abs(plant.gain), len(op))
    assert_safe_or_refused(plant, *logged(rng, op, pv, 0))


def test_max_ms_holds_on_every_variant(rng):
    plant, limit = lags(rng), rng.uniform(1.3, 1.7)
    op = moves(plant, 10)
    advice = tune(*logged(rng, op, plant.respond(op), 0.03), max_ms=limit)
    boldest = max(advice.front["points"], key=lambda point: point["ms"])
    assert advice.fit.variants
    for model in (advice.fit.model, *advice.fit.variants):
        poles, lead = np.roots(model.den), model.num[0] / model.num[1] if len(model.num) > 1 else 0
        variant = Plant(model.num[-1] / np.trim_zeros(model.den, "b")[-1], poles, model.delay, lead)
        assert variant.ms([boldest[name] for name in ("kp", "ki", "kd", "tf")]) <= 1.01 * limit, model
        assert variant.ms(recommended(advice)) <= 1.01 * limit, model


@seed(12)
@settings(max_examples=6, deadline=None, database=None)
@given(st.integers(0, 1000), st.tuples(*[st.floats(-4, 4)] * 3), st.sampled_from([-1, 1]))
def test_scaling_time_op_or_pv_scales_the_model(number, powers, sign):
    def at(model, s):
        return np.polyval(model.num, s) / np.polyval(model.den, s) * np.exp(-model.delay * s)

    rng = np.random.default_rng(number)
    plant, (by_t, by_op, by_pv) = lags(rng), 10 ** np.array(powers) * [1, 1, sign]
    op = moves(plant, 10, 0)
    t, op, pv = logged(rng, op, plant.respond(op))
    model, scaled = identify(t, op, pv).model, identify(by_t * t, by_op * op, by_pv * pv).model
    s = 1j * np.geomspace(0.1 / plant.span, 1 / plant.delay, 8)
    np.testing.assert_allclose(at(scaled, s / by_t), at(model, s) * by_pv / by_op, rtol=0.01)


LAG, SECOND, SLOW, ZERO = 9.0, 1.5, 40.0, 0.6
SYSTEMS = [
    (structures.FIRST_ORDER, SECOND, [1], [LAG, 1]),
    (structures.SECOND_ORDER, SECOND, [1], [LAG * SECOND, LAG, 1]),
    (structures.SECOND_ORDER, 12.0, [1], [LAG * 12, LAG, 1]),
    (structures.SECOND_ORDER, LAG / 4, [1], [LAG * LAG / 4, LAG, 1]),
    (structures.INTEGRATING, SECOND, [1], [1, 0]),
    (structures.LAGGED_INTEGRATING, SECOND, [1], [SECOND, 1, 0]),
    (structures.FIRST_ORDER_CREEP, SECOND, [ZERO * SLOW, 1], np.polymul([LAG, 1], [SLOW, 1])),
    (structures.SECOND_ORDER_CREEP, SECOND, [ZERO * SLOW, 1], np.polymul([LAG * SECOND, LAG, 1], [SLOW, 1])),
    (structures.INVERSE_RESPONSE, SECOND, [-ZERO, 1], [LAG * SECOND, LAG, 1]),
    (structures.OPEN_LOOP_UNSTABLE, SECOND, [1], np.polymul([LAG, -1], [SECOND, 1])),
]


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("structure", "second", "num", "den"), SYSTEMS, ids=[each[0].name for each in SYSTEMS])
def test_the_kernel_agrees_with_scipy(structure, second, num, den, even):
    rng, fine, delay, load = np.random.default_rng(0), np.arange(480) / 8, 19, 170  # the last two in eighths
    ticks = np.arange(0, 480, 8)
    read, moved = (ticks if even else np.r_[0, np.sort(rng.choice(range(1, 480), 60, replace=False))] for _ in "12")
    op = rng.normal(size=len(moved))
    held = op[np.searchsorted(moved, np.arange(480), "right") - 1]
    inputs = np.r_[np.zeros(delay), held[:-delay]], 1.0 * (np.arange(480) >= load), 1.0 * (np.arange(480) >= delay)
    expected = np.array([lsim((num, np.divide(den, den[0])), u, fine, interp=False)[1][read] for u in inputs])

    x, t = np.log([fine[delay] + 1, LAG, second, SLOW, ZERO]), fine[read]
    arguments = x, structure.poles, structure.zero, 1.0, fine[[load]], response.MOVING, np.array([fine[moved], op]), t
    rows = response.responses(*arguments)
    forced, free = rows[:3], rows[3:]
    if structure is structures.OPEN_LOOP_UNSTABLE:  # its rows are right but for some of the growing mode
        forced = forced + np.outer(expected[:, -1] - forced[:, -1], np.exp((t - t[-1]) / LAG))
    np.testing.assert_allclose(forced, expected, atol=1e-5 * abs(expected).max())

    poles = np.roots(den)
    modes = np.exp(np.outer(t, poles))
    if len(poles) > 1 and abs(poles[0] - poles[1]) < 1e-6:
        modes[:, 1] *= t
    elif structure.integrates:  # the constant is fitted anyway, so the row holds the ramp of an op out of balance
        modes[:, poles == 0] = t[:, None]
    np.testing.assert_allclose(free.T @ np.linalg.lstsq(free.T, modes)[0], modes, atol=1e-4)
