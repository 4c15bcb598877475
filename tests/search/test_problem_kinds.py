import pickle

import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.problem import Problem as PymooProblem
from pymoo.problems import get_problem
from pymoo.problems.dynamic.df import DF1

from streamopt import InputError, Problem, Tracker
from streamopt.search.algorithms import OPTIMIZERS, RESPONSES, presets


def bowl(x, env):
    return ((x - env) ** 2).sum(axis=1)


def two_bowls(x, env):
    return np.column_stack([bowl(x, 0), bowl(x, env)])


def settle(tracker, env=None, generations=60):
    return [tracker.step(env) for _ in range(generations)][-1]


@pytest.mark.parametrize("objective", [bowl, lambda x, env: bowl(x, env)[:, None]])
def test_the_front_of_one_objective_is_its_best_point(objective):
    tracker = Tracker(Problem(objective, [-5] * 4, [5] * 4, constraints=lambda x, env: x[:, 0] - 2), seed=1)
    for env, best in (1, [1, 1, 1, 1]), (3, [2, 3, 3, 3]), (-4, [-4, -4, -4, -4]):
        front = settle(tracker, env, 150)
        assert front.f.shape == (1, 1) and front.x[0] == pytest.approx(best, abs=0.02)
    assert tracker.converged


@pytest.mark.parametrize("algorithm", [*presets(), *OPTIMIZERS, *[f"adaptive-{name}" for name in RESPONSES]])
def test_an_algorithm_takes_one_objective_or_says_that_it_cannot(algorithm):
    tracker = Tracker(Problem(bowl, [-5] * 2, [5] * 2), algorithm, 30, seed=1)
    if any(part in algorithm for part in ("osd", "moead", "nsga3", "rmmeda", "dmeands")):
        with pytest.raises(InputError, match="two or more objectives"):
            settle(tracker, 1)
    else:
        fronts = [settle(tracker, env, 20) for env in (1, 1.5, 2, 2.5)]
        assert [len(front) for front in fronts] == [1] * 4 and fronts[0].f[0, 0] < 0.1


def test_integer_variables_give_the_whole_front_and_nothing_between():
    tracker = Tracker(Problem(two_bowls, [-9.5], [6.5], integer=True), population=30, seed=1)
    assert settle(tracker, 3).x.ravel().tolist() == [0, 1, 2, 3]
    assert tracker.changes == 0
    assert settle(tracker, 8).x.ravel().tolist() == [0, 1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("integer", [[0, 2], [True, False, True], np.array([0, -1])])
def test_some_variables_are_integers(integer):
    def checked(x, env):
        assert not (x[:, ::2] % 1).any()
        return bowl(x, env)

    tracker = Tracker(Problem(checked, [-20] * 3, [20] * 3, integer=integer), seed=1)
    assert settle(tracker, 1.3).x[0] == pytest.approx([1, 1.3, 1], abs=0.02)
    assert settle(tracker, 1.7).x[0] == pytest.approx([2, 1.7, 2], abs=0.02)


@pytest.mark.parametrize("integer", [[2], [True], "all", [0.5], [1, 1], None])
def test_a_bad_choice_of_integers_is_refused(integer):
    with pytest.raises(InputError, match="integer"):
        Problem(bowl, [0, 0], [1, 1], integer=integer)


def test_an_integer_needs_a_whole_number_within_its_bounds():
    with pytest.raises(InputError, match="variable 1 hold no whole number"):
        Problem(bowl, [0, 0.2], [1, 0.8], integer=True)


def test_an_objective_may_edit_its_points():
    def careless(x, env):
        f = two_bowls(x, env)
        x[:] = 99
        return f

    problems = [Problem(f, [-5], [5], constraints=lambda x, env: x - 1) for f in (careless, two_bowls)]
    np.testing.assert_array_equal(*[settle(Tracker(problem, seed=1), 2, 5).x for problem in problems])


def test_a_bare_step_refuses_an_async_objective(recwarn):
    async def objectives(x, env):
        return bowl(x, env)

    with pytest.raises(InputError, match=r"async.*track\("):
        Tracker(Problem(objectives, [0], [1])).step(0)
    assert not recwarn


def test_a_pymoo_problem_keeps_its_bounds_and_constraints():
    theirs = get_problem("tnk")
    front = settle(pickle.loads(pickle.dumps(Tracker(theirs, seed=1))))
    f, g = theirs.evaluate(front.x)
    assert len(front) > 20 and (g <= 0).all() and (f == front.f).all()
    assert np.linalg.norm(f, axis=1).max() < 1.15


@pytest.mark.parametrize("by_env", [True, False])
def test_a_dynamic_pymoo_problem_follows_env_or_its_own_clock(by_env):
    theirs = DF1(n_var=4, nt=2, taut=1, tau=0)
    tracker = Tracker(theirs, seed=1)
    for t in (0, 0.5, 1):
        front = settle(tracker, t if by_env else None)
        assert np.median(front.x[:, 1:]) == pytest.approx(np.sin(np.pi * t / 2), abs=0.02)
        theirs.tic()
    with pytest.raises(InputError, match="its time"):
        tracker.step({"t": 1})


def test_a_pymoo_problem_of_integers_with_an_equality():
    class Coins(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert x.dtype == int
            out["F"], out["H"] = x.sum(), x @ [1, 3, 4] - 6

    tracker = Tracker(Coins(n_var=3, n_eq_constr=1, xl=0, xu=6, vtype=int), seed=1)
    assert settle(tracker).x.tolist() == [[0, 2, 0]]


def test_a_pymoo_problem_needs_bounds():
    with pytest.raises(InputError, match="xl and xu"):
        Tracker(PymooProblem(n_var=2))
