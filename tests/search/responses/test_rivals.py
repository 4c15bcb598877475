"""The responses of SGEA, FD, Kalman and SADI, on motions whose right answer is known."""

import numpy as np
import pytest
from objective_space import identity, simplex

from streamopt.search.responses import FD, SADI, Kalman
from streamopt.search.responses.sgea import SGEAResponse


def test_sgea_moves_half_as_far_as_the_front_moved():
    run, response, t = identity(200), SGEAResponse(), np.linspace(0, 1e-3, 200)[:, None] * [1, 1]
    response.respond(run.evaluate(t), run)
    answer = response.respond(run.evaluate(t + 1), run)
    assert answer.x[:100] == pytest.approx(1, abs=0.01)
    assert answer.x[100:].mean(axis=0) == pytest.approx([0, 0], abs=0.15)


@pytest.mark.parametrize(("scaled", "third"), [(True, 2), (False, 1)])
def test_sgea_keeps_the_members_that_are_farthest_apart_in_relative_terms(scaled, third):
    run, f = identity(6), np.array([[0, 100], [0.1, 60], [0.7, 70], [0.97, 10], [0.99, 5], [1, 0]])
    kept = SGEAResponse(scaled=scaled).respond(run.evaluate(f), run).x[:3]
    assert kept.tolist() == f[[0, third, 5]].tolist()


@pytest.mark.parametrize(("response", "moved"), [(FD, slice(0, None, 3)), (Kalman, slice(None))])
def test_steady_motion_is_foreseen_however_the_members_are_ordered(response, moved):
    run, response, shape = identity(12), response(), simplex(1, 12, 2)
    for k in range(15):
        x = run.rng.permutation(shape) + k
        answer = response.respond(run.evaluate(x), run)
    x[moved] += 1
    assert answer == pytest.approx(x, abs=1e-3)


@pytest.mark.parametrize(("shift", "replaced"), [(1e-6, 1), (0.3, 30), (5, 100), (np.nan, 100)])
def test_sadi_replaces_more_after_a_larger_change(shift, replaced):
    run, t = identity(100), np.linspace(0, 1, 100)
    population, rows = run.evaluate(np.column_stack([t, 1 - t])), np.arange(10)
    run.sentries = rows, run.evaluate(population.x[rows] + [shift, 0])
    assert (SADI().respond(population, run) != population.x).any(axis=1).sum() == replaced
