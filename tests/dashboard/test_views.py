"""What changed, and what the optimizer is doing, in a real browser. The loop's messages are scripted."""

import json
import math
import re
import time
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from streamopt.dashboard import clock
from streamopt.dashboard.feed import History
from streamopt.dashboard.messages import Event, Status
from streamopt.dashboard.optimizer_view import RESPONSES
from streamopt.search.responses.ensemble import PREDICTORS
from streamopt.search.responses.srs import SRS

MARKUP = '<a href="x">*a*</a><b>:red[b]</b>'
OLD, NEW = ({"id": n, "num": [k], "den": [30, 1], "delay": d, "fit": 95} for n, k, d in [(1, 1.7, 5), (2, 2.3, 10)])


def in_india(wall):
    return f"{datetime.fromtimestamp(wall, timezone(timedelta(hours=5.5))):%T}"


def front(model, kp):
    points = [{"kp": kp * n / 4, "ki": kp * n / 200, "kd": 0, "objectives": [4 / n, 1 + n / 5]} for n in (2, 3, 4)]
    return {"model": model, "objectives": ["error", "ms"], "points": points, "recommended": 2, "converged": True}


def samples(start, stop):
    return [[t, 50, 50 + math.sin(t / 20), 30 + math.cos(t / 20)] for t in range(start, stop)]


def drawn(page, key, what):
    chart = page.locator(f".st-key-{key} .js-plotly-plot")
    return chart.evaluate(f"({{data, layout}}) => {what}")


def until(page, key, condition):
    chart = f"document.querySelector('.st-key-{key} .js-plotly-plot')"
    page.wait_for_function(f"(({{data, layout}}) => data && {condition})({chart} ?? {{}})")


