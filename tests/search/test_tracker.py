import json

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt import InputError, Problem, Tracker
from streamopt.search.algorithms import OPTIMIZERS, RESPONSES, names
from streamopt.search.responses import Keep, Restart
from streamopt.search.responses.srs import SRS

LINE = np.linspace(0, 1, 200)
UNBOUNDED = ("dmeands", "dmeands-md", "dnsga2-star", "dnsga2-plus", "ms-moea", "ddis-moeadde")
TRUE_FRONT = np.column_stack([LINE, 1 - LINE])


def sample(turn):
    """Every published name and a third of the pairs, so that each pair meets one of the three contract tests."""
    turns = {f"{a}-{b}": (i + j) % 3 for i, a in enumerate(OPTIMIZERS) for j, b in enumerate(RESPONSES)}
    published = ("osd-srs", "osd-fps", "osd-pps", "moead-fd")
    return [name for name in names() if name in published or turns.get(name, turn) == turn]


def ridge(x, target):
    """The front is f1 + f2 = 1, reached where the other variables equal `target`."""
    g = ((x[:, 1:] - target) ** 2).sum(axis=1)
    return np.column_stack([x[:, 0] + g, 1 - x[:, 0] + g])


def problem(objectives=ridge, **options):
    return Problem(objectives, [0, -1, -1], [1, 1, 1], **options)


def settle(tracker, env, generations=60):
    return [tracker.step(env) for _ in range(generations)][-1]


@pytest.mark.parametrize("algorithm", sample(0))
def test_contract(algorithm):
    """Budget, counting, fresh and non-dominated fronts, detection, tracking and repeatability."""
    seen = []

    def counted(x, env):
        assert (x >= [0, -1, -1]).all() and (x <= 1).all()
        seen.append(len(x))
        return ridge(x, env)

    tracker, twin = Tracker(problem(counted), algorithm, 40, 1), Tracker(problem(), algorithm, 40, 1)
    for change, target in enumerate(0.5 * np.sin(np.arange(9) / 4)):
        for generation in range(25 if change == 8 else 3):
            before = tracker.evaluations
            front = tracker.step(target)
            assert tracker.evaluations - before <= (84 if change and not generation else 44)
            assert front.f == pytest.approx(ridge(front.x, target))
            assert moocore.is_nondominated(front.f).all()
            assert np.array_equal(front.x, twin.step(target).x)
        assert tracker.changes == change
    assert tracker.evaluations == sum(seen)
    assert moocore.igd(front.f, TRUE_FRONT) < 0.04


@pytest.mark.parametrize("algorithm", sample(1))
@pytest.mark.parametrize(("size", "variables", "objectives"), [(4, 1, 6), (7, 3, 3)])
def test_awkward_problems(algorithm, size, variables, objectives):
    """Tiny populations, many objectives, constraints, NaN, more guesses than places, a box that moves or is a point."""

    def corners(x, env):
        f = np.column_stack([((x - env - k / objectives) ** 2).sum(axis=1) for k in range(objectives)])
        return np.where(x[:, :1] > env + 0.9, np.nan, f)

    awkward = Problem(
        corners,
        lambda env: np.full(variables, env + (0.5 if env == 3 else 0)),
        lambda env: np.full(variables, env + (0.5 if env == 3 else 1)),
        constraints=lambda x, env: env + 0.2 - x[:, 0],
        guesses=lambda env: np.full((2, variables), env + 0.4),
    )
    tracker = Tracker(awkward, algorithm, size, 1)
    for env in range(8):
        for generation in range(3):
            before = tracker.evaluations
            front = tracker.step(env)
            assert tracker.evaluations - before <= 1 + size * (1 if generation else 2)
            assert len(front) <= size or algorithm in UNBOUNDED
            assert (front.x[:, 0] >= env + 0.2).all() and (front.x <= env + 1).all()
        assert len(front) and np.allclose(front.f, corners(front.x, env))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_srs_learns_from_any_optimizer(optimizer):
    """Children must carry their parents' labels, or the shares would never move."""
    tracker = Tracker(problem(), (optimizer, SRS({"restart": Restart(), "none": Keep()}, warm_up=0)), 40, 1)
    settle(tracker, 0, 30)
    for k in range(1, 7):
        settle(tracker, k / 1000, 4)
    assert tracker.shares["none"] > 0.7


def test_the_default_survives_a_time_with_nothing_to_go_by():
    tracker = Tracker(problem(lambda x, env: ridge(x, 0) * env), seed=1)
    assert [len(settle(tracker, env, 3)) > 0 for env in (np.nan, 1, np.nan, 1)] == [False, True, False, True]


def test_env_is_never_inspected():
    class Opaque:
        def __init__(self, value):
            self.value = value

        def __eq__(self, other):
            raise AssertionError

        __hash__ = __bool__ = None

    tracker = Tracker(problem(lambda x, env: ridge(x, env.value)), seed=1)
    for value in (0, 0, 0.5, 0.5):
        tracker.step(Opaque(value))
    assert tracker.changes == 1


@pytest.mark.parametrize(("shift", "changes"), [(0.009, 0), (0.011, 1)])
def test_threshold_is_relative_to_the_range(shift, changes):
    tracker = Tracker(problem(lambda x, env: 50 * (ridge(x, 0) + np.array([env, 0]))), seed=1, threshold=0.01)
    settle(tracker, 0)
    tracker.step(shift)
    assert tracker.changes == changes


def test_a_change_of_constraint_alone_is_seen_and_obeyed():
    tracker = Tracker(problem(lambda x, _: ridge(x, 0), constraints=lambda x, least: least - x[:, 0]), seed=1)
    for least in (0.6, 0.2, 0.9):
        assert (tracker.step(least).x[:, 0] >= least).all()
        assert settle(tracker, least).x[:, 0].min() == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize("algorithm", sample(2))
