import json
import pickle

import numpy as np
import pytest

from streamopt import InputError, Problem, Sphere, Tracker
from streamopt.search.algorithms import OPTIMIZERS, presets
from streamopt.search.preference.handlers import HANDLERS


def line(x, env):
    """The front is f1 + f2 = 1 + lift, reached at x2 = shift."""
    shift, lift = env or (0, 0)
    return np.column_stack([x[:, 0], 1 - x[:, 0] + (x[:, 1] - shift) ** 2 + lift])


LINE = Problem(line, [0, -1], [1, 1])
MIDDLE = Sphere([0.5, 0.5], 0.1)


def settle(tracker, env=None, generations=40):
    return [tracker.step(env) for _ in range(generations)][-1]


def test_excess_is_the_scaled_distance_beyond_the_radius():
    f = [[7, 41], [1, 6], [np.nan, 1]]
    assert Sphere([1, 1], 1, [2, 10]).excess(f).tolist() == [4, 0, np.inf]


@pytest.mark.parametrize("given", [([], 1), ("a", 1), ([np.nan], 1), ([1], 0), ([1], None), ([1, 1], 1, [1, 0])])
def test_a_bad_sphere_is_refused(given):
    with pytest.raises(InputError):
        Sphere(*given)


@pytest.mark.parametrize("handler", HANDLERS)
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_fronts_lie_inside_with_true_values_before_and_after_a_change(optimizer, handler):
    size = 100 if optimizer == "rmmeda" else 40  # it has no mutation, and a small population can stall
    tracker = Tracker(LINE, (optimizer, "rdi"), size, 1, preference=MIDDLE, handler=handler)
    for env in (0, 0), (0.6, 0):
        front = settle(tracker, env)
        assert tracker.preference_met
        assert not MIDDLE.excess(front.f).any()
        assert np.array_equal(front.f, line(front.x, env))
        assert np.median(front.f.sum(axis=1)) < 1.002
    assert tracker.changes == 1


@pytest.mark.parametrize("handler", HANDLERS)
def test_constraints_outrank_the_preference(handler):
    problem = Problem(line, [0, -1], [1, 1], constraints=lambda x, env: 1e-6 * (x[:, 0] - 0.2))
    tracker = Tracker(problem, "gde3", 40, 1, preference=MIDDLE, handler=handler)
    front = settle(tracker, generations=80)
    assert not tracker.preference_met
    assert front.x.max(axis=0)[0] <= 0.2
    assert front.f == pytest.approx(np.array([[0.2, 0.8]]), abs=0.01)


@pytest.mark.parametrize("handler", HANDLERS)
def test_a_preference_can_be_set_moved_and_dropped_within_the_budget(handler):
    tracker = Tracker(LINE, population=40, seed=1, handler=handler)
    for sphere, ends in (None, [0, 1]), (MIDDLE, [0.43, 0.57]), (Sphere([0.2, 0.8], 0.1), [0.13, 0.27]), (None, [0, 1]):
        tracker.preference, before = sphere, tracker.evaluations
        assert settle(tracker, generations=80).f[[0, -1], 0] == pytest.approx(ends, abs=0.03)
        assert tracker.evaluations - before <= 80 * 44 + (99 * 40 if handler == "clone" and sphere else 0)
    assert tracker.changes == 0


@pytest.mark.parametrize(
    ("env", "total", "moved"), [((0.5, 0), 1, False), ((0, 0.5), 1.5, False), ((0.9, 0.5), 1.5, True)]
)
def test_a_bootstrapped_sphere_follows_the_front(env, total, moved):
    tracker = Tracker(LINE, "nsga2-rdi", 40, 1)
    front = settle(tracker)
    tracker.bootstrap(front.x[len(front) // 2], 0.1)
    assert tracker.preference.centre == tuple(front.f[len(front) // 2])
    settle(tracker)
    settle(tracker, env, 600)
    assert sum(tracker.preference.centre) == pytest.approx(total, abs=0.04)
    assert (tracker.preference_met, tracker.preference_moved) == (True, moved)


def test_clone_starts_each_environment_from_mutants_inside_the_sphere():
    problem = Problem(line, [0, -1], [1, 1], guesses=lambda env: [[0.5, 0.1]])
    tracker = Tracker(problem, "hde", 40, 1, preference=MIDDLE, handler="clone")
    tracker.step()
    assert not MIDDLE.excess(line(tracker.members, None)).any()
    assert 0.4 < (tracker.members == [0.5, 0.1]).mean() < 0.9  # half of the variables mutate; small moves are kept
    settle(tracker)
    tracker.step((0.3, 0))
    assert tracker.changes == 1
    assert len(tracker.members) == 40
    assert not MIDDLE.excess(line(tracker.members, (0.3, 0))).any()


def test_clone_gives_each_member_a_hundred_tries_and_no_more():
    problem = Problem(line, [0, -1], [1, 1], guesses=lambda env: [[0.5, 0]])
    tracker = Tracker(problem, "hde", 20, 1, preference=Sphere([-5, -5], 0.1), handler="clone")
    assert len(tracker.step()) == 1
    assert (tracker.evaluations, len(tracker.members), tracker.preference_met) == (100 * 20, 20, False)


def test_a_preference_survives_a_restart():
    tracker, again = Tracker(LINE, seed=1, preference=MIDDLE, handler="death"), Tracker(LINE, seed=2)
    settle(tracker, generations=5)
    again.restore(json.loads(json.dumps(tracker.save())))
    assert (again.preference, again.handler) == (MIDDLE, "death")
    assert not MIDDLE.excess(again.step().f).any()


@pytest.mark.parametrize("algorithm", [*presets(), "osd-srs", "osd-pps"])
def test_a_pickled_tracker_carries_on_exactly(algorithm):
    tracker = Tracker(LINE, algorithm, 20, 1, handler="restrict")
    tracker.bootstrap(settle(tracker, generations=3).x[0], 0.1)
    settle(tracker, (0.3, 0), 3)
    twin = pickle.loads(pickle.dumps(tracker))
    assert np.array_equal(settle(twin, (0.6, 0.5), 3).f, settle(tracker, (0.6, 0.5), 3).f)
    assert twin.save() == tracker.save()


def test_mistakes_leave_the_tracker_as_it_was():
    tracker = Tracker(LINE, preference=MIDDLE)
    tracker.step()
    for key, value in ("handler", "kill"), ("preference", (1, 1)), ("preference", Sphere([1, 1, 1], 1)):
        with pytest.raises(InputError):
            setattr(tracker, key, value)
    with pytest.raises(InputError, match="row"):
        tracker.bootstrap([9, 9], 1)
    assert (tracker.preference, tracker.handler) == (MIDDLE, "penalty")
