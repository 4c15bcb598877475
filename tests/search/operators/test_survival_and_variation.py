"""Survival and variation, against pymoo, closed forms and slow obvious versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from objective_space import identity, simplex
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from scipy import stats

from streamopt.search.operators.genetic import sbx
from streamopt.search.operators.survival import crowding, ranks, stepwise
from streamopt.search.operators.variation import polynomial

seeds, objectives = st.integers(0, 999), st.integers(2, 5)


@given(seeds, objectives)
def test_ranks_are_pymoos(seed, m):
    f = np.random.default_rng(seed).integers(0, 5, (40, m)).astype(float)
    assert np.array_equal(ranks(identity(40, m).evaluate(f)), NonDominatedSorting().do(f, return_rank=True)[1])


def test_infeasible_points_rank_by_violation():
    run = identity(5, constraints=lambda x, _: -x[:, 0])
    assert ranks(run.evaluate([[-2, 0], [5, 5], [np.nan, 0], [-1, 9], [1, 1]])).tolist() == [3, 1, 4, 2, 0]
    assert ranks(run.evaluate([[-2, 0], [-1, 9]])).tolist() == [1, 0]


@given(seeds, objectives)
def test_crowding_is_pymoos(seed, m):
    f, rank = simplex(seed, 40, m), np.arange(40) % 2
    for front in (0, 1):
        assert crowding(f, rank)[rank == front] / m == pytest.approx(calc_crowding_distance(f[rank == front]))


@given(seeds, objectives)
def test_stepwise_survival_recomputes_after_each_removal(seed, m):
    f = left = simplex(seed, 40, m)
    while len(left) > 15:
        left = np.delete(left, calc_crowding_distance(left).argmin(), axis=0)
    assert np.array_equal(stepwise(identity(15, m).evaluate(np.vstack([f + 1, f])), 15).f, left)


def test_sbx_has_the_published_spread():
    pairs = np.tile([0, 1], (4000, 1))
    children = sbx(np.array([[-1.0, -1], [1, 1]]), pairs, 8000, identity(4), rate=1, eta=5)
    assert children[:4000] == pytest.approx(-children[4000:])
    beta = abs(children[:4000][children[:4000] != -1])
    assert len(beta) == pytest.approx(4000, rel=0.05)
    assert stats.kstest(beta, lambda b: np.where(b < 1, b**6 / 2, 1 - b**-6 / 2)).pvalue > 0.01
    assert abs(sbx(np.array([[-1.0, -1], [1, 1]]), pairs, 8000, identity(4, bound=1.1), rate=1, eta=5)).max() < 1.1


def test_polynomial_mutation_has_the_published_spread():
    step = polynomial(np.zeros((2000, 2)), identity(4, bound=0.5), rate=1, eta=20).ravel()
    assert stats.kstest(step, lambda d: np.where(d < 0, (1 + d) ** 21 / 2, 1 - (1 - d) ** 21 / 2)).pvalue > 0.01
