"""Loop: what one loop is doing and why, and what an operator can do about it."""

from datetime import UTC, datetime

import plotly.graph_objects as go
import streamlit as st

from streamopt.errors import StreamoptError

from . import charts, commands, front_chart, picker, preference_form, text
from .condition import condition, data_age, improvement
from .feed import Feed, History
from .prediction import model_of, replayed

REFRESH, SLOW_REFRESH = 1.5, 4.0  # seconds


def show(feed: Feed) -> None:
    names, wanted = sorted(feed.loops), st.query_params.get("name")
    if not names or (wanted is not None and wanted not in names):
        _wait(feed, wanted)
        return
    if wanted is not None and st.session_state.get("loop") not in names:
        st.session_state["loop"] = wanted
    name = st.selectbox("Loop", names, key="loop", label_visibility="collapsed", width=320)
    st.query_params["name"] = name
    commands.attend(feed)
    _live(feed, name)
    sections = {"Pick a tuning": picker.show, "Preference": preference_form.show, "Model": _model, "Record": _record}
    section = st.segmented_control("Section", sections, default="Model", label_visibility="collapsed")
    if st.session_state.get("viewing") != (name, section):
        st.session_state["viewing"] = name, section
        picker.forget()
    if section:
        sections[section](feed, name)


@st.fragment(run_every=REFRESH)
def _wait(feed: Feed, wanted: str | None) -> None:
    if wanted in feed.loops or (feed.loops and wanted is None):
        st.rerun()
    if not feed.connected:
        st.error("No connection to the broker.")
    st.text(f"Waiting for {'a loop' if wanted is None else repr(wanted)} to appear on {feed.broker}.")


def _plot(figure: go.Figure, key: str) -> None:
    st.plotly_chart(figure, key=key, config=picker.QUIET)


@st.fragment(run_every=REFRESH)
def _live(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    now = condition(loop, connected=feed.connected)
    with st.container(key="state"):
        text.line(now.label, now.colour, now.sentence)
        if not now.alive:
            st.error("Everything shown below is old. The device keeps its gains, and nothing is watching them.")
            st.html("<style>.js-plotly-plot {filter: grayscale(1); opacity: 0.5}</style>")
    _figures(loop, alive=now.alive)
    left, right = st.columns([3, 2], gap="large")
    with left:
        st.markdown("**Trend**")
        if loop.samples:
            _plot(charts.trend(loop.samples, loop.events, loop.units), "trend")
        else:
            st.caption("No telemetry yet.")
    with right:
        _front(loop)
    commands.bar(feed, name, loop)


def _figures(loop: History, *, alive: bool) -> None:
    status = loop.status
    gains = status.gains.model_dump() if status.gains and alive else {}
    figures = {f"{name} in use": f"{gains[name]:.3g}" if gains else "–" for name in ("kp", "ki", "kd")}
    figures["Ms in use"] = f"{status.scores['ms']:.2f}" if alive and status.scores and "ms" in status.scores else "–"
    figures["Possible improvement"] = improvement(loop) if alive else "–"
    figures["Mode"] = status.mode if status.mode and status.mode in ("advise", "approve", "auto") else "–"
    figures["Age of data"] = data_age(loop)
    for column, (label, value) in zip(st.columns(len(figures)), figures.items(), strict=True):
        column.metric(label, value)


def _front(loop: History) -> None:
    if not loop.fronts:
        st.markdown("**Front**")
        st.caption("The front appears once there is a model of the plant.")
        return
    newest = loop.fronts[-1]
    progress = "converged" if newest.converged else "not yet converged"
    summary = f"{len(newest.points)} tunings, {progress}" if newest.points else "no gains meet the limits"
    st.markdown(f"**Front** for model {newest.model.id}: {summary}. Lower is better.")
    _plot(front_chart.front(loop.fronts, loop.status, loop.units), "front")


@st.fragment(run_every=SLOW_REFRESH)
def _model(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    if not loop.fronts:
        st.caption("There is no model yet.")
        return
    plant = loop.fronts[-1].model
    left, middle, right = st.columns([2.4, 1.5, 1.1], gap="large")
    with left:
        fit = "as it was announced" if plant.fit is None else f"{plant.fit:.0f} % fit when accepted"
        st.markdown(f"**Model {plant.id} against the data**: {fit}")
        try:
            _plot(charts.model_against_data(*replayed(model_of(plant), loop.samples), loop.units), "fit")
        except StreamoptError as error:
            st.text(f"No comparison: {error}.")
        num, den = (", ".join(f"{c:.3g}" for c in part) for part in (plant.num, plant.den))
        st.text(f"num [{num}], den [{den}], delay {plant.delay:.3g} s")
    with middle:
        st.markdown("**The fronts' gains**")
        _plot(front_chart.gains(loop.fronts, loop.units), "gains")
    with right:
        st.markdown("**Response shares**")
        if loop.status.shares:
            _plot(charts.shares(loop.status.shares), "shares")
        else:
            st.caption("None to show.")


@st.fragment(run_every=SLOW_REFRESH)
def _record(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    with st.container(key="audit"):
        st.markdown("**Audit trail**, newest first.")
        rows = [
            [f"{datetime.fromtimestamp(a.wall, UTC):%F %T}", _clock(a.t), a.kind, str(a.gains or "–"), a.reason]
            for a in reversed(loop.audit)
        ]
        text.table(["Time (UTC)", "Loop's clock (s)", "What", "Gains", "Why"], rows)
    st.markdown("**Events**, newest first")
    told = [[_clock(event.t), event.text] for event in reversed(loop.events) if event.kind != "response_shares"]
    text.table(["Loop's clock (s)", "Event"], told)


def _clock(t: float | None) -> str:
    return "–" if t is None else f"{t:.10g}"
