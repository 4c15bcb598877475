from streamopt.live.loopfile import Loop
from streamopt.live.retuner.front_search import FrontSearch
from streamopt.live.retuner.jobs import Jobs, complete
from streamopt.tuning.controller import Controller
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
