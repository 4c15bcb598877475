import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.identify.fit import identify

T = np.arange(600.0)
STEPS = 40 + 10.0 * (T >= 40) - 15.0 * (T >= 240) + 8.0 * (T >= 420)


def respond(num, den, delay, op, t=T):
    """The truth, by superposing step responses in closed form. The poles must be distinct and not zero."""
    residues, poles, _ = signal.residue(num, np.polymul(den, [1, 0]))
    pv = np.zeros(len(t))
    for k in np.flatnonzero(np.diff(op)) + 1:
        since = np.maximum(t - t[k] - delay, 0)
        pv += (op[k] - op[k - 1]) * (np.exp(np.outer(since, poles)) @ residues).real
    return pv


def noise(size, seed=0, n=600):
    return np.random.default_rng(seed).normal(0, size, n)


def closed_loop(sp, load, *, seed=0, kp=1.5, ki=0.06, kd=0.0):
    """A PID on 2 exp(-4 s) / (30 s + 1)."""
    op, pv, sensor = np.zeros(len(sp)), np.zeros(len(sp)), noise(0.05, seed, len(sp))
    state = integral = 0.0
    for k in range(1, len(sp)):
        state += (1 - np.exp(-1 / 30)) * (2 * (op[k - 5] + load[k]) - state)
        pv[k] = state + sensor[k]
        integral += ki * (sp[k] - pv[k])
        op[k] = kp * (sp[k] - pv[k]) + integral - kd * (pv[k] - pv[k - 1])
    return op, pv


def assert_first_order(fit, gain, lag, delay, rel=0.05):
    assert fit.structure == "first order"
    assert (*fit.model.num, *fit.model.den, fit.model.delay) == pytest.approx((gain, lag, 1, delay), rel=rel)


@given(st.sampled_from([-300, 0.01, 2]), st.floats(3, 80), st.floats(1, 60), st.sampled_from([1e-3, 1, 300]))
def test_recovers_a_first_order_plant_of_any_sign_and_time_scale(gain, lag, delay, dt):
    fit = identify(1e4 + T * dt, STEPS, 20 + respond([gain], [lag, 1], delay, STEPS))
    assert_first_order(fit, gain, lag * dt, delay * dt, rel=2e-3)


@pytest.mark.parametrize("den", [(300, 40, 1), (400, 39.9, 1), (100, 6, 1), (25, 1, 1)])
def test_recovers_a_second_order_plant(den):
    fit = identify(T, STEPS, respond([2], den, 7.3, STEPS) + noise(0.1))
    assert (*fit.model.num, *fit.model.den, fit.model.delay) == pytest.approx((2, *den, 7.3), rel=0.05)


@pytest.mark.parametrize(("lag", "den"), [(0, (1, 0)), (15, (15, 1, 0))])
def test_recovers_an_integrator_that_starts_out_of_balance(lag, den):
    pv = 0.01 * T - 0.02 * np.interp(T - 7.5, T, np.cumsum(STEPS - 40))
    if lag:  # 1 / (s (lag s + 1)) = 1 / s - lag / (lag s + 1)
        pv += respond([0.02 * lag], [lag, 1], 6.5, STEPS)
    fit = identify(T, STEPS, pv + noise(0.02))
    assert (*fit.model.num, *fit.model.den, fit.model.delay) == pytest.approx((-0.02, *den, 6.5), rel=0.05)


def test_uneven_times_missing_readings_and_a_start_away_from_rest():
    t = np.cumsum(np.random.default_rng(1).uniform(0.3, 1.7, 600))
    truth = 5 + respond([2], [30, 1], 4.4, STEPS, t) - 12 * np.exp(-t / 30)
    fit = identify(t, STEPS, np.where(T % 50 == 7, np.nan, truth + noise(0.1)))
    assert_first_order(fit, 2, 30, 4.4)
    assert fit.predicted == pytest.approx(truth, abs=0.3)
    assert fit.noise == pytest.approx(0.1, rel=0.15)


def test_spikes_hardly_move_the_model():
    pv = respond([2], [30, 1], 5, STEPS) + noise(0.2)
    pv[np.random.default_rng(2).choice(600, 12, replace=False)] += [30, -30] * 6
    fit = identify(T, STEPS, pv)
    assert_first_order(fit, 2, 30, 5)
    assert "12 of 600" in fit.warnings[0]


