import json
import time
from dataclasses import replace

import numpy as np
import pytest
from streamlit.testing.v1 import AppTest

from streamopt.dashboard import charts, fleet_page, front_chart, text
from streamopt.dashboard.condition import condition, data_age
from streamopt.dashboard.feed import SAMPLES, Feed
from streamopt.dashboard.messages import Status, Units
from streamopt.dashboard.prediction import replayed
from streamopt.dashboard.server import may_control
from streamopt.errors import InputError, RefusalError
from streamopt.live.mqtt.connection import Broker
from streamopt.tuning.model import Model

FIVE = ["error", "ms", "overshoot", "effort", "iae"]


class Offline(Feed):
    connected = True  # though it never listens

    def __init__(self, **options):
        super().__init__(Broker("127.0.0.1"), **options)

    def tell(self, name, *messages, retained=False):
        for leaf, message in messages:
            self.hear(f"streamopt/{name}/{leaf}", json.dumps(message).encode(), retained)
        return self.loops.get(name)


def heard(*messages, retained=False):
    return Offline().tell("oven", *messages, retained=retained)


def front(model, score, objectives=("error", "ms")):
    points = [{"kp": score**2, "ki": 0.1, "kd": 0, "objectives": [score] + [1.5] * (len(objectives) - 1)}]
    return "front", {"model": {"id": model}, "objectives": objectives, "points": points, "recommended": 0}


def trend(times, leaf="trend"):
    return leaf, {"samples": [[t, 1, 2, None] for t in times]}


def drawn(loop, **status):
    figure = front_chart.front(replace(loop, status=Status(state="tuned", **status)), {})
    return figure, {trace.name: trace for trace in figure.data}


def test_the_last_front_of_each_model_is_kept():
    fronts = heard(front(1, 9), front(1, 8), front(2, 7), front(3, 6), front(3, 5)).fronts
    assert [kept.points[0].objectives[0] for kept in fronts] == [8, 7, 5]


def test_refits_of_one_plant_do_not_crowd_out_an_earlier_plant():
    fronts = heard(front(1, 9), *(front(model, 5) for model in range(2, 20))).fronts
    assert [kept.model.id for kept in fronts] == [1, 2, 19]


def test_gains_in_use_are_drawn_only_on_the_model_that_scored_them():
    loop, scores = heard(front(2, 5)), {"error": 7, "ms": 1.3}
    assert drawn(loop, model=2, scores=scores)[1]["in use"].x == (7,)
    assert "in use" not in drawn(loop, model=3, scores=scores)[1]


def test_a_sphere_is_drawn_in_the_objectives_units():
    ring = drawn(heard(front(1, 5)), preference={"centre": {"error": 4, "ms": 1.5}, "radius": 0.1})[1]["preference"]
    assert [min(ring.x), max(ring.x), min(ring.y), max(ring.y)] == pytest.approx([3.6, 4.4, 1.35, 1.65])


def test_a_third_objective_is_a_colour_and_more_are_parallel_axes():
    assert list(drawn(heard(front(1, 5, FIVE[:3])))[1]["front"].marker.color) == [1.5]
    in_use = {"model": 2, "scores": dict.fromkeys(FIVE, 9)}
    figure, traces = drawn(heard(front(2, 5, FIVE)), preference={"limits": {"error": 7}}, **in_use)
    assert len(figure.layout.xaxis.ticktext) == 5
    assert (traces["in use"].y[0], traces["preference"].y[1], traces["front"].y[0]) == (1, 0.5, 0)


def test_text_from_the_broker_stays_text():
    loop = heard(front(1, 1, ["<b>a</b>", "b"]), trend([1, 2]))
    assert drawn(loop)[0].layout.xaxis.title.text == "&lt;b&gt;a&lt;/b&gt;"
    assert charts.trend(loop.samples, [], Units(pv="<i>")).layout.yaxis.title.text == "sp and pv (&lt;i&gt;)"
    assert text.link('"><i>&') == '<a href="loop?name=%22%3E%3Ci%3E%26">&quot;&gt;&lt;i&gt;&amp;</a>'
    assert text.verbatim("a`\n\n*b*") == "`a   *b*`"


def test_samples_are_bounded_merged_and_start_again_with_the_clock():
    assert heard(trend(range(SAMPLES + 10))).samples[0][0] == 10
    assert [row[0] for row in heard(trend(range(5)), trend(range(3, 7), "history")).samples] == list(range(7))
    assert len(heard(trend(range(5, 50)), trend([0])).samples) == 1


