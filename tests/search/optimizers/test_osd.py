import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamopt import Problem, Tracker
from streamopt.search.optimizers.osd import OSD, maximin


@given(arrays(float, (8, 3), elements=st.integers(0, 4)))
def test_maximin_is_equation_6(f):
    f = np.unique(np.vstack([f, [[9, 9, 9]]]), axis=0)
    expected = [max(min(f[i] - f[j]) for j in range(len(f)) if j != i) for i in range(len(f))]
    fitness = maximin(np.vstack([f, f[:1]]))
    assert fitness[:-1].tolist() == expected
    assert fitness[-1] > max(expected)


def convex_front(optimizer, unit):
    """The front found of √f1 + √f2 = 1, where the optimizer sees f2 multiplied by `unit`."""

    def objectives(x, env):
        return (1 + x[:, 1:] ** 2) * np.column_stack([x[:, 0] ** 2, unit * (1 - x[:, 0]) ** 2])

    tracker = Tracker(Problem(objectives, [0, -1], [1, 1]), (optimizer, "none"), population=21, seed=1)
    for _ in range(200):
        front = tracker.step()
    return front.f / [1, unit]


def test_members_settle_on_the_vectors_of_equation_2():
    f = convex_front(OSD(), 1)
    np.testing.assert_allclose(f[:, 0] / f.sum(axis=1), np.linspace(0, 1, 21), atol=0.01)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_parallel_vectors_space_a_convex_front_evenly_in_any_units(unit):
    f = convex_front(OSD(parallel=True), unit)
    np.testing.assert_allclose(f[:, 0] - f[:, 1], np.linspace(-1, 1, 21), atol=0.03)


def test_parallel_vectors_find_the_one_best_point_of_objectives_that_agree():
    problem = Problem(lambda x, env: np.column_stack([x[:, 0], 2 * x[:, 0], 0 * x[:, 0]]), [0, 0], [1, 1])
    tracker = Tracker(problem, (OSD(parallel=True), "none"), population=20, seed=1)
    for _ in range(60):
        front = tracker.step()
    np.testing.assert_allclose(front.f, [[0, 0, 0]], atol=1e-3)
