"""The algorithms' names, and the quality of front that every one of them must reach."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streamopt import Problem, Tracker
from streamopt.search import algorithms
from streamopt.search.optimizers.moead import MOEAD, MOEADDE
from streamopt.search.optimizers.sgea import SGEA
from streamopt.search.responses import FD

LITERAL = ["dvepso-ring"]  # kept as its paper prints it, although that does not give a whole front


def true_front(power, count=2000):
    f1 = np.linspace(0, 1, count) ** max(1, 1 / power)
    return np.column_stack([f1, 1 - f1**power])


def search(algorithm, power, units):
    """The last front of a static problem, whose true front is f2 = 1 - f1^power once divided by `units`."""

    def objectives(x, env):
        g = 1 + ((x[:, 1:] - 0.3) ** 2).sum(axis=1)
        return np.column_stack([x[:, 0], g * (1 - (x[:, 0] / g) ** power)]) * units

    tracker = Tracker(Problem(objectives, [0] + [-1] * 4, [1] * 5), algorithm, 50, 1)
    return [tracker.step() for _ in range(120)][-1].f / units


def faults(f, power, widest=0.12):
    """The measures that are out of bounds. Extent and gap are shares of the true front's length.

    Fifty evenly spread directions leave a gap of 0.09 at the steep end of the convex front.
    """
    true = true_front(power)
    along = np.linalg.norm(np.diff(true, axis=0, prepend=true[:1]), axis=1).cumsum()
    distances = cdist(f, true)
    places = np.sort(along[distances.argmin(axis=1)]) / along[-1]
    distance, extent, gap = np.median(distances.min(axis=1)), np.ptp(places), np.diff(places).max(initial=0)
    checks = ("distance", distance, distance < 0.005), ("extent", extent, extent > 0.95), ("gap", gap, gap < widest)
    return {name: value for name, value, is_met in checks if not is_met}


@pytest.mark.parametrize(("power", "units"), [(0.5, [1, 1]), (2, [1, 1000])], ids=["convex", "concave-unlike-scales"])
@pytest.mark.parametrize("name", [n for n in (*algorithms.presets(), *algorithms.OPTIMIZERS) if n not in LITERAL])
def test_every_algorithm_converges_to_a_well_spread_front(name, power, units):
    assert not faults(search(name, power, units), power)


@pytest.mark.parametrize("name", LITERAL)
def test_a_literal_reading_does_not(name):
    assert faults(search(name, 2, [1, 1]), 2).keys() == {"distance", "extent", "gap"}


def test_the_bounds_refuse_a_distant_collapsed_or_lopsided_front():
    even = true_front(2, 50)
    fronts = even, even + 0.01, even[:1], even[:46], even[[*range(40), 49]]
    assert [list(faults(f, 2)) for f in fronts] == [[], ["distance"], ["extent"], ["extent"], ["gap"]]


@pytest.mark.parametrize("optimizer", [MOEAD, MOEADDE, SGEA])
def test_scaling_gives_the_even_front_that_the_papers_reading_does_not(optimizer):
    for units in [1000, 1], [1, 1000], [1e-6, 1e6]:
        assert not faults(search((optimizer(), "none"), 2, units), 2, widest=0.06)
    unscaled = search((optimizer(scaled=False), "none"), 2, [1, 1000])
    assert faults(unscaled, 2, widest=0.06).keys() & {"extent", "gap"}


@pytest.mark.parametrize("optimizer", [MOEAD, MOEADDE])
def test_moead_leaves_like_scales_alone_whatever_it_searched_before(optimizer):
    used = optimizer()
    search((used, "none"), 2, [1, 1000])
    assert np.array_equal(search((used, "none"), 2, [1, 1]), search((optimizer(scaled=False), "none"), 2, [1, 1]))


def test_names():
    assert [type(part) for part in algorithms.build("moead-fd")] == [MOEADDE, FD]
    assert [type(part) for part in algorithms.build(("moead", "fd"))] == [MOEAD, FD]
    assert [algorithms.label(name) for name in ("osd-sadi", "sgea")] == ["osd-sadi (approximation)", "sgea"]


def test_audition_is_an_alias_of_ensemble():
    kinds = [[type(part) for part in algorithms.build(name)] for name in ("nsga2-audition", "nsga2-ensemble")]
    assert kinds[0] == kinds[1]