def test_front_is_empty_while_nothing_is_feasible_and_returns(algorithm):
    def patchy(x, limit):
        return np.where(x[:, :1] < limit, ridge(x, 0), [np.nan, -np.inf])

    tracker = Tracker(problem(patchy), algorithm, 20, 1)
    for limit in (0, 0.3, 0, 1, 0, 0.5, 0, 0.3):
        front = settle(tracker, limit, 8)
        assert bool(len(front)) == bool(limit)
        assert front.f.shape[1] == 2 and np.isfinite(front.f).all()


@given(st.integers(-6, 6))
def test_unlike_units_still_give_a_whole_front(exponent):
    units = np.array([10.0**exponent, 1])
    front = settle(Tracker(problem(lambda x, env: units * ridge(x, env)), seed=1), 0.3)
    assert moocore.igd(front.f / units, TRUE_FRONT) < 0.02


def test_moving_bounds_and_guesses():
    moving = Problem(
        lambda x, env: ridge(x, env),
        lambda env: [0, env - 1],
        lambda env: [1, env + 1],
        guesses=lambda env: [[0.5, env]],
    )
    tracker = Tracker(moving, seed=1)
    for env in (0, 100):
        before = tracker.evaluations
        assert [0.5, env] in tracker.step(env).x.tolist()
        assert tracker.evaluations - before <= 210


def test_converges_and_a_change_undoes_it():
    tracker = Tracker(problem(), seed=1)
    settle(tracker, 0, 150)
    assert tracker.converged
    tracker.step(0.5)
    assert not tracker.converged


def test_a_restored_tracker_carries_on():
    tracker, heir = Tracker(problem(), "osd-srs", seed=1), Tracker(problem(), "osd-srs", seed=2)
    for k in range(30):
        front = settle(tracker, k / 100, 5)
    heir.restore(json.loads(json.dumps(tracker.save())))
    assert np.array_equal(heir.step(0.29).f, front.f)
    assert (heir.changes, heir.shares) == (29, tracker.shares)
    assert moocore.igd(settle(heir, 0.5).f, TRUE_FRONT) < 0.01


@pytest.mark.parametrize(
    "damage", [{"v": 2}, {"x": "none"}, {"evaluations": None}, {"shares": 1}, {"preference": {"handler": "death"}}]
)
def test_a_damaged_save_is_refused_and_changes_nothing(damage):
    tracker = Tracker(problem(), seed=1)
    early = tracker.save()
    tracker.step(0)
    before = tracker.save()
    with pytest.raises(InputError, match="saved tracker"):
        tracker.restore(early | damage)
    assert tracker.save() == before


def test_own_parts():
    class Jitter:
        def start(self, population, run):
            return population

        def step(self, population, run):
            pool = population + run.evaluate(population.x + run.rng.normal(0, 0.05, population.x.shape))
            return pool[pool.f.sum(axis=1).argsort()[: run.size]]

    class Afresh:
        def respond(self, population, run):
            return run.uniform(run.size)

    for algorithm in [(Jitter(), Afresh()), (Jitter(), "srs"), ("osd", Afresh())]:
        tracker = Tracker(problem(), algorithm, seed=1)
        tracker.step(0)
        assert np.median(settle(tracker, 0.5).x[:, 1:]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Problem(ridge, [0, 0], [1, 1, 1]), "one length"),
        (lambda: Problem(ridge, [2, 0], [1, 1]), "lower <= upper"),
        (lambda: Problem(ridge, [0, 0], [1, np.inf]), "finite"),
        (lambda: Tracker(problem(), "osd-sr"), "Did you mean 'osd-srs'"),
        (lambda: Tracker(problem(), "NSGA3"), r"from: (nsga3-\w+, )+nsga3\.$"),
        (lambda: Tracker(problem(), "srsplus"), "Did you mean 'srs-plus'.*OPTIMIZER-RESPONSE"),
        (lambda: Tracker(problem(), population=2), "at least 4"),
        (lambda: Tracker(problem(), seed=-1), "seed must be a whole number"),
        (lambda: Tracker(ridge), "must be a Problem"),
        (lambda: Tracker(problem(), ("osd", Restart)), "an instance with respond"),
        (lambda: Tracker(problem(), (Restart(), "osd")), "start and step"),
        (lambda: setattr(Tracker(problem()), "threshold", np.nan), "threshold"),
        (lambda: problem(constraints=[0]), "constraints must be a function"),
        (lambda: RESPONSES["rdi"](20), "share must be a number from 0 to 1, not 20"),
        (lambda: RESPONSES["fd"](stride=0), "stride"),
        (lambda: OPTIMIZERS["osd"](sigma=np.nan), "sigma"),
        (lambda: OPTIMIZERS["moeadde"](replacements=1.5), "replacements"),
        (lambda: OPTIMIZERS["hde"](scale=0.5), "range"),
        (lambda: Tracker(problem(lambda x, env: ridge(x, env).T)).step(0), "column_stack"),
        (lambda: Tracker(problem(constraints=lambda x, env: 0)).step(0), "constraints returned"),
    ],
)
def test_bad_input(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt()


def test_the_shift_stays_a_figure_when_some_values_cease_to_be_finite():
    def objectives(x, env):
        f = np.column_stack([x[:, 0], 1 - x[:, 0]]) + env
        return np.where(x[:, :1] > 1 - env, np.nan, f)

    tracker = Tracker(Problem(objectives, [0], [1]), seed=0)
    for env in [0] * 20 + [0.5]:
        tracker.step(env)
    assert tracker.shift == pytest.approx(0.5 * 2**0.5 / 2, abs=0.1)  # half of the sentries move by (0.5, 0.5)
