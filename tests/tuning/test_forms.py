import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.controller import Gains
from streamopt.tuning.forms import FORMS, Convention

# Kp 0.08 per °C on a 0..1 output, Ti 100 s, Td 10 s, span 200 °C
GAINS = Gains(0.08, 0.0008, 0.8)
WORKED = {
    "parallel": (0.08, 0.0008, 0.8),
    "standard": (0.08, 100, 10),
    "series": (0.07098, 88.73, 11.27),
    "esphome": (0.08, 0.0008, 0.8),
    "simple-pid": (0.08, 0.0008, 0.8),
    "arduino": (0.08, 0.0008, 0.8),
    "smart-thermostat": (8, 0.08, 80),
    "klipper": (20.4, 0.204, 204),
    "arduino-255": (20.4, 0.204, 204),
    "marlin": (20.4, 0.204, 204),
    "pid-compact": (8, 100, 10),
    "tasmota": (12.5, 100, 10),
    "node-red": (12.5, 100, 10),
    "logix-independent": (16, 0.16, 160),
    "logix-dependent": (16, 1.667, 0.1667),
    "pide-independent": (16, 9.6, 2.667),
    "pide-dependent": (16, 1.667, 0.1667),
    "band-repeats": (6.25, 0.6, 0.1667),
}
TASMOTA = Convention("tasmota", full_scale=1)
sizes = st.floats(0.01, 100)


@pytest.mark.parametrize("name", FORMS)
def test_worked_example_both_ways(name):
    convention = Convention(name, full_scale=1, span=200)
    numbers = dict(zip(convention.keys, WORKED[name], strict=True))
    assert convention.from_parallel(GAINS) == pytest.approx(numbers, rel=3e-4)
    assert convention.to_parallel(numbers) == pytest.approx(GAINS, rel=3e-4)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("gains", [Gains(-3.0), Gains(-3.0, -0.1), Gains(-3.0, -0.1, -2.0)])
def test_round_trip_of_a_cooler_with_terms_off(name, gains):
    convention = Convention(name, full_scale=100, span=50, pv_factor=1.8, cooling=True)
    numbers = convention.from_parallel(gains)
    assert min(numbers.values()) >= 0
    assert convention.to_parallel(numbers) == pytest.approx(gains)


@given(sizes, sizes, sizes)
def test_series_has_the_same_frequency_response(kc, ti, td):
    kp, ki, kd, _ = Convention("series").to_parallel({"kc": kc, "ti": ti, "td": td})
    s = 0.3j
    assert kp + ki / s + kd * s == pytest.approx(kc * (1 + 1 / (ti * s)) * (1 + td * s))


def test_percent_telemetry_and_fahrenheit():
    assert Convention("esphome", full_scale=100).from_parallel(Gains(8))["kp"] == pytest.approx(0.08)
    assert Convention(pv_factor=1.8).from_parallel(Gains(9))["kp"] == pytest.approx(5)


def test_zero_is_never_written_for_a_band_or_an_integral_time():
    assert TASMOTA.from_parallel(Gains(1e4), decimals=2) == {"pb": 0.01, "ti": 1e9, "td": 0}


@pytest.mark.parametrize(
    ("convention", "gains"),
    [(Convention("series"), Gains(1, 1, 1)), (TASMOTA, Gains(-1, -1)), (Convention("standard"), Gains(0, 1))],
)
def test_what_a_form_cannot_express_is_refused(convention, gains):
    with pytest.raises(RefusalError):
        convention.from_parallel(gains)


@pytest.mark.parametrize("numbers", [{"pb": 0}, {"pb": 5, "ti": 0}, {"pb": -5}, {"ti": 5}, {"pb": True}, {"kp": 1}])
def test_traps_are_errors(numbers):
    with pytest.raises(InputError):
        TASMOTA.to_parallel(numbers)


@given(st.tuples(sizes, sizes, sizes), st.tuples(sizes, sizes, sizes))
def test_no_state_between_two_tunings_is_stronger_than_both(before, after):
    old, new = (dict(zip(TASMOTA.keys, numbers, strict=True)) for numbers in (before, after))
    ends, state = [TASMOTA.to_parallel(old), TASMOTA.to_parallel(new)], dict(old)
    for key in TASMOTA.gentlest_order(old, new):
        state[key] = new[key]
        between = TASMOTA.to_parallel(state)
        assert any(all(a <= b * (1 + 1e-9) for a, b in zip(between, end, strict=True)) for end in ends)
    assert state == new


def test_description_has_units_equation_and_direction():
    text = TASMOTA.describe(Gains(-0.08, -0.0008, -0.8))
    assert "pb = 12.5 pv, ti = 100 s, td = 10 s" in text and "/ pb" in text and "invert" in text
