"""The charts of the report and of the dashboard's tuning page."""

from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from streamopt.tuning.advice.result import Advice
from streamopt.tuning.advice.textbook import RULES
from streamopt.tuning.controller import Gains

_MOST_POINTS = 3000
_ERROR_TICKS = [step * 10.0**power for power in range(-2, 4) for step in (1, 1.5, 2, 3, 5, 7)]
_BLUE, _ORANGE, _GREY = "#2a7fd4", "#e8710a", "#8a8f98"
_COLOURS = {"recommended": _BLUE, "chosen": _BLUE, "present": _ORANGE}
_COLOURS |= zip(RULES, ("#1a9e77", "#9467bd", "#b09a1a", "#d6456b", "#a0705a"), strict=True)


def log_figure(
    t: np.ndarray,
    op: np.ndarray,
    pv: np.ndarray,
    predicted: np.ndarray | None = None,
    units: tuple[str, str] = ("", ""),
) -> go.Figure:
    rows = slice(None, None, len(t) // _MOST_POINTS + 1)
    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.7, 0.3], vertical_spacing=0.05)
    figure.add_scatter(x=t[rows], y=pv[rows], name="measured pv", mode="lines", line={"color": _GREY, "width": 4})
    if predicted is not None:
        figure.add_scatter(x=t[rows], y=predicted[rows], name="model", mode="lines", line_color=_BLUE)
    line = {"color": _ORANGE, "shape": "hv"}
    figure.add_scatter(x=t[rows], y=op[rows], name="op", mode="lines", line=line, row=2, col=1)
    pv_unit, op_unit = (f" ({escape(unit)})" * bool(unit) for unit in units)
    figure.update_layout(yaxis_title=f"pv{pv_unit}", yaxis2_title=f"op{op_unit}", xaxis2_title="time (s)")
    return _styled(figure)


def health_figure(t: np.ndarray, op: np.ndarray, pv: np.ndarray, sp: np.ndarray | None) -> go.Figure:
    """The trend, and beside it pv against op, in which a sticking valve draws a loop with corners."""
    rows = slice(None, None, len(t) // _MOST_POINTS + 1)
    cells = [[{}, {"rowspan": 2}], [{}, None]]
    figure = make_subplots(2, 2, specs=cells, shared_xaxes=True, column_widths=[0.65, 0.35], vertical_spacing=0.05)
    for name, y, colour, row in ("pv", pv, _BLUE, 1), ("sp", sp, _GREY, 1), ("op", op, _ORANGE, 2):
        if y is not None and np.isfinite(y).any():
            line = {"color": colour, "width": 1.5}
            figure.add_scatter(x=t[rows], y=y[rows], name=name, mode="lines", line=line, row=row, col=1)
    figure.add_scatter(
        x=op[rows], y=pv[rows], mode="lines", line={"color": _BLUE, "width": 0.7}, showlegend=False, row=1, col=2
    )
    figure.update_layout(yaxis_title="pv", yaxis3_title="op", xaxis3_title="time (s)")
    return _styled(figure.update_layout(xaxis2_title="op", yaxis2_title="pv"))


def front_figure(advice: Advice) -> go.Figure:
    points = advice.front["points"]
    error, ms = np.array([point["objectives"] for point in points]).T
    text = [advice.convention.words(Gains(*(point[name] for name in Gains._fields)), 4) for point in points]
    figure = go.Figure(go.Scatter(x=ms, y=error, text=text, name="front", mode="markers", marker_color=_GREY))
    for name, row in advice.comparison.items():
        if row.gains and row.scores["ms"] < 10:
            marker = {"color": _COLOURS[name], "size": 13, "symbol": "diamond" if name in RULES else "circle"}
            figure.add_scatter(x=[row.scores["ms"]], y=[row.scores["error"]], name=name, mode="markers", marker=marker)
    figure.add_vline(advice.design.limits["ms"], line={"dash": "dot", "color": _GREY}, annotation_text="limit")
    figure.update_layout(xaxis_title="Ms (lower is more robust)", yaxis_title="error (relative to a rule)")
    return _styled(figure.update_yaxes(type="log", tickvals=_ERROR_TICKS, tickformat=".3~f"))


def response_figure(advice: Advice) -> go.Figure:
    """Set-point and load steps. The rules are hidden until their legend entry is clicked."""
    titles = "Set-point step", "Unit load"
    figure = make_subplots(2, 2, shared_xaxes=True, column_titles=titles, vertical_spacing=0.06)
    start, rest = advice.start or 0.0, advice.design.goal.operating_point
    for name, row in advice.comparison.items():
        if not (row.design and row.gains):
            continue
        run = row.design.response(row.gains)
        rows = slice(None, None, len(run.t) // _MOST_POINTS + 1)
        style: dict[str, Any] = {"name": name, "legendgroup": name, "mode": "lines", "line_color": _COLOURS[name]}
        style["visible"] = "legendonly" if name in RULES else True
        for k, y in enumerate((start + run.pv, run.load_pv, (rest or 0.0) + run.op, run.load_op)):
            figure.add_scatter(x=run.t[rows], y=y[rows], showlegend=k == 0, row=k // 2 + 1, col=k % 2 + 1, **style)
    figure.update_xaxes(title="time (s)", row=2).update_layout(
        yaxis_title="change in pv" if advice.start is None else "pv",
        yaxis2={"title": "change in pv", "side": "right"},
        yaxis3_title="change in op" if rest is None else "op",
        yaxis4={"title": "change in op", "side": "right"},
    )
    return _styled(figure)


def spread_figure(advice: Advice) -> go.Figure:
    """The recommendation's set-point step on the model, and on each other one that the log cannot rule out."""
    figure, design = go.Figure(), advice.design
    for k, model in reversed(list(enumerate((design.model, *design.variants)))):
        run = replace(design, model=model, variants=()).response(advice.gains)
        rows, name = slice(None, None, len(run.t) // _MOST_POINTS + 1), "other plausible models" if k else "model"
        style = {"name": name, "legendgroup": name, "showlegend": k < 2, "line_color": _GREY if k else _BLUE}
        figure.add_scatter(x=run.t[rows], y=(advice.start or 0.0) + run.pv[rows], mode="lines", **style)
    return _styled(figure.update_layout(xaxis_title="time (s)", yaxis_title="pv after a set-point step"))


def figures(advice: Advice) -> dict[str, go.Figure]:
    """Every chart, by heading."""
    fit = {}
    if advice.data and advice.fit:
        fit["Model against the data"] = log_figure(*advice.data, advice.fit.predicted, advice.units)
    charts = fit | {"Error against robustness": front_figure(advice), "Predicted responses": response_figure(advice)}
    return charts | ({"What the log leaves open": spread_figure(advice)} if advice.design.variants else {})


def _styled(figure: go.Figure) -> go.Figure:
    legend = {"orientation": "h", "y": 1.08, "yanchor": "bottom"}  # beside the chart, it would take half a phone
    return figure.update_layout(height=460, margin={"l": 60, "r": 10, "t": 30, "b": 50}, legend=legend)
