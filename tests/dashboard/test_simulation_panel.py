import json

import pytest
from streamlit.testing.v1 import AppTest

from streamopt.cli.live import ready_made
from streamopt.dashboard.feed import Feed
from streamopt.live.mqtt.connection import Broker

SCRIPT = """import streamlit as st
from streamopt.dashboard.simulation_panel import show
show(st.session_state.feed, "heater")"""


def panel(told, *, control=True):
    app = AppTest.from_string(SCRIPT)
    app.session_state.feed = feed = Feed(Broker.parse("mqtt://127.0.0.1"), control=control)  # it never connects
    feed.hear("streamopt/heater/simulation", json.dumps(told).encode(), True)
    return app.run(timeout=60), feed


def test_a_visitor_changes_the_plant():
    device = ready_made("heater")[1]
    app, feed = panel(device.account(120).model_dump())
    assert app.text[0].value == "Now: the pipe is clean. Next, in 13 s: the pipe is fouling."
    feed.send = lambda _name, _leaf, payload: device.change(payload)
    app.button(key="simulate-fouled pipe").click().run()
    assert device.account(120).now.startswith("the pipe is fouled")


def test_a_read_only_visitor_cannot():
    app, _ = panel(ready_made("heater")[1].account(120).model_dump(), control=False)
    assert app.text
    assert not app.button


@pytest.mark.parametrize("told", [{}, [], {"about": 3, "now": None}])
def test_no_simulator_means_no_panel(told):
    app, _ = panel(told)
    assert not (app.text or app.exception)
