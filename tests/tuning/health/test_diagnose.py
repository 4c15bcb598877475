"""Each fault is found in a loop that has it, and none in tests and loops that are sound."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamopt.tuning.health import diagnose
from streamopt.tuning.health.cycle import dead_band, is_driven
from streamopt.tuning.health.oscillation import find_swing
from streamopt.tuning.health.trend import make_trend

T = np.arange(2000.0)
STEADY = np.full(len(T), 50.0)
SQUARE = 50 + 4.0 * (T // 150 % 2)
STAIRS = 50 + np.repeat([0, 2, 4, 8, 6, 4, 0, -4, -2, 0, 6, 4, 8, 2, 0, -2, 2, 4, -2, 0], 100)


def run(sp=STEADY, by_hand=None, load=0 * T, kp=0.8, ki=0.08, band=0.0, slack=0.0, rate=np.inf, count=0.0, noise=0.05):
    """t, op, pv and sp of a lag with a delay, under PI or else driven by `by_hand`."""
    shakes, op, pv = np.random.default_rng(1).normal(0, noise, len(T)), np.empty(len(T)), np.empty(len(T))
    line, y, integral = [50.0] * 3, 50.0, 51.0
    for k in range(len(T)):
        pv[k] = round((y + shakes[k]) / count) * count if count else y + shakes[k]
        integral = min(max(integral + ki * (sp[k] - pv[k]), 0), 100)
        op[k] = min(max(integral + kp * (sp[k] - pv[k]), 0), 100) if by_hand is None else by_hand[k]
        gap = op[k] - line[-1]
        line.append(line[-1] + (abs(gap) > max(band, slack)) * np.sign(gap) * min(abs(gap) - slack, rate))
        y += (line[k] + load[k] - y) / 10
    return T, op, pv, sp if by_hand is None else None


def found(*columns, **options):
    return {finding.kind: finding.details for finding in diagnose(*columns, **options).findings}


@pytest.mark.parametrize(
    "loop",
    [
        {},
        {"sp": SQUARE},
        {"sp": 50 + 3 * np.sin(T / 15)},
        {"load": np.repeat([0, 3, -2, 1], 500)},
        {"by_hand": SQUARE},
        {"by_hand": STAIRS},
        {"by_hand": 100.0 * np.repeat(np.random.default_rng(2).integers(0, 2, 100), 20)},
        {"sp": np.where(T < 100, 50, 90), "kp": 2},
    ],
)
def test_sound_loops_and_deliberate_tests_have_no_finding(loop):
    assert found(*run(**loop)) == {}


@pytest.mark.parametrize("kp", [0.2, 0.8, 1.5])
def test_a_square_set_point_that_was_not_logged_is_no_oscillation(kp):
    assert found(*run(SQUARE, kp=kp, ki=kp / 10)[:3]) == {}


def test_a_warm_up_is_not_saturation():
    pv = 20 + 300 * (1 - np.exp(-np.minimum(T, 400) / 400)) + np.random.default_rng(0).normal(0, 0.1, len(T))
    health = diagnose(T, np.where(T < 400, 100, 63 + 209.6 - pv), pv, 0 * T + 209.6, output=(0, 100))
    assert health.findings == ()
    assert health.figures["saturated_share"] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("logged", [3, 4])
def test_a_sticking_valve_is_blamed_for_its_swing(logged):
    findings = found(*run(STEADY + 2, band=4, load=0 * T + 0.7)[:logged])
    assert findings["stiction"]["band"] == pytest.approx(4, rel=0.3)
    assert findings["oscillation"]["cause"] == "valve"


@pytest.mark.parametrize("valve", [{"band": 3}, {"slack": 1.5}])
def test_a_bad_valve_is_found_in_a_step_test(valve):
    assert found(*run(by_hand=STAIRS, **valve))["stiction"]["band"] == pytest.approx(3, rel=0.4)


@pytest.mark.parametrize(("stop", "slowness"), [(300, 5), (300, 25), (500, 12)])
def test_a_periodic_load_that_stops_is_not_a_valve_that_stops(stop, slowness):
    assert "stiction" not in found(*run(load=3 * np.sin(T / slowness) * (stop > T), kp=0.7))


@pytest.mark.parametrize("slack", [0, 1])
def test_a_dead_band_shows_in_the_shape_of_a_driven_swing(slack):
    columns = run(50 + 3 * np.sin(T / 30), slack=slack, noise=0.1)[:3]
    swing = find_swing(make_trend(*columns, None, None), 0)
    assert is_driven(swing)
    assert (dead_band(swing).weight > 6) == ("stiction" in found(*columns)) == bool(slack)


@pytest.mark.parametrize("samples", [2000, 30_000])
def test_a_thermostat_has_no_valve_fault(samples):
    op, pv, on, heat, y = np.empty(samples), np.empty(samples), 0.0, 0.0, 20.0
    for k in range(samples):
        on = 100.0 * (y < (20.5 if on else 19.5))
        heat += min(max(on - heat, -5), 5)
        y += (10 + 0.25 * heat - y) / 200
        op[k], pv[k] = on, y
    assert not {"rate_limit", "stiction"} & set(found(np.arange(samples), op, pv))


def test_high_gains_and_a_load_are_told_apart():
    assert found(*run(kp=4.2, ki=0.3))["oscillation"]["cause"] == "tuning"
    swing = found(*run(load=3 * np.sin(2 * np.pi * T / 80)))["oscillation"]
    assert (swing["cause"], swing["period"]) == ("load", pytest.approx(80, rel=0.05))


def test_a_slow_valve():
    assert found(*run(50 + 3 * (STAIRS - 50), rate=0.5))["rate_limit"]["rate"] == pytest.approx(0.5, rel=0.2)


def test_saturation_and_manual():
    assert found(*run(load=-60.0 * (T > 1200)))["saturation"]["limit"] == 100
    assert found(*run(), manual=T >= 1000)["manual"]["share"] == pytest.approx(0.5)
    t, op, pv, sp = run()
    assert list(found(t, np.where(t < 1000, op, op[1000]), pv, sp)) == ["manual"]


def test_sensors():
    assert list(found(*run(STEADY + 0.4, count=1))) == ["quantisation"]
    assert list(found(*run(noise=3))) == ["noise"]
    t, op, pv, sp = run()
    pv[700:1100] = pv[700]
    assert found(t, op, pv, sp) == {"frozen": {"start": 700, "duration": 399}}


def test_a_long_log_with_holes():
    _, op, pv, _ = (np.tile(column, 25) for column in run(STEADY + 2, band=4, load=0 * T + 0.7))
    pv[::97] = np.nan
    assert "stiction" in found(np.arange(len(op)), op, pv)


@st.composite
def columns(draw):
    """Four columns that are flat, stepped, swinging or noisy, at any scale, with a few wild values."""
    n, rng = draw(st.integers(0, 400)), np.random.default_rng(draw(st.integers(0, 99)))
    k = np.arange(n, dtype=float)
    shapes = [
        k,
        0 * k,
        k // 30 % 3,
        k % 2,
        np.sin(k / 5),
        rng.normal(size=n),
        np.exp(k / 9),
        rng.normal(size=n).cumsum(),
    ]
    made = [draw(st.sampled_from(shapes)) * draw(st.sampled_from([1, 1, -1, 1e-200, 1e12])) for _ in range(4)]
    made[0] = made[0] if draw(st.booleans()) else k.copy()
    for column, row, value in draw(
        st.lists(st.tuples(st.integers(0, 3), st.integers(0, 400), st.floats()), max_size=3)
    ):
        made[column][row : row + 1] = value
    return made[: draw(st.integers(3, 4))]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(columns())
@pytest.mark.filterwarnings("error")
def test_any_data_give_the_same_strict_json_twice_and_are_left_alone(data):
    copies = [column.copy() for column in data]
    health = diagnose(*data)
    assert json.dumps(health.as_message(), allow_nan=False) == json.dumps(diagnose(*data).as_message())
    assert np.isfinite(health.severity)
    np.testing.assert_array_equal(data, copies)
