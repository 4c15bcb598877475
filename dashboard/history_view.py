"""What changed, and when: the trend, the model and the record."""

import math
from html import escape
from itertools import pairwise

import numpy as np
import streamlit as st

from streamopt.errors import StreamoptError

from . import charts, clock, live_chart, model_history, text
from .feed import Feed, History
from .messages import Audit
from .prediction import model_of, replayed

REFRESH, SLOW_REFRESH = 1.5, 4.0  # seconds
RANGES = {"1 min": 60.0, "10 min": 600.0, "1 h": 3600.0, "All": math.inf}
CHANGES = 4  # of the model, in words


def show(feed: Feed, name: str) -> None:
    _trend(feed, name)
    _model(feed, name)
    _record(feed, name)


def _axis(loop: History) -> charts.TimeAxis:
    return charts.TimeAxis(clock.axis(), lambda t: clock.dates(clock.walls(loop, t)))


@st.fragment(run_every=REFRESH)
def _trend(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    if not loop.samples:
        st.caption("No telemetry yet.")
        return
    with st.container(horizontal=True, vertical_alignment="center"):
        span = st.segmented_control("Time range", RANGES, default="All", key="range", label_visibility="collapsed")
        st.caption("Drag across a chart to zoom. Double-click to go back.")
    walls = clock.walls(loop, [sample[0] for sample in loop.samples])
    samples = loop.samples[int(np.argmax(walls >= walls[-1] - RANGES[span or "All"])) :]
    live_chart.show(charts.trend(samples, loop.events, loop.units, _axis(loop)), "trend", f"{name}/{span}")


@st.fragment(run_every=SLOW_REFRESH)
def _model(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    models = loop.models
    if not models and not loop.fronts:
        st.caption("There is no model of the plant yet.")
        return
    if models:
        with st.container(key="changes"):
            st.markdown("**The plant**")
            rows = [[clock.words(models[0].wall), f"Model {models[0].plant.id}: {models[0].text}"]] * (len(models) > 1)
            rows += [
                [clock.words(new.wall), f"Model {new.plant.id}: {model_history.change(old, new)}"]
                for old, new in pairwise(models)
            ]
            text.table(["When", "Model"], [["Now", models[-1].text], *rows[::-1][:CHANGES]])
    left, right = st.columns(2, gap="large")
    if models:
        with left:
            st.markdown("**The model over time**")
            live_chart.show(model_history.chart(models, loop.status.wall or 0.0, loop.units), "models", name)
    plant = models[-1].plant if models else loop.fronts[-1].model
    with right if models else left:
        fit = "as it was announced" if plant.fit is None else f"{plant.fit:.0f} % fit when accepted"
        st.markdown(f"**Model {plant.id} against the data**: {fit}")
        try:
            figure = charts.model_against_data(*replayed(model_of(plant), loop.samples), loop.units, _axis(loop))
            live_chart.show(figure.update_layout(height=340), "fit", name)
        except StreamoptError as error:
            st.text(f"No comparison: {error}.")


@st.fragment(run_every=SLOW_REFRESH)
def _record(feed: Feed, name: str) -> None:
    loop, when = feed.loops.get(name, History()), f"Time ({clock.zone_name()})"
    st.markdown("**Audit trail**")
    with st.container(key="audit", height=340 if len(loop.audit) > 6 else "content", border=False):
        text.table([when, "What"], [[clock.words(row.wall), _audited(loop, row)] for row in reversed(loop.audit)])
    with st.expander("All events"), st.container(key="events"):
        events = [event for event in reversed(loop.events) if event.kind != "response_shares"]
        text.table([when, "Event"], [[clock.words(e.wall or loop.clock(e.t)), e.text] for e in events])


def _audited(loop: History, row: Audit) -> text.Html:
    gains = loop.words(row.gains.gains) if row.gains else ""
    reason = "" if gains and row.reason == f"The device runs {gains}." else row.reason
    who = ": ".join(filter(None, [row.name and f"By {row.name}", row.note and f"“{row.note}”"]))
    head = f"<b>{escape(row.kind.replace('_', ' ').capitalize())}</b> {escape('' if gains in reason else gains)}"
    return text.Html("<br>".join([head, *(escape(line) for line in (reason, who) if line)]))
