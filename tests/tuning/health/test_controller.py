"""`measure_controller` on PIDs that share no code with it."""

import math
from collections import deque

import numpy as np
import pytest
from simple_pid import PID

from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.health.controller import measure_controller

PI, WITH_D = Gains(2.0, 0.05), Gains(2.0, 0.05, 5.0)
SEEDS = range(3)


def record(pid, seed, *, every=1, noise=0.03, levels=(50, 56, 47, 53), samples=1000):
    """t, op, pv and sp of `pid(sp, pv)`, run each second on two lags and a delay."""
    ticks, line, inner, y, rows = samples * every, deque([40.0] * 3), 40.0, 50.0, []
    for k, jitter in enumerate(np.random.default_rng(seed).normal(0, noise, ticks).tolist()):
        sp, pv = levels[(k + seed) * 6 // ticks % len(levels)], y + jitter
        line.append(op := pid(sp, pv))
        inner += (line.popleft() - inner) / 5
        y += (10 + inner - y) / 40
        rows.append((k, op, pv, sp))
    return np.array(rows, float)[::every].T.copy()


def simple(gains, *, factor=1.0, tick=1.0, **options):
    pid = PID(*(factor * x for x in gains[:3]), sample_time=None, output_limits=(0, 100), starting_output=40, **options)

    def step(sp, pv):
        pid.setpoint = sp
        return pid(pv, dt=tick)

    return step


def averaged(pid, count):
    outputs = deque(maxlen=count)

    def step(sp, pv):
        outputs.append(pid(sp, pv))
        return sum(outputs) / len(outputs)

    return step


def smoothed(pid, lag):
    op = 40.0

    def step(sp, pv):
        nonlocal op
        op += (pid(sp, pv) - op) / (1 + lag)
        return op

    return step


def with_deadband(gains, band):
    """ESPHome's: a tenth of kp and no integration inside the band, and a continuous P outside it."""
    integral = 40.0

    def step(sp, pv):
        nonlocal integral
        error = sp - pv
        inside = min(max(error, -band), band)
        integral += gains.ki * error * (inside != error)
        return min(max(gains.kp * (error - 0.9 * inside) + integral, 0), 100)

    return step


def measure(rows, gains=PI, **declared):
    return measure_controller(*rows, gains, Controller(**{"sample_time": 1.0, "output": (0, 100), **declared}))


def assert_no_alarm(measured):
    """Nor may gains be designed for another scale without one."""
    if measured is not None:
        assert measured.finding is None, measured.finding.text
        assert measured.is_certain and measured.scale == (1, 1, 1)


def assert_measured(measured):
    assert measured is not None and measured.finding is not None
    assert measured.finding.kind == "controller_mismatch"
    assert measured.is_certain, measured.finding.text


@pytest.mark.parametrize("gains", [PI, WITH_D], ids=["PI", "PID"])
def test_the_declared_controller_is_recognised(gains):
    measured = measure(record(simple(gains), 0), gains)
    assert measured is not None and measured.lag == 0
    assert_no_alarm(measured)


@pytest.mark.parametrize("gains", [PI, WITH_D], ids=["PI", "PID"])
@pytest.mark.parametrize(
    ("factor", "mistake"), [(60, "minutes"), (1 / 60, "minutes"), (100, "percent"), (2.55, "255"), (1.8, "°F")]
)
def test_another_scale_is_measured_and_named(gains, factor, mistake):
    declared = Gains(*(x / factor for x in gains))
    for seed in SEEDS:
        assert_measured(measured := measure(record(simple(declared, factor=factor), seed), declared))
        assert measured.scale[:2] == pytest.approx((factor, factor), rel=0.05)
        assert mistake in measured.finding.text


@pytest.mark.parametrize("factor", [60, 1 / 60])
def test_an_integral_gain_in_other_units_of_time(factor):
    assert_measured(measured := measure(record(simple(PI), 0), Gains(PI.kp, PI.ki / factor)))
    assert measured.scale[:2] == pytest.approx((1, factor), rel=0.1)
    assert "minutes" in measured.finding.text


@pytest.mark.parametrize("tick", [0.1, 0.5, 2])
def test_a_pid_that_counts_on_another_sample_time(tick):
    declared = Gains(WITH_D.kp, WITH_D.ki / tick, WITH_D.kd * tick)
    for seed in SEEDS:
        assert_measured(measured := measure(record(simple(declared, tick=tick), seed), declared, sample_time=tick))
        assert measured.scale[:2] == pytest.approx((1, tick), rel=0.1)
        assert math.isnan(measured.scale[2]) or measured.scale[2] == pytest.approx(1 / tick, rel=0.2)
        assert "runs every" in measured.finding.text


@pytest.mark.parametrize(
    ("wrap", "size", "lag"),
    [(averaged, 5, 2), (averaged, 8, 3.5), (averaged, 14, 6.5), (smoothed, 3, 3), (smoothed, 8, 8)],
)
def test_an_output_that_trails(wrap, size, lag):
    for seed in SEEDS:
        assert_measured(measured := measure(record(wrap(simple(PI), size), seed)))
        assert measured.lag == pytest.approx(lag, rel=0.25)
        assert measured.scale[:2] == pytest.approx((1, 1), rel=0.2)


def test_the_wrong_sign_is_never_designed_for():
    measured = measure(record(simple(PI), 0), Gains(-PI.kp, -PI.ki))
    assert not measured.is_certain and "other way" in measured.finding.text


@pytest.mark.parametrize("gains", [PI, WITH_D], ids=["PI", "PID"])
@pytest.mark.parametrize("every", [2, 3, 5, 10])
def test_slow_telemetry_is_no_alarm(gains, every):
    for seed in SEEDS:
        assert_no_alarm(measure(record(simple(gains), seed, every=every, samples=400), gains))


@pytest.mark.parametrize("gains", [PI, WITH_D], ids=["PI", "PID"])
@pytest.mark.parametrize(("column", "step"), [(1, 1.0), (1, 5.0), (2, 0.1), (2, 0.5), (2, 1.0)])
def test_rounded_op_or_pv_is_no_alarm(gains, column, step):
    for seed in SEEDS:
        rows = record(simple(gains), seed)
        rows[column] = np.round(rows[column] / step) * step
        assert_no_alarm(measure(rows, gains))


@pytest.mark.parametrize("gains", [PI, WITH_D], ids=["PI", "PID"])
def test_a_stale_op_is_no_alarm(gains):
    for seed in SEEDS:
        rows = record(simple(gains), seed)
        rows[1, 1:] = rows[1, :-1].copy()
        assert_no_alarm(measure(rows, gains))


@pytest.mark.parametrize("output", [(0, 100), None])
def test_saturation_is_no_alarm(output):
    for seed in SEEDS:
        rows = record(simple(Gains(5, 0.15)), seed, levels=(50, 95, 20, 120, 60))
        assert np.isin(rows[1], (0, 100)).mean() > 0.15
        assert_no_alarm(measure(rows, Gains(5, 0.15), output=output))


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("levels", [(50,), (50, 56, 47, 53)], ids=["quiet", "steps"])
def test_derivative_action_on_noise_is_no_alarm(every, levels):
    gains = Gains(2, 0.05, 15)
    for seed in SEEDS:
        assert_no_alarm(measure(record(simple(gains), seed, every=every, noise=0.2, levels=levels), gains))


def test_declared_proportional_on_measurement_is_no_alarm():
    for seed in SEEDS:
        assert_no_alarm(measure(record(simple(PI, proportional_on_measurement=True), seed), weight=0.0))


@pytest.mark.parametrize(("band", "count"), [(0.5, 1), (2.0, 1), (0.0, 8), (0.5, 5), (2.0, 10)])
def test_a_declared_deadband_and_averaging_are_no_alarm(band, count):
    for seed in SEEDS:
        rows = record(averaged(with_deadband(PI, band), count), seed)
        assert_no_alarm(measure(rows, deadband=band, output_averaging=count))
