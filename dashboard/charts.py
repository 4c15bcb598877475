"""Figures over time. Plotly reads markup in its labels, so text from MQTT is escaped."""

from collections.abc import Callable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go

from .messages import Event, Sample, Units
from .text import with_unit

# Mid tones, which read on a light page and on a dark one.
BLUE, GREY, ORANGE, GREEN, PURPLE, RED = "#2b7bd6", "#8a9099", "#e8820c", "#1fa060", "#9467bd", "#e0484d"
MARKS = {  # the thin one last, to show where two fall at once
    "gains_sent": ("retune", {"color": GREEN, "width": 2}),
    "rollback": ("rollback", {"color": RED, "width": 2}),
    "gains_changed": ("changed at the device", {"color": GREY, "width": 2, "dash": "dash"}),
    "change_detected": ("change detected", {"color": ORANGE, "width": 1.5, "dash": "dot"}),
}
GAP = 5  # usual steps between samples, beyond which the record is broken


class TimeAxis(NamedTuple):
    """An axis's layout, and where it puts times on the loop's clock."""

    layout: dict[str, Any]
    place: Callable[[Any], Any]


SECONDS = TimeAxis({"title": "time (s)", "exponentformat": "none"}, list)


def figure(traces: list[Any], height: int, **layout: Any) -> go.Figure:
    legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "tracegroupgap": 0}
    margin = {"l": 0, "r": 0, "t": 30, "b": 0}
    usual = {"height": height, "margin": margin, "legend": legend, "uirevision": True, "showlegend": True}
    return go.Figure(traces, usual | layout)


def _title(label: str, unit: str, units: Units) -> str:
    return escape(with_unit(label, unit, units), quote=False)


def _line(x: Any, y: Any, name: str, colour: str, **more: Any) -> go.Scatter:
    return go.Scatter(x=x, y=y, name=name, mode="lines", line={"color": colour, "width": 1.7}, **more)


def trend(samples: Sequence[Sample], events: Sequence[Event], units: Units, axis: TimeAxis = SECONDS) -> go.Figure:
    """sp and pv above op, broken at each outage, with a vertical line at each change and each retune."""
    rows = np.array(samples, dtype=float)
    first, last, steps = rows[0, 0], rows[-1, 0], np.diff(rows[:, 0])
    if steps.size:
        rows = np.insert(rows, np.flatnonzero(steps > GAP * np.median(steps)) + 1, np.nan, axis=0)
    t, (sp, pv, op) = axis.place(rows[:, 0]), rows.T[1:]
    traces = [_line(t, sp, "sp", GREY), _line(t, pv, "pv", BLUE), _line(t, op, "op", PURPLE, yaxis="y2")]
    marks = []
    for kind, (name, line) in MARKS.items():
        times = [e.t for e in events if e.kind == kind and e.t is not None and first <= e.t <= last]
        style = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": line, "name": name, "legendgroup": name}
        marks += [
            style | {"x0": x, "x1": x, "opacity": 1, "showlegend": not n} for n, x in enumerate(axis.place(times))
        ]
    return figure(
        traces,
        360,
        xaxis=axis.layout | {"anchor": "y2"},
        yaxis={"title": _title("sp and pv", "{pv}", units), "domain": [0.38, 1]},
        yaxis2={"title": _title("op", "{op}", units), "domain": [0, 0.28]},
        shapes=marks,
        hovermode="x",
    )


def model_against_data(
    t: np.ndarray, pv: np.ndarray, modelled: np.ndarray, units: Units, axis: TimeAxis = SECONDS
) -> go.Figure:
    x = axis.place(t)
    traces = [_line(x, pv, "measured", BLUE), _line(x, modelled, "model, driven by the measured op", ORANGE)]
    return figure(traces, 300, xaxis=axis.layout, yaxis={"title": _title("pv", "{pv}", units)})
