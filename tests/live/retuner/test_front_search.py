import moocore
import numpy as np
import pytest

from streamopt.live.loopfile import Loop
from streamopt.live.publisher import Publisher
from streamopt.live.retuner.front_search import FrontSearch
from streamopt.live.retuner.jobs import Jobs, complete
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.design import Design
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model


class Unheard:
    def __getattr__(self, _):
        return lambda *_, **__: None


def test_the_derivative_term_may_leave_the_search_and_return():
    model = Model([1], [150, 35, 1], 4)
    loop = Loop.from_keys({"name": "oven", "controller": {"kp": 0.4, "ki": 0.01, "sample_time": 1.0}})
    search = FrontSearch(loop, Unheard(), {}, Jobs())
    for structure in ("pid", "pi", "pid"):
        design = Design(model, Controller(sample_time=1.0, structure=structure), loop.goal)
        complete(search.follow(design, Estimate(model), 1))
        assert (search.latest["points"][search.latest["recommended"]]["kd"] > 0) == (structure == "pid")


def fronts(models, scatter=0.0):
    """The design and the front messages for each model in turn."""
    loop, heard = Loop.from_keys({"name": "oven", "controller": {"kp": 0.4, "ki": 0.01, "sample_time": 1.0}}), []
    search = FrontSearch(loop, Publisher(lambda leaf, message: leaf == "front" and heard.append(message)), {}, Jobs())
    for number, model in enumerate(models):
        design = Design(model, loop.controller, loop.goal, (Model(model.num, model.den, 1.2 * model.delay),))
        complete(search.follow(design, Estimate(model, scatter=scatter), number))
        yield design, [front for front in heard if front["model"]["id"] == number], search.tracker["generation"]


def share(front, of):
    ours, theirs = (np.array([point["objectives"] for point in each["points"]]) for each in (front, of))
    corner = theirs.max(axis=0) + 0.1 * np.ptp(theirs, axis=0)
    return moocore.hypervolume(ours, ref=corner) / moocore.hypervolume(theirs, ref=corner)


def test_a_first_front_is_safe_on_the_new_model_and_draws_on_the_last():
    models, shares = [Model([1], [30, 1], 4), Model([2], [35, 1], 5), Model([-9], [5, 1], 20)], []
    for design, (first, *_, last), _ in fronts(models, 0.02):
        fresh = Design(design.model, design.controller, design.goal, design.variants)
        scores = fresh.score([[point[key] for key in Gains._fields] for point in first["points"]])
        assert fresh.feasible(scores).all() and scores["overshoot"].max() <= max(10, fresh.overshoot_ceiling)
        assert scores["ms"].tolist() == [point["ms"] for point in first["points"]] and not first["converged"]
        shares.append(share(first, last))
    assert shares[1] > 0.9 > shares[0]


def test_a_first_front_is_carried_over_only_from_a_like_plant():
    models = [Model([1], [30, 1], 4), Model([2], [35, 1], 5), Model([1], [100, 2, 1], 4)]
    messages = [each for _, each, _ in fronts(models, 0.02)]
    assert ["carried over" in first["why"] for first, *_ in messages] == [False, True, False]
    assert not any("carried over" in last["why"] for *_, last in messages)


def test_the_search_for_a_learnt_model_ends_when_it_stops_paying():
    models = [Model([1], [30, 1], 4), Model([2], [35, 1], 5)]
    for (_, exact, long), (_, learnt, short) in zip(fronts(models), fronts(models, 0.02), strict=True):
        assert learnt[-1]["converged"] and short < long / 2
        assert share(learnt[-1], exact[-1]) == pytest.approx(1, abs=0.02)  # the model's own error
