"""The tracker under noise, drift and partial change, with objectives that misbehave, and across a restart."""

import json

import moocore
import numpy as np
import pytest

from streamopt import InputError, Problem, Sphere, Tracker
from streamopt.search.algorithms import OPTIMIZERS, presets

LINE = np.linspace(0, 1, 500)
TRUE_FRONT = np.column_stack([LINE, 1 - LINE])
ALGORITHMS = [*presets(), *(f"{optimizer}-ensemble" for optimizer in OPTIMIZERS), "osd-srs"]


def ridge(x, target):
    g = ((x[:, 1:] - target) ** 2).sum(axis=1)
    return np.column_stack([x[:, 0] + g, 1 - x[:, 0] + g])


def problem(objectives=ridge, variables=6, **options):
    return Problem(objectives, [0] + [-1] * (variables - 1), [1] * variables, **options)


def noisy(sigma):
    rng = np.random.default_rng(0)
    return problem(lambda x, target: rng.normal(ridge(x, target), sigma))


def patchy(x, target):
    """Only the part of the front from 0.6 to 0.75 follows the target."""
    return ridge(x, np.where((x[:, :1] > 0.6) & (x[:, :1] < 0.75), target, 0))


def settle(tracker, env, generations):
    return [tracker.step(env) for _ in range(generations)][-1]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_generation_searches_within_the_budget(algorithm, monkeypatch):
    lifted = problem(lambda x, lift: ridge(x, 0.3) + lift, guesses=lambda _: np.ones((20, 6)))
    tracker, searched = Tracker(lifted, algorithm, 40, 1), []
    step = tracker._optimizer.step

    def counted(population, run):
        before, population = run.evaluations, step(population, run)
        searched.append(run.evaluations - before)
        return population

    monkeypatch.setattr(tracker._optimizer, "step", counted)
    for lift in range(0, 120, 10):
        before, front = tracker.evaluations, tracker.step(lift)
        assert tracker.evaluations - before <= 84
        assert front.f == pytest.approx(ridge(front.x, 0.3) + lift)
    assert tracker.changes == len(searched) == 11 and min(searched) > 0


def test_editing_x_in_place_does_no_harm():
    def careless(function):
        def edited(x, env):
            values = function(x, env)
            x *= 7
            return values

        return edited

    def least(x, env):
        return 0.2 - x[:, 0]

    tidy, messy = problem(constraints=least), problem(careless(ridge), constraints=careless(least))
    assert np.array_equal(settle(Tracker(tidy, seed=1), 0, 5).x, settle(Tracker(messy, seed=1), 0, 5).x)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_objective_that_raises_leaves_the_tracker_as_it_was(algorithm):
    """Each generation fails at its first call, then at its second, and so on until it is through."""
    calls_left = 0

    def fragile(x, target):
        nonlocal calls_left
        calls_left -= 1
        if calls_left < 0:
            raise ZeroDivisionError
        return ridge(x, target)

    tracker, twin = Tracker(problem(fragile), algorithm, 20, 1), Tracker(problem(), algorithm, 20, 1)
    for target in (0, 0, 0.5, 0.5, -0.4, -0.401, -0.402, 0.6, 0.6):
        for calls in range(100):
            calls_left = calls
            try:
                front = tracker.step(target)
                break
            except ZeroDivisionError:
                assert tracker.save() == twin.save()
        assert np.array_equal(front.f, twin.step(target).f)


@pytest.mark.parametrize(("sigma", "distance"), [(1e-4, 0.005), (1e-2, 0.025)])
def test_noise_is_not_change(sigma, distance):
    tracker = Tracker(noisy(sigma), seed=1)
    front = settle(tracker, 0, 200)
    assert tracker.changes == 0 and tracker.evaluations <= 200 * 110
    assert sigma < tracker.shift < tracker.threshold < 12 * sigma
    assert moocore.igd(ridge(front.x, 0), TRUE_FRONT) < distance
    tracker.step(0.3)
    assert tracker.changes == 1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_algorithm_bears_noise(algorithm):
    tracker = Tracker(noisy(0.01), algorithm, 40, 1)
    assert len(settle(tracker, 0, 20)) and tracker.changes <= 1


