"""Figures over time, and the shares. Plotly reads markup in its labels, so text from MQTT is escaped."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go

from .messages import Event, Sample, Units
from .text import with_unit

if TYPE_CHECKING:
    from streamopt.tuning.scoring.experiment import Response

# Mid tones, which read on a light page and on a dark one.
BLUE, GREY, ORANGE, GREEN, PURPLE, RED = "#2b7bd6", "#8a9099", "#e8820c", "#1fa060", "#9467bd", "#e0484d"
MARKS = {  # the thin one last, to show where two fall at once
    "gains_sent": ("retune", {"color": GREEN, "width": 2}),
    "rollback": ("rollback", {"color": RED, "width": 2}),
    "gains_changed": ("changed at the device", {"color": GREY, "width": 2, "dash": "dash"}),
    "change_detected": ("plant change", {"color": ORANGE, "width": 1.5, "dash": "dot"}),
}
CLOCK = {"title": "time on the loop's clock (s)", "exponentformat": "none"}
GAP = 5  # usual steps between samples, beyond which the record is broken


def figure(traces: list[Any], height: int, **layout: Any) -> go.Figure:
    legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    margin = {"l": 0, "r": 0, "t": 30, "b": 0}
    usual = {"height": height, "margin": margin, "legend": legend, "uirevision": True, "showlegend": True}
    return go.Figure(traces, usual | layout)


def _title(label: str, unit: str, units: Units) -> str:
    return escape(with_unit(label, unit, units), quote=False)


def _line(x: Any, y: Any, name: str, colour: str, **more: Any) -> go.Scatter:
    return go.Scatter(x=x, y=y, name=name, mode="lines", line={"color": colour, "width": 1.7}, **more)


def trend(samples: Sequence[Sample], events: Sequence[Event], units: Units) -> go.Figure:
    """sp and pv above op, broken at each outage, with a vertical line at each change and each retune."""
    rows = np.array(samples, dtype=float)
    first, last, steps = rows[0, 0], rows[-1, 0], np.diff(rows[:, 0])
    if steps.size:
        rows = np.insert(rows, np.flatnonzero(steps > GAP * np.median(steps)) + 1, np.nan, axis=0)
    t, sp, pv, op = rows.T
    traces = [_line(t, sp, "sp", GREY), _line(t, pv, "pv", BLUE), _line(t, op, "op", PURPLE, yaxis="y2")]
    for kind, (name, line) in MARKS.items():
        if times := [e.t for e in events if e.kind == kind and e.t is not None and first <= e.t <= last]:
            x = [value for when in times for value in (when, when, None)]
            traces.append(go.Scatter(x=x, y=[0, 1, None] * len(times), name=name, yaxis="y3", mode="lines", line=line))
    return figure(
        traces,
        360,
        xaxis=CLOCK | {"anchor": "y2"},
        yaxis={"title": _title("sp and pv", "{pv}", units), "domain": [0.38, 1]},
        yaxis2={"title": _title("op", "{op}", units), "domain": [0, 0.28]},
        yaxis3={"range": [0, 1], "visible": False, "fixedrange": True},
        plot_bgcolor="rgba(0,0,0,0)",  # the marks have a plot of their own, on top of the other two
    )


def responses(by_name: Mapping[str, "Response"], units: Units, *, load: bool) -> go.Figure:
    """pv above op after a set-point or a load step, for the gains in use and those picked."""
    traces = []
    for name, run in by_name.items():
        colour, (pv, op) = GREEN if name == "in use" else RED, (run.load_pv, run.load_op) if load else (run.pv, run.op)
        traces.append(_line(run.t, pv, name, colour, legendgroup=name))
        traces.append(_line(run.t, op, name, colour, legendgroup=name, yaxis="y2", showlegend=False))
    return figure(
        traces,
        340,
        xaxis={"title": "time after the step (s)", "anchor": "y2"},
        yaxis={"title": _title("Δ pv", "{pv}", units), "domain": [0.38, 1]},
        yaxis2={"title": _title("Δ op", "{op}", units), "domain": [0, 0.3]},
    )


def model_against_data(t: np.ndarray, pv: np.ndarray, modelled: np.ndarray, units: Units) -> go.Figure:
    traces = [_line(t, pv, "measured", BLUE), _line(t, modelled, "model, driven by the measured op", ORANGE)]
    return figure(traces, 300, xaxis=CLOCK, yaxis={"title": _title("pv", "{pv}", units)})


def shares(by_response: Mapping[str, float]) -> go.Figure:
    """The part of the population that each response supplies after a change."""
    bars = go.Bar(
        x=[escape(name.upper()) for name in by_response],
        y=list(by_response.values()),
        marker={"color": BLUE},
        texttemplate="%{y:.0%}",
        textposition="outside",
        cliponaxis=False,
        hoverinfo="skip",
    )
    return figure([bars], 300, yaxis={"title": "share", "range": [0, 1], "tickformat": ".0%"}, showlegend=False)
