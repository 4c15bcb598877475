"""The stream problems against their Pareto sets, and noise and drift in a run."""

import moocore
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from streamopt import Tracker
from streamopt.bench import Experiment, problems, run
from streamopt.bench.problems.fronts import UNIT
from streamopt.bench.problems.streams import PROBLEMS, STATES, arc, fence, patch, path, rotation

TINY = {"algorithms": ["srs-plus"], "runs": 1, "changes": 2, "population": 12, "settings": [(4, 10)]}


def pareto_set(name, t, n):
    u = UNIT
    if name == "rotated":
        return path(t, n) + np.outer(u - 0.5, rotation(n)[:, 0])
    rest = arc(u, 0 if name in ("partial", "fence") else t, n - 1)
    if name == "partial":
        rest += np.outer(patch(u), path(t, n - 1)) / 2
    if name == "fence":
        normal, distance = fence(t, n - 1)
        rest += normal * (distance + 1e-12)
    return np.column_stack([u, rest])


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("k", "n"), [(0, 10), (7, 3), (29, 10)])
def test_the_front_is_attained_and_nothing_beats_it(name, k, n):
    case, rng = problems.load(name, variables=n), np.random.default_rng(k)
    t = case.environment(k, k / 10)
    x, (lower, upper), front = pareto_set(name, t, n), case.problem.box(t), case.front(t)
    assert (x >= lower).all() and (x <= upper).all()
    image = case.truth(x, t)
    assert KDTree(image).query(front)[0].max() < 1e-9
    assert KDTree(front).query(image)[0].max() < 0.004
    near = x + rng.normal(size=x.shape) * 10 ** rng.uniform(-3, 0, (len(x), 1))
    rivals = case.truth(np.vstack([near.clip(lower, upper), rng.uniform(lower, upper, (500, n))]), t) + 1e-9
    assert moocore.is_nondominated(np.vstack([front, rivals]), keep_weakly=True)[: len(front)].all()


def test_noise_is_one_per_cent_and_follows_the_seed():
    case, x = problems.load("noisy-still"), pareto_set("noisy-still", 0, 10)
    first, again, other = (case.observed(seed).objectives(x, 0) - case.truth(x, 0) for seed in (1, 1, 2))
    assert first.std() == pytest.approx(0.01, rel=0.05)
    assert (first == again).all() and (first != other).all()


def test_a_partial_change_leaves_the_rest_alone():
    case, x = problems.load("partial"), pareto_set("partial", 0, 10)
    assert (case.truth(x, 0) != case.truth(x, 0.5)).any(axis=1).mean() == pytest.approx(
        (abs(UNIT - 0.7) < 0.1).mean(), abs=0.01
    )


def test_states_recur():
    times = [problems.load("recurring").environment(k, k / 10) for k in range(30)]
    assert len(set(times)) == STATES and np.diff(times).all()


def test_noisy_and_drifting_runs_repeat(tmp_path):
    experiment = Experiment(**TINY, problems=["noisy-moving", "drift-bowl"])
    first, again = (run(experiment, tmp_path / folder, workers=1).environments for folder in "ab")
    pd.testing.assert_frame_equal(first.drop(columns="seconds"), again.drop(columns="seconds"), check_exact=True)
    assert np.isfinite(first["igd"]).all()


def test_drift_moves_at_every_generation(tmp_path, monkeypatch):
    times, step = [], Tracker.step
    monkeypatch.setattr(Tracker, "step", lambda self, t: times.append(t) or step(self, t))
    run(Experiment(**TINY, problems=["drift-ridge"]), tmp_path, workers=1)
    assert times[-12:] == pytest.approx([0] * 4 + [k / 40 for k in range(1, 9)])
