"""The optimizers' steps, against pymoo, closed forms and slow obvious versions."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from objective_space import identity, simplex
from pymoo.algorithms.moo.nsga3 import associate_to_niches
from scipy import stats

from streamopt.search.operators.directions import weights
from streamopt.search.operators.dominance import dominators
from streamopt.search.operators.survival import relations
from streamopt.search.optimizers.nsga3 import NSGA3, associate, normalise
from streamopt.search.optimizers.rmmeda import local_pca
from streamopt.search.optimizers.sgea import SGEA, _insert

seeds, objectives = st.integers(0, 999), st.integers(2, 5)


@given(seeds, objectives)
def test_normalisation_and_association_are_pymoos(seed, m):
    intercepts, directions = 10.0 ** np.arange(m), weights(m, 30)
    f = np.vstack([np.eye(m), 1.5 * simplex(seed, 40, m)]) * intercepts + 3
    niche, distance = associate(normalise(f), directions)
    expected = associate_to_niches(f, directions, np.full(m, 3.0), intercepts + 3)
    assert np.array_equal(niche, expected[0])
    assert distance == pytest.approx(expected[1] ** 2, abs=1e-9)


def test_nsga3_keeps_the_point_on_each_direction():
    run, lattice = identity(15, 3), weights(3, 15)
    kept = NSGA3().start(run.evaluate(np.vstack([simplex(1, 30, 3), lattice])), run)
    assert sorted(kept.f.tolist()) == sorted(lattice.tolist())


def test_local_pca_finds_two_lines():
    t = np.linspace(1, 2, 20)[:, None]
    x = np.vstack([t * [1, 0, 0], t * [0, 0.6, 0.8] + 5])
    cluster, _, axes = local_pca(x, x[[0, 20]], 1)
    assert cluster.tolist() == [0] * 20 + [1] * 20
    assert abs(axes[:, 0]) == pytest.approx(np.array([[1, 0, 0], [0, 0.6, 0.8]]))


@given(seeds)
def test_sgea_keeps_its_fitness_up_to_date(seed):
    rng = np.random.default_rng(seed)
    f, violation, members = rng.random((50, 2)), rng.choice([0, 0, 1, np.inf], 50), np.arange(20)
    fitness = dominators(f[:20], violation[:20])
    _insert(f, violation, members, fitness, rng.random(30))
    assert members.max() >= 20
    a, b = np.repeat(members, 20), np.tile(members, 20)
    assert np.array_equal(fitness, (relations(f, violation, a, b) < 0).reshape(20, 20).sum(axis=1))
    assert np.array_equal(fitness, dominators(f[members], violation[members]))


def test_sgea_truncates_the_closest():
    run, t = identity(4), np.array([0, 1, 4, 4.5, 7, 10])
    assert SGEA().start(run.evaluate(np.column_stack([t, -t])), run).f[:, 0].tolist() == [0, 4, 7, 10]


def test_dnsga2_is_level_with_pymoos():
    parity = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "pymoo_parity.py"))
    ours, theirs = (
        [parity["migd"](parity[side], "DF1", seed, 6)[0] for seed in range(6)] for side in ("ours", "theirs")
    )
    assert stats.mannwhitneyu(ours, theirs).pvalue > 0.05
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.25)
