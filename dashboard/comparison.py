"""Tunings side by side: their gains in the controller's own form, and what the model predicts of each."""

import math
from collections.abc import Mapping
from html import escape

import plotly.graph_objects as go
import streamlit as st

from streamopt.errors import StreamoptError
from streamopt.tuning.design import Design
from streamopt.tuning.robustness import margins

from . import text
from .charts import figure
from .feed import History
from .front_chart import COLOURS
from .messages import Proposal, Tuning, Units
from .prediction import design_of

Tunings = Mapping[str, Tuning | None]  # by their names in `COLOURS`; None is left out
_WATCHED = "ms", "overshoot", "settling_time", "noise_gain"


def gains(loop: History, tunings: Tunings) -> None:
    columns = {name: loop.in_form(tuning.gains) for name, tuning in tunings.items() if tuning}
    if columns:
        _table("Gains", {name: {key: _gain(x) for key, x in terms.items()} for name, terms in columns.items()})


def _gain(value: float) -> str:
    return "none" if value == 1e9 else text.number(value)


def shortfall(proposal: Proposal | None) -> list[str]:
    """The sentence on why a proposal is not the recommendation, if it is not."""
    why = proposal and proposal.short_because
    return [text.sentence(f"They stop short of the recommended gains (★), as {why}")] if why else []


def costs(loop: History, tunings: Tunings) -> list[str]:
    """The sentence on what is predicted to get clearly worse from the first tuning to the second, if anything is."""
    given = [tuning.gains for tuning in tunings.values() if tuning][:2]
    if len(given) < 2 or not _can_predict(loop):
        return []
    try:
        scores = design_of(loop.fronts[-1], loop.status).score(given)
    except StreamoptError:
        return []
    worse = [
        f"{text.objective(name, loop.units)} from {text.number(scores[name][0])} to {text.number(scores[name][1])}"
        for name in _WATCHED
        if 1.2 * scores[name][0] < scores[name][1] < math.inf
    ]
    return [f"The price: {'; '.join(worse)}."] if worse else []


def _can_predict(loop: History) -> bool:
    return bool(loop.fronts and loop.status.goal and loop.fronts[-1].model.id == loop.status.model)


def predictions(loop: History, tunings: Tunings, key: str) -> None:
    given = {name: tuning for name, tuning in tunings.items() if tuning}
    if not (given and _can_predict(loop)):
        st.caption("Nothing can be predicted until there is a front for the present model.")
        return
    try:
        design = design_of(loop.fronts[-1], loop.status)
        chart = _responses(design, given, loop.units)
        figures = {name: _figures(design, tuning, loop.units) for name, tuning in given.items()}
    except StreamoptError as error:
        st.text(f"Nothing can be predicted: {error}.")
        return
    st.plotly_chart(chart, key=f"{key}-responses", config=text.QUIET)
    _table("Predicted", figures)


def _table(corner: str, columns: dict[str, dict[str, str]]) -> None:
    labels = dict.fromkeys(label for column in columns.values() for label in column)
    rows = ([label, *(column.get(label, "–") for column in columns.values())] for label in labels)
    text.table([corner, *columns], rows, kind="figures")


def _responses(design: Design, tunings: dict[str, Tuning], units: Units) -> go.Figure:
    """pv above op, after a set-point step on the left and a load step on the right."""
    traces = []
    for name, tuning in tunings.items():
        run, style = design.response(tuning.gains), {"name": name, "legendgroup": name, "mode": "lines"}
        line = {"color": COLOURS[name], "width": 2}
        for n, y in enumerate((run.pv, run.load_pv, run.op, run.load_op), start=1):
            axes = {"xaxis": "x" if n % 2 else "x2", "yaxis": f"y{n}"}
            traces.append(go.Scatter(x=run.t, y=y, line=line, showlegend=n == 1, **axes, **style))
    pv, op = (escape(text.with_unit(f"Δ {signal}", f"{{{signal}}}", units)) for signal in ("pv", "op"))
    upper, lower, step = [0.4, 1], [0, 0.3], text.number(design.goal.step or 1)
    return figure(
        traces,
        310,
        dragmode=False,  # so that a finger scrolls the page
        xaxis={"title": f"time (s) after<br>a set-point step of {step}", "domain": [0, 0.45], "anchor": "y3"},
        xaxis2={"title": "time (s) after<br>a load step of 1", "domain": [0.56, 1], "anchor": "y4"},
        yaxis={"title": pv, "domain": upper},
        yaxis2={"domain": upper, "anchor": "x2"},
        yaxis3={"title": op, "domain": lower, "anchor": "x"},
        yaxis4={"domain": lower, "anchor": "x2"},
    )


def _figures(design: Design, tuning: Tuning, units: Units) -> dict[str, str]:
    scores, margin = design.score(tuning.gains), margins(design.model, design.controller, tuning.gains)
    names = dict.fromkeys([*design.goal.objectives, *_WATCHED])
    values = {text.objective(name, units): scores[name][0] for name in names}
    values |= {"gain margin (×)": margin.gain, "phase margin (°)": margin.phase}
    endless = "unstable" if scores["ms"][0] == math.inf else "∞"
    return {label: text.number(x) if math.isfinite(x) else endless for label, x in values.items()}