def test_a_drifting_disturbance_seldom_buys_a_second_lag():
    drifts = [signal.lfilter([1], [1, -0.95], noise(0.15, seed)) for seed in range(10)]
    fits = [identify(T, STEPS, respond([2], [30, 1], 5, STEPS) + drift) for drift in drifts]
    assert sum(fit.structure == "first order" for fit in fits) >= 9


def test_a_plant_that_is_all_delay():
    fit = identify(T, STEPS, respond([2], [0.05, 1], 20.5, STEPS) + noise(0.1))
    assert fit.model.delay == pytest.approx(20.5, abs=1)


def test_the_first_tenth_of_a_step_test_is_flagged():
    fit = identify(T[:90], STEPS[:90], (respond([2], [200, 1], 3, STEPS) + noise(0.05))[:90])
    assert "log a longer test" in fit.warnings[0]


@pytest.mark.parametrize("hold", [1, 4, 20])
def test_a_clean_binary_test_is_not_taken_for_feedback(hold):
    op = np.repeat(np.sign(noise(1, n=600 // hold)), hold)
    assert_first_order(identify(T, op, respond([2], [20, 1], 0.7, op) + noise(0.002)), 2, 20, 0.7)


def test_a_square_wave_does_not_alias_the_delay():
    op = 1.0 * (T // 25 % 2)
    assert_first_order(identify(T, op, respond([2], [10, 1], 3, op) + noise(0.02)), 2, 10, 3)


def test_the_delay_is_never_less_than_the_data_resolve():
    pv = respond([2], [60, 1], 0, STEPS)
    assert identify(T, STEPS, pv).model.delay == 0.5
    assert max(variant.delay for variant in identify(T, STEPS, pv + noise(1)).variants) > 0.8
    with pytest.raises(RefusalError, match="step test"):
        identify(T, STEPS, pv + noise(5))


@pytest.mark.parametrize(("lag", "delay", "hold"), [(3000, 400, 12_000), (4, 2.5, 7)])
def test_a_long_log_of_a_slow_or_a_fast_plant(lag, delay, hold):
    op = np.repeat(noise(1, n=60_000 // hold), hold)
    late, early = np.exp(-(1 - delay % 1) / lag), np.exp(-1 / lag)
    pv = signal.lfilter([2 * (1 - late), 2 * (late - early)], [1, -early], op - op[0])
    pv = np.r_[np.zeros(int(delay) + 1), pv][: len(op)]
    assert_first_order(identify(np.arange(len(op)), op, pv + noise(0.02, n=len(op))), 2, lag, delay)


@pytest.mark.parametrize("logged", [True, False])
def test_closed_loop_with_set_point_steps(logged):
    op, pv = closed_loop(STEPS - 40, 0 * T)
    assert_first_order(identify(T, op, pv, STEPS - 40 if logged else None), 2, 30, 4)


def test_manual_steps_beside_a_constant_set_point():
    assert_first_order(identify(T, STEPS, respond([2], [30, 1], 5, STEPS) + noise(0.1), 0 * T), 2, 30, 5)


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("every", [1, 5])
@pytest.mark.parametrize("gains", [{}, {"ki": 0}, {"kd": 3}])
@pytest.mark.parametrize("seed", range(4))
def test_feedback_only_is_refused(logged, every, gains, seed):
    t = np.arange(600.0 * every)
    load = signal.lfilter([1], [1, -0.98], noise(0.3, seed + 9, len(t))) if seed % 2 else 5.0 * (t > 200 * every)
    op, pv = closed_loop(0 * t, load, seed=seed, **gains)
    with pytest.raises(RefusalError, match="feedback only" if every == 1 else "step test"):
        identify(t[::every], op[::every], pv[::every], 0 * T if logged else None)


@pytest.mark.parametrize("sp", [None, 0 * T])
@pytest.mark.parametrize("load", [5 * np.sin(T / 12), 10.0 * (T > 200), np.cumsum(noise(0.3, 5))])
def test_feedback_through_a_coarse_actuator_is_refused(sp, load):
    op, pv = closed_loop(0 * T, load)
    with pytest.raises(RefusalError):
        identify(T, op.round(), pv, sp)


PRBS = np.repeat([0, 1, -1, -1, 1, -1, 1, 1, -1, 0] * 2, 30)


@pytest.mark.parametrize(
    ("op", "pv", "cause"),
    [
        (STEPS[35:45], noise(1, n=10), "too few"),
        ([], [], "too few"),
        (0 * T + 3, noise(1), "op never moves"),
        (STEPS, 0 * T + 21.5, "stuck"),
        (STEPS, noise(1), "too little"),
        (STEPS, respond([3], [0.05, 1], 0, STEPS) + noise(0.1), "within one sample"),
        (STEPS[:75], respond([2], [40, 1], 12, STEPS)[:75], "cut short"),
        (PRBS, respond([2], [8, 1], 2, np.where(T < 300, 0.3, 1) * PRBS), "contradict"),
    ],
)
def test_refusals_name_the_cause_and_the_test(op, pv, cause):
    with pytest.raises(RefusalError, match=f"{cause}.*step test"):
        identify(T[: len(op)], op, pv)


@pytest.mark.parametrize(("t", "op"), [(T[::-1], STEPS), (T[1:], STEPS), (T, ["x"] * 600), (T * np.nan, STEPS)])
def test_bad_arrays(t, op):
    with pytest.raises(InputError):
        identify(t, op, noise(1))


@pytest.mark.parametrize("gain", [0.3, 2, 30])
@pytest.mark.parametrize("at", [np.r_[:6, 594:600], np.r_[50:62], np.r_[44:48, 245:249, 596:600], np.r_[45:600:47]])
@pytest.mark.parametrize("sizes", [30, [30, -30, -30] * 4])
def test_spikes_side_by_side_and_at_the_ends(gain, at, sizes):
    pv = respond([gain], [30, 1], 5, STEPS) + noise(0.03)
    pv[at] += sizes
    assert_first_order(identify(T, STEPS, pv), gain, 30, 5)


@pytest.mark.parametrize(("start", "end"), [(60, 200), (230, 330), (400, 600), (0, 100)])
def test_a_sensor_stuck_for_a_while_is_named_and_left_out(start, end):
    pv = respond([2], [30, 1], 5, STEPS) + noise(0.1)
    pv[start:end] = pv[start]
    fit = identify(T, STEPS, pv)
    assert_first_order(fit, 2, 30, 5)
    assert f"stuck for {end - start - 1} readings between {start + 1} s" in fit.warnings[-1]


@pytest.mark.parametrize("start", [30, 50])
def test_a_sensor_stuck_for_most_of_the_log_is_refused(start):
    pv = respond([2], [30, 1], 5, STEPS) + noise(0.1)
    with pytest.raises(RefusalError, match="stuck"):
        identify(T, STEPS, np.where(start > T, pv, pv[start]))


@pytest.mark.parametrize("op", [STEPS, 10.0 * (T > 40)])
@pytest.mark.parametrize("count", [0.1, 1, 2])
def test_a_coarse_sensor_is_not_stuck(op, count):
    fit = identify(T, op, count * np.round(respond([2], [30, 1], 5, op) / count))
    assert not fit.warnings


@pytest.mark.parametrize("lag", [60, 100, 200])
@pytest.mark.parametrize("start", [5, 30])
def test_a_tenth_of_a_step_test_is_called_cut_short(lag, start):
    op = 10.0 * (start < T)
    try:
        said = identify(T[:60], op[:60], (respond([2], [lag, 1], 4, op) + noise(0.1))[:60]).warnings[0]
    except RefusalError as error:
        said = str(error)
    assert "cut short" in said


def test_a_short_log_that_starts_away_from_rest_leaves_the_gain_open():
    pv = respond([2], [150, 1], 5, STEPS) - 30 * np.exp(-T / 150) + noise(0.1)
    assert "leaves the gain" in identify(T, STEPS, pv).warnings[0]


def test_a_log_that_ends_just_after_the_step_is_called_cut_short():
    with pytest.raises(RefusalError, match="cut short"):
        identify(T[:48], STEPS[:48], (respond([2], [80, 1], 5, STEPS) + noise(0.2))[:48])


def test_feedback_in_a_few_counts_of_op_is_refused():
    op, pv = closed_loop(0 * T[:300], 5 * np.sin(T[:300] / 12))
    with pytest.raises(RefusalError):
        identify(T[:300], 3 * np.round(op / 3), pv)


def test_a_drifting_load_does_not_shorten_the_delay():
    drift = signal.lfilter([1], [1, -0.98], noise(0.15, 21))
    fit = identify(T, STEPS, respond([2], [30, 1], 5, STEPS) + drift)
    assert fit.structure == "first order"
    assert fit.model.delay > 4
