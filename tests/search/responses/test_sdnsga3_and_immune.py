import numpy as np
import pytest
from scipy.stats import kstest

from streamopt import Problem
from streamopt.search.algorithms import label
from streamopt.search.population import Front
from streamopt.search.responses.immune import ClonalSelection
from streamopt.search.responses.sdnsga3 import SecondDifference, centroid
from streamopt.search.run import Run


def line(x, env):
    return np.column_stack([x[:, 0], -x[:, 0]])


def new_run(size, objectives=line):
    problem = Problem(objectives, [-9, -9], [9, 9])
    run = Run(problem, size, np.random.default_rng(1))
    run.lower, run.upper = problem.box(None)
    return run


def test_centroid_of_a_worked_example():
    """The plane's points are (0, 2), (3, 6) and (3, 7): steps of 5 and 1."""
    front = Front(np.array([[-1, 1], [2, 4], [3, 3]]), np.array([[0, 4], [9, 3], [12, 2]]))
    assert centroid(front) == pytest.approx(6 / 3)


@pytest.mark.parametrize(("difference", "shift"), [(True, 5 / 6), (False, 0)])
def test_every_third_member_moves_by_the_change_of_centroid(difference, shift):
    run, response = new_run(6), SecondDifference(difference=difference, radius=0)
    x = np.tile(np.arange(6.0), (2, 1)).T / 2
    assert np.array_equal(response.respond(run.evaluate(x), run), x)
    moves = response.respond(run.evaluate(3 * x), run) - 3 * x
    assert moves == pytest.approx(np.outer([0, 0, 1, 0, 0, 1], [shift, shift]))


def test_the_vector_centroid_repeats_the_move_of_the_front():
    run, response = new_run(6), SecondDifference(vector=True, radius=0)
    x, move = np.tile(np.arange(6.0), (2, 1)).T, [0.5, -2]
    assert np.array_equal(response.respond(run.evaluate(x), run), x)
    assert response.respond(run.evaluate(x + move), run) - x == pytest.approx(np.outer([1, 1, 2, 1, 1, 2], move))


def test_perturbation_is_uniform_in_the_ball():
    run = new_run(3000)
    moves = SecondDifference().respond(run.evaluate(np.zeros((3000, 2))), run)
    radii = np.linalg.norm(moves[2::3], axis=1)
    assert radii.max() <= 0.1 and kstest((radii / 0.1) ** 2, "uniform").pvalue > 0.01
    assert not moves[::3].any() and not moves[1::3].any()


def test_clonal_selection_improves_on_the_members_within_the_budget():
    run = new_run(100, lambda x, env: np.column_stack([(x**2).sum(axis=1)] * 2))
    old = run.evaluate(np.full((100, 2), 5.0))
    new = ClonalSelection().respond(old, run)
    assert (len(new), run.evaluations) == (100, 300)
    assert new.f[:80].max() <= 50 and new.f[:80].min() < 40
    assert label("immune-gde3") == "immune-gde3 (approximation)"
