from math import inf, isnan, nan, sqrt

import numpy as np
import pytest
from pymoo.indicators.gd import GD
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.indicators.spacing import SpacingIndicator

from streamopt import InputError
from streamopt.bench.indicators import INDICATORS, coverage, hypervolume, label, measure, over_time, reference_point

TRUE = [[0, 10], [5, 5], [10, 0]]


def test_a_case_worked_by_hand():
    gaps = [sqrt(5), sqrt(5), sqrt(34)]
    assert measure([[4, 7], [5, 5], [10, 2]], TRUE) == pytest.approx(
        {
            "igd": 7 / 3,
            "igd_plus": 2,
            "gd": (sqrt(5) + 2) / 3,
            "gd_n": sqrt(5 + 4) / 3,
            "vd": sqrt(3),
            "hv": 43,
            "hvr": 43 / 46,
            "accuracy_gap": 3,
            "spacing": np.std([3, 3, 8], ddof=1),
            "spacing_n": np.std(gaps) / 3,
            "density": np.std(gaps, ddof=1),
            "spread": sqrt((0.36 + 0.25) / 2),
            "solutions": 3,
        }
    )


@pytest.mark.parametrize("m", [2, 3, 5])
def test_against_pymoo(m):
    rng = np.random.default_rng(m)
    found, true = 1.1 * rng.dirichlet(np.ones(m), 30), rng.dirichlet(np.ones(m), 200)
    peers = {"igd": IGD(true), "igd_plus": IGDPlus(true), "gd": GD(true), "hv": HV(ref_point=1.1 * true.max(axis=0))}
    expected = {name: peer(found) for name, peer in peers.items()}
    expected["spacing"] = SpacingIndicator()(found) * sqrt(30 / 29)  # pymoo divides by n, Schott by n - 1
    assert measure(found, true, expected) == pytest.approx(expected)


def test_many_objectives_are_estimated_and_labelled():
    assert hypervolume(np.eye(7), np.full(7, 2)) == pytest.approx(2**7 - 1, rel=0.02)
    assert [label("hv", 5), label("hv", 6), label("igd", 6)] == ["Hypervolume", "Hypervolume (estimate)", "IGD"]


def test_the_reference_point_lies_beyond_the_front_whatever_its_sign():
    assert reference_point([[2, 0, -5, 0], [-9, -3, -6, 0]]) == pytest.approx([2.2, 0.3, -4.5, 0.1])
    assert measure([[-2, -3]], None, ["hv"], reference=[0, 0]) == {"hv": 6}


@pytest.mark.parametrize("empty", [[], np.empty((0, 2)), [[inf, 1], [nan, 0]]])
def test_empty_fronts(empty):
    values = measure(empty, TRUE)
    assert [values[name] for name in ("igd", "gd", "hv", "hvr", "spread", "solutions")] == [inf, inf, 0, 0, 0, 0]
    assert all(isnan(measure(TRUE, empty)[name]) for name in ("igd", "vd", "hv", "hvr", "spread"))
    assert isnan(measure(empty, empty)["spacing"])
    assert coverage(empty, TRUE) == 0 and isnan(coverage(TRUE, empty))


def test_spread_of_a_single_point_and_of_a_distant_front():
    assert measure([[1, 1]], [[1, 1]])["spread"] == 1
    assert measure(np.add(TRUE, 100), TRUE)["spread"] == 0


def test_series():
    series = over_time([0, 4, 2, 1, 8, 4])
    np.testing.assert_equal(series["accuracy"], [0, 1, 0.5, 0.25, 1, 0.5])
    np.testing.assert_equal(series["stability"], [nan, 0, 0.5, 0.25, 0, 0.5])
    np.testing.assert_equal(series["reactivity"], [1, 3, 2, 1, 2, nan])
    assert set(series) | set(measure(TRUE, TRUE)) == set(INDICATORS)
    assert not over_time([])["accuracy"].size


def test_coverage():
    assert coverage(TRUE, [[5, 5], [6, 6], [4, 4], [1, 9]]) == 0.5


def test_bad_input():
    with pytest.raises(InputError, match="Did you mean 'igd'"):
        measure(TRUE, TRUE, ["igdd"])
    with pytest.raises(InputError, match="3 and 2 objectives"):
        measure(np.eye(3), TRUE)
