import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from streamopt.search.operators.pairwise import neighbours, pairwise_survival


@given(st.integers(0, 1000), st.integers(1, 4))
def test_neighbours_are_the_nearest(seed, dimensions):
    points = np.random.default_rng(seed).random((30, dimensions))
    assert np.array_equal(neighbours(points, 5), cdist(points, points).argsort(axis=1)[:, :5])


@given(st.integers(0, 1000), st.integers(2, 4))
def test_lead_is_the_additive_epsilon_and_without_gaps_the_dominated_go_first(seed, objectives):
    f = np.random.default_rng(seed).random((40, objectives))
    front = moocore.is_nondominated(f)
    rows, _, lead = pairwise_survival(f, 20, int(front.sum()))
    assert lead[20:] == pytest.approx((f[:20, None] - f[20:]).max(axis=2).min(axis=0), abs=1e-3)
    assert front[rows].sum() >= front.sum() - 1  # a bounded trade-off may cost an extreme point


def test_twins_go_before_anything():
    assert pairwise_survival(np.array([[0, 1], [0, 1], [1, 0], [2, 2.0]]), 4, 3)[0].tolist() == [0, 2, 3]


def test_as_many_survive_as_asked_when_more_than_that_are_best_in_an_objective():
    assert len(pairwise_survival(1 - np.eye(6), 0, 4)[0]) == 4
