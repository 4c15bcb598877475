"""Fronts: a plane for two objectives, with colour for a third, and parallel coordinates beyond."""

from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from .charts import BLUE, GREEN, ORANGE, PURPLE, RED, figure
from .feed import History
from .messages import Front, Wish
from .text import objective

HEIGHT = 340
COLOURS = {"in use": GREEN, "recommended": ORANGE, "proposed": PURPLE, "picked": RED, "before": GREEN, "after": PURPLE}
_SHAPES = {
    "recommended": {"size": 17, "symbol": "star"},
    "in use": {"size": 15, "symbol": "diamond-open", "line": {"width": 3}},
    "proposed": {"size": 20, "symbol": "square-open", "line": {"width": 3}},
    "picked": {"size": 18, "symbol": "circle-open", "line": {"width": 3}},
}
_MARKS = {name: shape | {"color": COLOURS[name]} for name, shape in _SHAPES.items()}
_FRONT = {"name": "front", "marker": {"color": BLUE, "size": 8}}
_REGION = {"mode": "lines", "line": {"color": PURPLE, "width": 1.5, "dash": "dash"}, "hoverinfo": "skip"}


def front(loop: History, more: dict[str, list[float]]) -> go.Figure:
    """The newest front, with `more` marks by their objectives. Each of its points has its index as `customdata`."""
    newest, status, scores = loop.fronts[-1], loop.status, loop.status.scores or {}
    marks = {"recommended": newest.recommendation.objectives} if newest.recommendation else {}
    if status.model == newest.model.id and scores.keys() >= set(newest.objectives):
        marks["in use"] = [scores[name] for name in newest.objectives]
    marks |= {name: at for name, at in more.items() if np.isfinite(at).all()}
    titles = [escape(objective(name, loop.units), quote=False) for name in newest.objectives]
    return (_parallel if len(titles) > 3 else _plane)(loop, marks, status.preference or Wish(), titles)


def _values(one: Front) -> np.ndarray:
    return np.array([point.objectives for point in one.points]).reshape(-1, len(one.objectives))


def _pickable(loop: History, repeat: int = 1) -> dict[str, Any]:
    texts = [escape(loop.words(point.gains)) for point in loop.fronts[-1].points]
    return {
        "customdata": [[i] for i in range(len(texts)) for _ in range(repeat)],
        "text": [text for text in texts for _ in range(repeat)],
        "hoverinfo": "text",
        "unselected": {"marker": {"opacity": 1}},
    }


def _plane(loop: History, marks: dict[str, list[float]], wish: Wish, titles: list[str]) -> go.Figure:
    newest = loop.fronts[-1]
    x, y = _values(newest).T[:2].tolist()
    traces = [go.Scatter(x=x, y=y, mode="markers", **_FRONT, **_pickable(loop))]
    if len(titles) == 3:
        bar = {"title": {"text": titles[2], "side": "right"}, "thickness": 12}
        scale = [[0, "#35c4c4"], [0.5, BLUE], [1, "#c244b8"]]
        traces[-1].update(marker={"color": _values(newest)[:, 2], "colorscale": scale, "colorbar": bar})
    traces += [
        go.Scatter(x=[at[0]], y=[at[1]], name=name, mode="markers", marker=_MARKS[name], hoverinfo="skip")
        for name, at in marks.items()
    ]
    seen = np.vstack([_values(newest), *marks.values()])
    if len(seen) and (outlines := _outlines(wish, newest.objectives[:2], seen)):
        fill = {"fill": "toself", "fillcolor": "rgba(148,103,189,0.13)", "name": "preference", "legendgroup": "wish"}
        traces[:0] = [go.Scatter(x=x, y=y, showlegend=not i, **fill, **_REGION) for i, (x, y) in enumerate(outlines)]
    return figure(traces, HEIGHT, xaxis={"title": titles[0]}, yaxis={"title": titles[1]})


def _outlines(wish: Wish, names: list[str], seen: np.ndarray) -> list[tuple[Any, Any]]:
    """The preference's shadow on two objectives. Its open sides end a little beyond what else is drawn."""

    def box(spans: dict[str, tuple[float, float]]) -> tuple[Any, Any]:
        (left, right), (low, high) = (spans.get(name, whole[name]) for name in names)
        return [left, right, right, left, left], [low, low, high, high, low]

    whole = {name: (0.97 * seen[:, i].min(), 1.03 * seen[:, i].max()) for i, name in enumerate(names)}
    limits = {name: (min(whole[name][0], 0.97 * top), top) for name, top in wish.limits.items() if name in names}
    bands = {name: (c - wish.reach(name), c + wish.reach(name)) for name, c in wish.centre.items() if name in names}
    outlines = [box(limits)] if limits else []
    if len(bands) == 2:
        (x, y), turn = names, np.linspace(0, 2 * np.pi, 61)
        outlines.append((wish.centre[x] + wish.reach(x) * np.cos(turn), wish.centre[y] + wish.reach(y) * np.sin(turn)))
    elif bands:
        outlines.append(box(bands))
    return outlines


def _parallel(loop: History, marks: dict[str, list[float]], wish: Wish, titles: list[str]) -> go.Figure:
    """Drawn as lines, since Plotly's own parallel coordinates can be neither clicked nor layered."""
    newest = loop.fronts[-1]
    names, count = newest.objectives, len(titles)
    seen = np.vstack([_values(newest), *marks.values()])
    low, high = (seen.min(axis=0), seen.max(axis=0)) if len(seen) else (np.zeros(count), np.ones(count))
    span = np.where(high > low, high - low, 1.0)

    def lines(values: np.ndarray, **style: Any) -> go.Scatter:
        y = [height for row in ((values - low) / span).tolist() for height in (*row, None)]
        return go.Scatter(x=[*range(count), None] * len(values), y=y, mode="lines+markers", **style)

    traces = [lines(_values(newest), line={"width": 0.7}, **_FRONT)]
    traces[-1].update(_pickable(loop, count + 1), marker={"size": 5}, opacity=0.7)
    traces += [lines(np.array([at]), name=name, marker=_MARKS[name], hoverinfo="skip") for name, at in marks.items()]
    spans = [(name, -np.inf, top) for name, top in wish.limits.items()]
    spans += [(name, c - wish.reach(name), c + wish.reach(name)) for name, c in wish.centre.items()]
    for n, (i, ends) in enumerate((names.index(name), ends) for name, *ends in spans if name in names):
        y = ((np.array(ends) - low[i]) / span[i]).clip(-0.04, 1.04)
        band = _REGION | {"line": {"color": PURPLE, "width": 18}, "opacity": 0.45}
        traces.append(go.Scatter(x=[i, i], y=y, name="preference", showlegend=not n, **band))
    scales = [
        {"x": i, "y": y, "text": f"{value:.3g}", "showarrow": False}
        for i in range(count)
        for y, value in ((-0.09, low[i]), (1.09, low[i] + span[i]))
    ]
    labels = [title.replace(" (", "<br>(") for title in titles]
    xaxis = {"tickvals": list(range(count)), "ticktext": labels, "showgrid": True, "zeroline": False}
    return figure(traces, HEIGHT, xaxis=xaxis, yaxis={"visible": False, "range": [-0.15, 1.15]}, annotations=scales)
