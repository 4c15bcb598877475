import numpy as np
import pytest

from streamopt import Problem, Tracker
from streamopt.search import Run
from streamopt.search.operators.variation import mates
from streamopt.search.responses import FPS, LPS, MDI, PPS, RDI, Forecaster
from streamopt.search.responses.srs import SRS


def objectives(x, target):
    g = ((x[:, 1:] - (target or 0)) ** 2).sum(axis=1)
    return np.column_stack([x[:, 0] + g, 1 - x[:, 0] + g])


PROBLEM = Problem(objectives, [0, -2, -2, -2], [1, 2, 2, 2])


@pytest.fixture
def run():
    run = Run(PROBLEM, 100, np.random.default_rng(1))
    run.lower, run.upper = PROBLEM.box(None)
    return run


def test_mates_are_distinct_others(run):
    rows = np.column_stack([np.arange(4), mates(4, 3, run)])
    assert (np.sort(rows) == np.arange(4)).all()


@pytest.mark.parametrize("response", [RDI(), MDI()])
def test_diversity_responses_change_a_fifth(response, run):
    population = run.evaluate(run.uniform(100))
    assert (response.respond(population, run) != population.x).any(axis=1).sum() == 20


def test_forecast_is_exact_on_a_sine_and_a_constant(run):
    forecaster, series = Forecaster(), [np.array([0.5, np.sin(k / 3), 1 + np.cos(k) / 2, 0]) for k in range(31)]
    forecast, variance = [forecaster.after(value, run) for value in series[:-1]][-1]
    assert forecast == pytest.approx(series[-1], abs=1e-6)
    assert variance == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("response", "predicted"), [(LPS(), 100), (PPS(), 100), (FPS(), 9)])
def test_predictors_continue_a_straight_drift(response, predicted, run):
    for k in range(10):
        x = np.column_stack([np.linspace(0, 1, 100), np.full((100, 3), 0.001 * k - 1)])
        answer = response.respond(run.evaluate(x), run)
    moved = answer[(answer != x).any(axis=1) & (abs(answer[:, 1:] + 0.99) < 0.003).all(axis=1), 1:]
    assert len(moved) == predicted
    assert moved.mean() == pytest.approx(-0.99, abs=1e-4)


def test_shares_warm_up_start_equal_and_go_to_prediction_on_a_smooth_drift():
    tracker, shares = Tracker(PROBLEM, "osd-srs", seed=1), []
    for k in range(45):
        for _ in range(5):
            tracker.step(np.sin(k / 6))
        shares.append(tracker.shares)
    assert shares[23] == {"rdi": 1, "mdi": 0, "lps": 0, "fps": 0, "pps": 0}
    assert list(shares[24].values()) == [0.2] * 5
    assert shares[-1]["lps"] + shares[-1]["pps"] > 0.9


def test_a_pool_of_ones_own(run):
    srs = SRS({"a": RDI(), "b": MDI()}, warm_up=0)
    answer = srs.respond(run.evaluate(run.uniform(100)), run)
    assert np.bincount(answer.labels.ravel()).tolist() == [0, 150, 150]
