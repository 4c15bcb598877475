"""What changed, and when: the trend, the model and the record."""

import math
from html import escape
from itertools import pairwise

import numpy as np
import streamlit as st

from streamopt.errors import StreamoptError
from streamopt.tuning.model_text import change

from . import charts, clock, live_chart, model_history, text
from .feed import Feed, History
from .messages import Audit, ModelRecord
from .prediction import model_of, replayed

REFRESH, SLOW_REFRESH = 1.5, 4.0  # seconds
RANGES = {"1 min": 60.0, "10 min": 600.0, "1 h": 3600.0, "All": math.inf}
CHANGES = 4  # of the model, in words
RETUNES = {
    "gains_sent": "New gains were sent",
    "rollback": "Gains were rolled back",
    "gains_changed": "Gains were changed at the device",
}
_STYLE = """<style>
:is(.st-key-changes, .st-key-audit, .st-key-events) :is(th, td):first-child {width: 1%; vertical-align: top}
@media (pointer: coarse) {.st-key-zoom-hint {display: none}}
</style>"""


def show(feed: Feed, name: str) -> None:
    st.html(_STYLE)
    _trend(feed, name)
    _model(feed, name)
    _record(feed, name)


def _axis(loop: History) -> charts.TimeAxis:
    return charts.TimeAxis(clock.axis(), lambda t: clock.dates(clock.walls(loop, t)))


@st.fragment(run_every=REFRESH)
def _trend(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    with st.container(key="latest"):
        _latest(loop)
    if not loop.samples:
        st.caption("No telemetry yet.")
        return
    with st.container(horizontal=True, vertical_alignment="center"):
        span = st.segmented_control("Time range", RANGES, default="All", key="range", label_visibility="collapsed")
        st.container(key="zoom-hint").caption("Drag across a chart to zoom. Double-click to go back.")
    walls = clock.walls(loop, [sample[0] for sample in loop.samples])
    samples = loop.samples[int(np.argmax(walls >= walls[-1] - RANGES[span or "All"])) :]
    live_chart.show(charts.trend(samples, loop.events, loop.units, _axis(loop)), "trend", f"{name}/{span}")


def _latest(loop: History) -> None:
    models, lines = loop.models, []
    answer = f"No change of the model since {clock.words(models[0].wall)}" if models else "No change seen so far"
    if len(models) > 1:
        answer = f"The model of the plant changed at {clock.words(models[-1].wall)}"
        lines.append(text.sentence(_change(loop, *models[-2:])))
    if retunes := [event for event in loop.events if event.kind in RETUNES]:
        last = retunes[-1]
        lines.append(f"{RETUNES[last.kind]} at {clock.words(last.wall or loop.clock(last.t))}.")
    text.verdict(answer, "blue", *lines)


def _change(loop: History, old: ModelRecord, new: ModelRecord) -> str:
    return change(model_of(old.plant), model_of(new.plant), loop.units.pv, loop.units.op)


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
                [clock.words(new.wall), f"Model {new.plant.id}: {_change(loop, old, new)}"]
                for old, new in pairwise(models)
            ]
            text.table([f"Time ({clock.zone_name()})", "Model"], [["Now", models[-1].text], *rows[::-1][:CHANGES]])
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
