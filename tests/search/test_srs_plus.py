import moocore
import numpy as np
import pytest

from streamopt import InputError, Problem, Tracker
from streamopt.search.optimizers.adaptive import Adaptive
from streamopt.search.responses.ensemble import Ensemble

LINE = np.linspace(0, 1, 1000)
TRUE_FRONT = np.column_stack([LINE, 1 - LINE])
FLOOR = 2**0.5 / 400  # the IGD of 100 evenly spaced points


def ridge(x, target):
    g = ((x[:, 1:] - target) ** 2).sum(axis=1)
    return np.column_stack([x[:, 0] + g, 1 - x[:, 0] + g])


RIDGE = Problem(ridge, [0] + [-1] * 9, [1] * 10)


def follow(tracker, targets, generations=10):
    return [moocore.igd([tracker.step(t) for _ in range(generations)][-1].f, TRUE_FRONT) for t in targets]


def test_the_default_tracks_a_drift_near_the_floor():
    distances = follow(Tracker(RIDGE, seed=1), [0] * 3 + list(np.sin(np.arange(1, 15) / 7) * 0.9))
    assert np.mean(distances[-8:]) < 1.25 * FLOOR


def test_memory_answers_recurring_jumps_at_once():
    tracker = Tracker(RIDGE, "srs-plus", seed=1)
    follow(tracker, [0, 0.7, -0.6, 0.1, -0.6, 0.7, 0.1], 30)
    assert follow(tracker, [-0.6], 1)[0] < 1.5 * FLOOR
    assert tracker.shares["recall"] + tracker.shares["blend"] > 0.99


def test_staying_wins_when_only_the_front_moves():
    tracker = Tracker(Problem(lambda x, lift: ridge(x, 0.3) + lift, RIDGE.lower, RIDGE.upper), seed=1)
    follow(tracker, range(4), 30)
    assert moocore.igd(tracker.step(4).f - 4, TRUE_FRONT) < 1.3 * FLOOR


def test_an_optimum_crowded_against_a_bound_is_spread_out():
    skewed = Problem(lambda x, _: ridge(np.column_stack([x[:, 0] ** 0.02, x[:, 1]]), 0.2), [0, 0], [1, 1])
    assert follow(Tracker(skewed, seed=1), [0], 80)[0] < 2 * FLOOR


def test_an_unknown_component_is_named():
    for part in (Adaptive, Ensemble):
        with pytest.raises(InputError, match="Unknown"):
            part(without=["luck"])
