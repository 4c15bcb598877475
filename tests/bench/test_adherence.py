from pathlib import Path

import numpy as np
import pytest

from streamopt import InputError, Sphere
from streamopt.bench import Experiment, adherence, load, problems, publish, run

WISH = {"centre": [0.25, 0.5], "radius": 0.2}


def test_indicators_match_values_worked_by_hand():
    front = np.array([[0.0, 0], [0, 3], [4, 0], [0, 6], [8, 0]])
    expected = {"nnvd": 3, "snvd": 3 + 5 + 4, "nvd": 2, "dvd": np.sqrt((2**2 + 4**2) / 2)}
    assert adherence.measure(front, Sphere([0, 0], 5)) == pytest.approx(expected)
    assert adherence.measure(front[:2], Sphere([0, 0], 5)) == {"nnvd": 2, "snvd": 3, "nvd": 0, "dvd": 0}


def experiment(**keys):
    usual = {"problems": ["FDA1"], "algorithms": ["hde", "hde@death"], "settings": [[30, 10]], "variables": 3}
    return Experiment(**usual | {"changes": 1, "runs": 1, "population": 20, "indicators": ["nVD", "nnvd"]} | keys)


def test_only_an_algorithm_with_a_handler_is_steered(tmp_path):
    publish(run(experiment(preferences=[WISH]), tmp_path, workers=1))
    outside = load(tmp_path).runs.set_index("algorithm")["nvd"]
    assert outside["hde@death"] == 0
    assert outside["hde"] > 5


def test_only_clone_starts_from_the_decision_and_other_runs_are_reused(tmp_path):
    keys = {"algorithms": ["hde@clone", "hde@death"], "settings": [[1, 10]], "changes": 0, "variables": 10}
    keys["indicators"] = ["nnvd", "snvd", "snvd_n"]
    assert not run(experiment(preferences=[WISH], **keys), tmp_path, workers=1).runs["nnvd"].any()
    wish = WISH | {"decision": [0.25] + [0] * 9}
    clone, death = run(experiment(preferences=[wish], **keys), tmp_path, workers=1).runs.itertuples()
    assert clone.nnvd > 1
    assert clone.snvd_n == pytest.approx(clone.snvd / clone.nnvd)
    assert (death.nnvd, death.snvd_n) == (0, 0)
    assert len(list(tmp_path.rglob("*.npz"))) == 3


def test_an_algorithm_may_have_its_own_budget(tmp_path):
    names = ["hde", "hde@2.2x", "hde@death@0.2x"]
    results = run(experiment(algorithms=names, preferences=[WISH], settings=[[45, 10]], first=5), tmp_path, workers=1)
    assert results.environments["generations"].tolist() == [5, 45, 11, 99, 1, 9]


def test_the_papers_spheres_cut_the_true_fronts():
    paper = Experiment.read(Path(__file__).parents[2] / "benchmarks/papers/adekoya2023/adekoya-handlers.toml")
    for name in paper.problems:
        problem = problems.load(name, variables=paper.variables)
        for wish in paper.conditions(name).preferences:
            for t in np.arange(4) / wish.setting[1]:
                inside = Sphere(wish.centre, wish.radius).excess(problem.front(problem.environment(0, t))) == 0
                assert 0.2 < inside.mean() < 0.6 or (name, t) == ("dMOP2/nine", 3)  # whose optimum has left the box


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"preferences": [WISH | {"setting": [5, 5]}]},
        {"preferences": [WISH | {"centre": [1, 1, 1]}]},
        {"preferences": [WISH | {"center": [1, 1]}]},
        {"preferences": [WISH], "algorithms": ["hde@kill"]},
        {"preferences": [WISH | {"decision": [0.25, 0]}]},
        *({"preferences": [WISH], "algorithms": [f"hde@{bad}"]} for bad in ("0x", "-1x", "2", "2x@3x", "death@clone")),
    ],
)
def test_mistakes_are_found_before_anything_is_written(tmp_path, keys):
    with pytest.raises(InputError):
        run(experiment(**keys), tmp_path, workers=1)
    assert not list(tmp_path.iterdir())
