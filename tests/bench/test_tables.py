import pytest

from streamopt.bench import Experiment, publish, run


def published(folder, runs, **keys):
    keys = {"algorithms": ["osd-restart", "osd-sadi", "osd-rdi"], "changes": 2, "first": 40, "population": 20} | keys
    return publish(run(Experiment(problems=["FDA1"], runs=runs, **keys), folder, workers=1))


@pytest.mark.parametrize(("test", "needed"), [("rank-sum", 5), ("kruskal", 4)])
def test_three_runs_are_too_few_for_a_test_of_ranks(tmp_path, test, needed):
    # Samples of n that do not overlap have p = 2 / C(2n, n): 0.1, 0.029, 0.008. Holm's correction doubles it here.
    text = published(tmp_path, 3, test=test)[0]
    row = [cell.strip(" *") for cell in text.splitlines()[4].split("|")[3:5]]
    assert [cell[-1] for cell in row] == ["?", "?"]
    assert f"too few runs to tell; use {needed} or more" in text


def test_enough_runs_get_a_verdict(tmp_path):
    assert "?" not in published(tmp_path, 5)[0]


def test_one_algorithm_gets_a_table_without_marks(tmp_path):
    assert "| FDA1 | (10, 10) | **" in published(tmp_path, 1, algorithms=["osd-rdi"])[0]
