import numpy as np
import pytest

from streamopt import Problem, Tracker
from streamopt.search.operators.regression import add_downhill, fit_curve, fit_downhill, terms

ALONG = np.array([0])


def test_the_curve_through_scattered_members_is_nearer_the_truth_than_they_are():
    rng = np.random.default_rng(0)
    u = rng.random(100)
    true = np.column_stack([u, 0.5 + 0.3 * np.sin(3 * u), u**2])
    curve = fit_curve(true + rng.normal(0, 0.02, true.shape) * [0, 1, 1], rng.random(100), ALONG)
    fitted = np.array([terms(point, ALONG) for point in true]) @ curve
    assert np.sqrt(np.mean((fitted - true)[:, 1:] ** 2)) < 0.02 / 2


@pytest.mark.parametrize("place", [0.1, 0.9])
def test_downhill_points_to_the_bottom_of_a_bowl_that_moves_along_the_front(place):
    rng = np.random.default_rng(0)
    starts = np.column_stack([rng.random(100), np.full((100, 2), 0.5)])
    steps = rng.normal(0, 0.05, (100, 3)) * [0, 1, 1]

    def bottom(u):
        return np.column_stack([0.5 + 0.1 * (u - 0.5), np.full(len(u), 0.53)])

    def cost(x):
        return ((x[:, 1:] - bottom(x[:, 0])) ** 2).sum(axis=1)

    weights, _ = fit_downhill(starts, steps, cost(starts) - cost(starts + steps), ALONG)
    point = np.array([place, 0.5, 0.5])
    add_downhill(point, 1.0, starts, weights, ALONG)
    assert point[1:] == pytest.approx(bottom(np.array([place]))[0], abs=0.012)


def test_members_far_from_the_front_do_not_pile_up_where_an_objective_is_zero():
    def objectives(x, env):
        g = 1 + abs(x[:, 1:] - 0.25 * np.sin(3 * x[:, :1] + np.arange(9))).sum(axis=1) / 2
        return g[:, None] * np.column_stack([x[:, 0], 1 - x[:, 0] ** 2])

    tracker = Tracker(Problem(objectives, [0] + [-1] * 9, [1] * 10), seed=0)
    for _ in range(30):
        tracker.step()
    assert np.mean(abs(tracker.members[:, 0] - 0.5) < 0.45) > 0.7