def test_the_trend_marks_changes_and_retunes_and_breaks_at_an_outage():
    events = [("change_detected", 5), ("change_detected", 15), ("gains_sent", 17), ("model_accepted", 16)]
    loop = heard(trend([10, 11, 12, 20]), *(("events", {"kind": kind, "t": t, "text": ""}) for kind, t in events))
    figure = charts.trend(loop.samples, loop.events, Units())
    assert {mark.name: mark.x0 for mark in figure.layout.shapes} == {"change detected": 15, "retune": 17}
    assert np.isnan(figure.data[1].y).tolist() == [False, False, False, True, False]


@pytest.mark.parametrize("leaf", ["trend", "history", "front", "status", "events"])
@pytest.mark.parametrize("message", [None, "text", [1], {"samples": [[1]]}, front(1, float("nan"))[1]])
def test_unreadable_messages_are_ignored(leaf, message):
    assert heard((leaf, message)) is None


def test_an_old_retained_status_is_not_taken_for_news():
    status = "status", {"state": "tuned", "age": 1, "wall": time.time() - 600}
    old, live = heard(status, retained=True), heard(status)
    assert (condition(old, connected=True).label, data_age(old)) == ("silent", "10 min")
    assert (condition(live, connected=True).label, data_age(live)) == ("tuned", "1 s")
    assert not condition(live, connected=False).alive


def test_of_200_loops_those_that_need_attention_come_first():
    feed = Offline()
    special = {150: {"state": "offline"}, 120: {"state": "holding"}, 90: {"state": "proposing"}}
    special |= {170: {"scores": {}}, 60: {"improvement": 0.4}}
    for n in range(200):
        feed.tell(f"loop{n:03}", ("status", {"state": "tuned"} | special.get(n, {})))
    assert [int(name[4:]) for name, *_ in fleet_page.ranked(feed)[:6]] == [170, 150, 120, 90, 60, 0]

    def script(feed):
        from streamopt.dashboard.fleet_page import show

        show(feed)

    app = AppTest.from_function(script, args=(feed,)).run(timeout=30)
    assert app.get("html")[-1].proto.body.count("<a ") == 200
    assert app.text_input[0].input("holding").run(timeout=30).get("html")[-1].proto.body.count("<a ") == 1


def test_off_loopback_orders_are_refused_unless_allowed():
    assert may_control("127.0.0.1", allow_control=False) and may_control("0.0.0.0", allow_control=True)
    feed = Offline(control=may_control("0.0.0.0", allow_control=False))
    feed.tell("oven", ("status", {"state": "tuned"}))
    with pytest.raises(RefusalError, match="read-only"):
        feed.send("oven", "command", {"action": "hold"})
    with pytest.raises(InputError, match="--address"):
        may_control("", allow_control=False)


def test_the_model_is_replayed_from_an_unknown_state():
    t = np.arange(200.0)
    pv = 20 + 3 * np.exp(-t / 30) + 2 * (1 - np.exp(-np.maximum(t - 55, 0) / 30))
    samples = list(zip(t, t, pv, 40.0 + (t >= 50), strict=True))
    assert replayed(Model([2], [30, 1], 5), samples)[2] == pytest.approx(pv, abs=1e-6)
    assert abs(replayed(Model([4], [30, 1], 5), samples)[2] - pv).max() > 0.3


def test_a_tracked_problem_is_shown_by_its_state():
    feed = Offline(control=True)
    status = {"v": 1, "state": "converged", "reason": "Done.", "changes": 1, "shares": {"rdi": 1.0}, "counts": {}}
    points = {"v": 1, "converged": True, "env": 3, "points": [{"x": [1.0], "f": [2.0]}]}
    event = {"v": 1, "t": None, "kind": "objective_failed", "text": "It raised."}
    loop = feed.tell("own", ("status", status), ("front", points), ("events", event))
    assert condition(loop, connected=True).colour == "green"

    def script(feed):
        from streamopt.dashboard import fleet_page, loop_page

        fleet_page.show(feed)
        loop_page.show(feed)

    app = AppTest.from_function(script, args=(feed,)).run(timeout=30)
    assert not app.exception and not app.button and "converged" in "".join(x.proto.body for x in app.get("html"))