def test_a_given_threshold_holds_until_it_is_withdrawn():
    tracker = Tracker(noisy(0.01), seed=1, threshold=1e-4)
    settle(tracker, 0, 10)
    assert (tracker.changes, tracker.threshold) == (9, 1e-4)
    tracker.threshold = 1e-5
    settle(tracker, 0, 10)
    assert tracker.changes == 9


def test_luck_does_not_last():
    rng = np.random.default_rng(0)
    lucky = problem(lambda x, luck: rng.normal(ridge(x, 0), 0.01) - luck * (np.arange(len(x)) == 50)[:, None])
    tracker = Tracker(lucky, seed=1)
    settle(tracker, 0, 50)
    assert tracker.step(0.15).f.sum(axis=1).min() < 0.9
    assert settle(tracker, 0, 30).f.sum(axis=1).min() > 0.92


def test_the_front_converges_under_a_change_at_every_generation():
    tracker = Tracker(problem(variables=10), seed=1)
    for target in np.linspace(-0.6, 0.6, 120):
        front = tracker.step(target)
        assert front.f == pytest.approx(ridge(front.x, target))
    assert tracker.changes > 110 and moocore.igd(front.f, TRUE_FRONT) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_part_that_is_lost_is_won_back_before_convergence(seed):
    tracker = Tracker(problem(patchy, 10), seed=seed)
    settle(tracker, 0, 100)
    for target in (0.5, -0.5):
        before = tracker.changes
        settle(tracker, target, 2)
        assert tracker.changes == before + 1
        front = next(front for front in (tracker.step(target) for _ in range(300)) if tracker.converged)
        assert np.diff(front.f[:, 0]).max() < 0.05


def test_a_part_that_is_gone_for_good_does_not_prevent_convergence():
    tracker = Tracker(problem(patchy), seed=1)
    settle(tracker, 0, 100)
    settle(tracker, 3, 200)
    assert tracker.converged


def test_the_front_slides_along_a_moving_constraint():
    def fence(x, angle):
        normal = np.cos(angle + np.arange(9))
        return 0.4 - x[:, 1:] @ normal / np.linalg.norm(normal)

    tracker = Tracker(problem(lambda x, _: ridge(x, 0), 10, constraints=fence), seed=1)
    settle(tracker, 0, 50)
    distances = [moocore.igd(settle(tracker, k / 5, 10).f, TRUE_FRONT + 0.4**2) for k in range(1, 11)]
    assert np.mean(distances) < 0.012


@pytest.mark.parametrize("preference", [None, Sphere([0.5, 0.5], 0.2)])
@pytest.mark.parametrize("objectives", [ridge, patchy])
def test_a_resumed_run_equals_an_unbroken_one(objectives, preference):
    tracker = Tracker(problem(objectives), population=40, seed=1, preference=preference)
    saved = None
    for target in [0] * 30 + [0.5] * 8 + [-0.5, 0.2, 0.201, 0.202, 0.203, 0.203, 0.5, 0.5]:
        heir = Tracker(problem(objectives), population=40, seed=1 if saved is None else 2, preference=preference)
        if saved:
            heir.restore(saved)
        assert np.array_equal(heir.step(target).x, tracker.step(target).x)
        saved = json.loads(json.dumps(heir.save(), allow_nan=False))
        assert saved == tracker.save()


def test_what_was_learnt_is_left_out_where_it_does_not_fit():
    tracker = Tracker(problem(), seed=1)
    front, saved = settle(tracker, 0, 20), tracker.save()
    assert saved.keys() - tracker.save(brief=True).keys() == {"learnt"}
    for heir, given in [
        (Tracker(problem(), population=200), saved),
        (Tracker(problem(), "nsga2"), saved),
        (Tracker(problem()), saved | {"learnt": {"v": 99}}),
    ]:
        heir.restore(given)
        assert moocore.igd(heir.step(0).f, front.f) < 1e-3
    other = Tracker(problem(variables=3))
    other.restore(saved)
    assert other.step(0).x.shape[1] == 3
    with pytest.raises(InputError, match="saved tracker"):
        tracker.restore(saved | {"learnt": saved["learnt"] | {"parts": {"Popen": {}}}})