def test_an_operator_sees_what_changed_and_what_the_optimizer_did(operator, start, client, mosquitto, free_port):
    now, page = int(time.time()), operator.page
    page.context.new_cdp_session(page).send("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kolkata"})
    status = {"state": "tuned", "algorithm": "osd-srs", "t": now, "controller": {"sample_time": 1}, "changes": 0}
    status |= {"form": {"name": "esphome", "full_scale": 100}, "units": {"pv": MARKUP, "op": "%"}}
    first = {"kind": "model_accepted", "t": now - 500, "wall": now - 500, "model": OLD}
    client.tell("oven", "status", **status, shares={"rdi": 1.0})
    client.tell("oven", "front", **front(OLD, 8))
    client.tell("oven", "history", samples=samples(now - 600, now), search=[first])
    operator.open(start("dashboard", "--broker", mosquitto.url, "--port", free_port))
    page.goto(f"{operator.url}/loop?name=oven&section=optimizer")

    assert "osd-srs" in operator.sees("algorithm", "No change detected so far")
    until(page, "moved", "data[0].name == 'front'")
    assert page.locator(".st-key-shares, .st-key-responses").count() == 0

    then = {"t": now - 200, "wall": now - 200}
    events = [
        then | {"kind": "model_accepted", "model": NEW, "text": MARKUP},
        then | {"kind": "change_detected", "shift": 0.42, "threshold": 0.02, "text": "A change."},
        then | {"kind": "response_shares", "shares": {"rdi": 0.25, "pps": 0.7, MARKUP: 0.05}, "text": ""},
        {"kind": "gains_sent", "t": now - 190, "wall": now - 190, "text": "Sent."},
    ]
    gains = {"kp": 4, "ki": 0.08, "kd": 0}
    audit = [{"wall": now - 190, "kind": "sent", "gains": gains, "name": f"Ann {MARKUP}", "note": f"after {MARKUP}"}]
    client.tell("oven", "history", samples=samples(now - 600, now), search=[first, *events], events=events, audit=audit)
    client.tell("oven", "front", **front(NEW, 4))
    client.tell("oven", "status", **status | {"changes": 1})

    operator.sees("algorithm", re.compile(f"1 change detected at .*{in_india(now - 200)}"))
    assert re.search(r"42 %\s+2 %", operator.sees("detected", "42 %"))
    assert re.search(r"pps\s+70 %\s+forecasts the front's centre", operator.sees("responses", MARKUP))
    until(page, "shares", "data.length == 3")
    until(page, "moved", "data[1].name == 'after'")
    before, after = drawn(page, "moved", "data.slice(0, 2).map(trace => trace.x)")
    assert (before, after) == (pytest.approx([0.04, 0.06, 0.08]), pytest.approx([0.02, 0.03, 0.04]))  # ESPHome's kp
    operator.sees("moved", MARKUP)
    assert page.locator(".js-plotly-plot a, .so-table a").count() == 0

    operator.section("History")
    assert "Gain 1.7 to 2.3, dead time 5 to 10 s." in operator.sees("latest", in_india(now - 200))
    operator.sees("changes", f"gain 2.3 {MARKUP} per %, lag 30 s, dead time 10 s")
    trail = operator.sees("audit", "kp 0.04")
    assert all(words in trail for words in (in_india(now - 190), f"Ann {MARKUP}", f"after {MARKUP}"))
    for key in ("trend", "models", "fit"):
        operator.sees(key, MARKUP)
    assert drawn(page, "models", "data.map(trace => trace.y[0])") == pytest.approx([1.7, 30, 5])
    marks = drawn(page, "trend", "layout.shapes.map(mark => [mark.name, mark.x0.slice(11, 19)])")
    assert marks == [["retune", in_india(now - 190)], ["change detected", in_india(now - 200)]]
    page.get_by_text("All events").click()
    operator.sees("events", MARKUP)
    assert page.locator(".js-plotly-plot a, .so-table a").count() == 0

    def more(start, stop):
        client.publish("streamopt/oven/trend", json.dumps({"samples": samples(start, stop)}), qos=1)

    plot = page.locator(".st-key-trend .nsewdrag").first
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    x, y = box["x"] + 200, box["y"] + 50
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 300, y, steps=4)
    page.mouse.up()
    until(page, "trend", "!layout.xaxis.autorange")
    zoom = drawn(page, "trend", "layout.xaxis.range")
    more(now, now + 10)
    until(page, "trend", "data[0].x.length == 610")
    assert drawn(page, "trend", "layout.xaxis.range") == zoom

    more(now + 10, now + 3010)  # which pushes out the samples in view
    until(page, "fit", f"data[0].x.at(-1).includes('{in_india(now + 3009)}')")
    page.wait_for_timeout(1600)
    assert drawn(page, "trend", "[layout.xaxis.range, data[0].x.length]") == [zoom, 610]
    page.mouse.dblclick(x, y, delay=30)
    until(page, "trend", "layout.xaxis.autorange && data[0].x.length == 3000")
    page.get_by_text("1 min", exact=True).click()
    until(page, "trend", "data[0].x.length == 61")

    def solved(changes):
        client.tell("mix", "front", env=0, changes=changes, points=[{"f": [n, changes - n]} for n in (1, 2)])

    client.tell("mix", "status", state="converged", algorithm="srs-plus", evaluations=900, changes=5)
    client.tell("mix", "history", samples=[], search=[events[1], events[2] | {"shares": {"stay": 0.1, "recall": 0.9}}])
    solved(4)
    solved(5)
    page.goto(f"{operator.url}/loop?name=mix")
    assert "srs-plus" in operator.sees("algorithm", "5 changes detected")
    operator.sees("responses", re.compile(r"recall\s*90 %\s*returns to"))
    until(page, "moved", "data.length == 2")
    assert drawn(page, "moved", "data.map(trace => [trace.name, trace.y])") == [["before", [3, 2]], ["after", [4, 3]]]
    assert page.get_by_test_id("stException").count() == 0


def test_every_response_is_explained():
    assert RESPONSES.keys() == {*PREDICTORS, *SRS().shares}


@pytest.mark.parametrize("speed", [1, 120])
def test_a_loops_own_clock_is_shown_as_the_time_of_day(speed):
    began = 1.8e9
    events = tuple(Event(kind="probe", text="", t=speed * s, wall=began + s) for s in (5, 30, 31))
    status = Status(state="tuned", t=speed * 60, wall=began + 60).model_dump_json().encode()
    loop = History(events=events, samples=((speed * 60, 0, 0, 0),)).after("status", status, retained=False)
    assert clock.walls(loop, speed * np.array([0, 20, 61])) - began == pytest.approx([0, 20, 61], abs=1e-3)
