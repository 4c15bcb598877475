"""Picking a tuning from a still copy of the front, since clicks are lost on a chart whose data change."""

import math
from dataclasses import replace

import streamlit as st

from streamopt.errors import StreamoptError
from streamopt.tuning.design import Design
from streamopt.tuning.robustness import margins

from . import charts, commands, front_chart, text
from .feed import Feed, History
from .messages import Point, Tuning, Units
from .prediction import design_of

QUIET = {"displayModeBar": False}


def forget() -> None:
    st.session_state.pop("still", None)


def show(feed: Feed, name: str) -> None:
    if "still" not in st.session_state:
        loop = feed.loops[name]
        if not (loop.fronts and loop.fronts[-1].points and loop.status.goal):
            st.caption("There is no settled front to pick from just now.")
            st.button("Take the latest front")
            return
        st.session_state["still"] = loop
        st.session_state["point"] = (loop.fronts[-1].recommended or 0) + 1
    still: History = st.session_state["still"]
    if _retuned(still, latest := feed.loops[name]):
        st.session_state["still"] = still = replace(still, status=latest.status)
    front = still.fronts[-1]
    point = front.points[st.session_state.setdefault("point", 1) - 1]
    left, right = st.columns([2, 3], gap="large")
    with left:
        st.markdown(f"**Click a point** of this still copy of the front for model {front.model.id}")
        chart = front_chart.front([front], still.status, still.units, point)
        st.plotly_chart(chart, key="picker", on_select=_clicked, selection_mode="points", config=QUIET)
        if len(front.points) > 1:
            st.slider("Or step along it", 1, len(front.points), key="point")
        _actions(feed, name, point, front.model.id)
    with right:
        tunings = {"in use": still.status.gains, "picked": point} if still.status.gains else {"picked": point}
        try:
            _compare(design_of(front, still.status), tunings, still.units)
        except StreamoptError as error:
            st.text(f"Nothing can be predicted: {error}.")


def _retuned(still: History, latest: History) -> bool:
    """Whether other gains are in use than when the copy was taken, on the same model."""
    return latest.status.model == still.status.model and latest.status.gains != still.status.gains


def _clicked() -> None:
    for point in st.session_state["picker"].selection.points:
        if index := point.get("customdata"):
            st.session_state["point"] = (index["0"] if isinstance(index, dict) else index[0]) + 1


@st.fragment(run_every=2.0)
def _actions(feed: Feed, name: str, point: Point, model: int) -> None:
    loop = feed.loops.get(name, History())
    if _retuned(st.session_state.get("still", loop), loop):
        st.rerun()
    outdated = "The model has changed: take the latest front." if loop.status.model not in (model, None) else None
    why_not = commands.obstacle(feed, loop, sends_gains=True) or outdated
    with st.container(horizontal=True):
        command = commands.naming(name, "apply", point, model, loop.status.gains)
        commands.button("Apply", command, why_not, type="primary")
        if st.button("Take the latest front", on_click=forget):
            st.rerun()
    st.caption(why_not or "The tuner checks the gains against its limits again before it sends them.")


def _compare(design: Design, tunings: dict[str, Tuning], units: Units) -> None:
    runs = {name: design.response(tuning.gains) for name, tuning in tunings.items()}
    titles = f"**Predicted set-point step** of {design.goal.step or 1:g}", "**Predicted load step** of 1 in op"
    for column, title, load in zip(st.columns(2), titles, (False, True), strict=True):
        column.markdown(title)
        column.plotly_chart(charts.responses(runs, units, load=load), key=f"response-{load}", config=QUIET)
    figures = [_figures(design, tuning, units) for tuning in tunings.values()]
    with st.container(key="comparison"):
        text.table(["", *tunings], ([label, *(column[label] for column in figures)] for label in figures[0]))


def _figures(design: Design, tuning: Tuning, units: Units) -> dict[str, str]:
    scores, margin = design.score(tuning.gains), margins(design.model, design.controller, tuning.gains)
    names = dict.fromkeys([*design.goal.objectives, "ms", "overshoot", "settling_time", "noise_gain"])
    values = {text.objective(name, units): scores[name][0] for name in names}
    values |= {"gain margin (×)": margin.gain, "phase margin (°)": margin.phase}
    endless = "unstable" if scores["ms"][0] == math.inf else "∞"
    return {"gains": str(tuning)} | {label: f"{x:.3g}" if math.isfinite(x) else endless for label, x in values.items()}
