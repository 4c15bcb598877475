"""The subsets against their definition, operators on bits, and the knapsack against enumeration."""

from itertools import product

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamopt import InputError, Problem, Tracker, bench
from streamopt.bench import problems
from streamopt.search.operators.genetic import sbx
from streamopt.search.operators.subsets import Subsets, merged
from streamopt.search.operators.variation import differential, gaussian, mates, polynomial
from streamopt.search.population import Population
from streamopt.search.responses.dmeands import ReplaceWorst
from streamopt.search.run import Run

ARCHIVED = ["dmeands", "dmeands-md", "dnsga2-star", "dnsga2-plus", "ms-moea", "ddis-moeadde"]


def points(f):
    return Population(f, f, f[:, :0], np.zeros(len(f)), np.zeros((len(f), 3), np.int8))


def naive(seen, columns):
    """The distinct points that no other dominates, in these objectives or in all."""

    def beaten(b, part):
        return any(a != b and all(a[k] <= b[k] for k in part) and any(a[k] < b[k] for k in part) for a in seen)

    return sorted(b for b in set(seen) if not beaten(b, columns) and not beaten(b, range(len(b))))


@pytest.mark.parametrize(("objectives", "levels"), list(product([2, 3, 5, 8], [3, 1000])))
def test_subsets_and_scores_match_a_naive_implementation(objectives, levels):
    f = np.random.default_rng(objectives).integers(levels, size=(16, objectives)).astype(float)
    subsets, seen = Subsets(points(f[:5])), list(map(tuple, f.tolist()))
    subsets.offer(points(f[5:6]))
    subsets.offer(points(np.vstack([f[6:], f[:3]])))
    assert len(subsets.masks) == 2**objectives - objectives - 1
    for mask in subsets.masks:
        columns = [k for k in range(objectives) if mask >> k & 1]
        assert sorted(map(tuple, subsets.members.f[subsets.holds(mask)])) == naive(seen, columns)
        if mask % 7 == 3:
            admitted = [p not in seen[:i] and p in naive(seen[: i + 1], columns) for i, p in enumerate(seen)]
            assert subsets.scores[mask] == sum(admitted)
    drawn = subsets.draw(subsets.masks, np.random.default_rng(1))
    assert all(subsets.holds(mask)[row] for mask, row in zip(subsets.masks, drawn, strict=True))


@given(st.integers(0, 1000), st.integers(2, 6))
def test_a_merged_archive_is_the_front_of_all_points(seed, objectives):
    f = np.random.default_rng(seed).integers(5, size=(60, objectives)).astype(float)
    archive = merged(points(moocore.filter_dominated(f[:20])), points(f[20:]))
    assert sorted(archive.f.tolist()) == sorted(moocore.filter_dominated(f).tolist())


def test_too_many_objectives():
    with pytest.raises(InputError, match="at most 12"):
        Tracker(Problem(lambda x, env: x, [0] * 13, [1] * 13), "dmeands").step()


def test_operators_on_bits():
    run = Run(Problem(lambda x, env: x, [0, 0], [1, 1], binary=True), 4, np.random.default_rng(1))
    x = np.repeat([[0.0], [1.0], [0.0], [1.0]], 4000, axis=1)
    child, twin = sbx(x, np.array([[0, 1]]), 2, run, rate=1, eta=20)
    assert set(child) == {0, 1} and (child + twin == 1).all() and child.mean() == pytest.approx(0.5, abs=0.03)
    for mutated in polynomial(x, run, rate=0.1, eta=20), gaussian(x, run, rate=0.1, sigma=0.01):
        assert mutated.mean(axis=1) == pytest.approx([0.1, 0.9, 0.1, 0.9], abs=0.02)
    trials = differential(x, mates(4, 3, run), run, scale=0.5, crossover=1)
    assert set(trials.flat) <= {0, 1}
    halves = differential(x[:1], np.array([[0, 1, 2]]), run, scale=0.5, crossover=1, donors=x)
    assert halves.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("algorithm", [*ARCHIVED, "osd-srs", "dnsga2-b", "nsga3", "moeadde", "gde3", "sgea"])
def test_a_small_knapsack_is_solved_after_a_change(algorithm):
    knapsack = problems.knapsack.benchmark("small", 3, 12, 1)
    tracker, everything = Tracker(knapsack.problem, algorithm, 60, 1), np.array(list(product([0, 1], repeat=12)))
    is_slow = algorithm in ("dnsga2-star", "ms-moea")  # the paper's mutation is rare
    generations, share = (150, 0.99) if is_slow else (40, 0.95)
    for k in range(2):
        items = knapsack.environment(k, k)
        front = [tracker.step(items) for _ in range(generations)][-1]
    capacity = 0.6 * items.weights.sum(axis=1)
    best = -everything[(everything @ items.weights.T <= capacity).all(axis=1)] @ items.values.T
    assert set(front.x.flat) == {0, 1} and (front.x @ items.weights.T <= capacity).all()
    assert np.array_equal(front.f, -front.x @ items.values.T) and tracker.changes == 1
    assert moocore.hypervolume(front.f, ref=[0] * 3) > share * moocore.hypervolume(best, ref=[0] * 3)


def test_a_change_redraws_one_objective_from_the_seed():
    a, b, other = (problems.load("DMKP-m6-n50", seed=seed) for seed in (1, 1, 2))
    before, after = a.environment(3, 3), b.environment(4, 4)
    assert before.values.shape == (6, 50) and (before.values != other.environment(3, 3).values).any()
    changed = (before.values != after.values).any(axis=1)
    assert changed.sum() == 1 and np.array_equal(changed, (before.weights != after.weights).any(axis=1))


@pytest.mark.parametrize("indicators", [("hv",), ("igd", "hv")])
def test_bench_measures_a_knapsack_from_the_origin(tmp_path, indicators):
    keys = {"runs": 1, "changes": 1, "settings": [(3, 1)], "indicators": indicators}
    results = bench.run(bench.Experiment(problems=["DMKP-m4-n30"], algorithms=["dmeands"], **keys), tmp_path, workers=1)
    volumes = [moocore.hypervolume(f, ref=[0] * 4) for f in results.fronts("DMKP-m4-n30", 3, 1, "dmeands", 1)]
    assert results.environments["hv"].tolist() == pytest.approx(volumes)
    assert results.runs[list(indicators)].notna().all(axis=None)


@pytest.mark.parametrize("seed", range(3))
def test_dnsga2_star_replaces_the_infeasible_then_the_dominated_then_the_most_crowded(seed):
    first = np.array([0, 1, 2, 3, 4, 4.9, 5, 5.1, 6, 7, 8, 9, 10])
    f = np.vstack([[[-1, -1], [20, 20]], np.column_stack([first, 10 - first])])
    old = points(f)
    old.violation[0] = 1
    run = Run(Problem(lambda x, env: x, [30, 30], [40, 40]), 15, np.random.default_rng(seed))
    run.lower, run.upper = np.array([[30.0, 30], [40, 40]])
    x = ReplaceWorst().respond(old[run.rng.permutation(15)], run)
    assert set(f[:, 0]) - set(x[:, 0]) == {-1, 20, 5}
    assert (len(x), (x >= 30).all(axis=1).sum()) == (15, 3)
