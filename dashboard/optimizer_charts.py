"""The optimizer's three steps as figures: detecting a change, responding to it, and finding the new front."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from . import clock
from .charts import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, figure
from .messages import Look, Response

HEIGHT = 320
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, "#17a5b0", GREY)
INFINITE = "off the scale"
_LEAST = 1e-7  # shown for no shift at all, which a logarithmic axis lacks


def sentries(looks: Sequence[Look]) -> go.Figure:
    """Each measured shift against its threshold. One that is infinite is drawn at the top."""
    walls = [look.wall or math.nan for look in looks]
    x, margin = np.array(clock.dates(walls)), max(5.0, (walls[-1] - walls[0]) / 20)
    shift, threshold = np.array([(look.shift, look.threshold) for look in looks]).T
    changed, finite = np.array([look.changed for look in looks]), np.isfinite(shift)
    threshold = threshold.clip(min=_LEAST)
    seen = np.concatenate([threshold, shift[finite & (shift > _LEAST)]])
    low, high = seen.min() / 3, seen.max() * 3
    y, said = shift.clip(low, high), np.array([f"{100 * s:.3g} %" if s < math.inf else INFINITE for s in shift])
    dash = {"line": {"color": RED, "dash": "dash", "width": 1.5, "shape": "hvh"}, "hovertemplate": "%{y:.3g} %"}
    ends = clock.dates([walls[0] - margin, walls[-1] + margin])  # so that a single look has a line too
    limit = 100 * np.pad(threshold, 1, "edge")
    traces = [go.Scatter(x=[ends[0], *x, ends[1]], y=limit, name="threshold", mode="lines", **dash)]
    for rows, name, style in (
        (changed & finite, "change", {"color": ORANGE, "size": 10}),
        (changed & ~finite, f"change, {INFINITE}", {"color": ORANGE, "size": 13, "symbol": "triangle-up"}),
        (~changed, "no change", {"color": GREY, "size": 8}),
    ):
        hover = {"text": said[rows], "hoverinfo": "x+text"}
        traces.append(go.Scatter(x=x[rows], y=100 * y[rows], name=name, mode="markers", marker=style, **hover))
    span = np.log10([100 * low / 1.5, 100 * high * 1.5])
    yaxis = {"title": "shift (% of the front's range)", "type": "log", "range": span, "fixedrange": True}
    ticks = {"dtick": math.ceil(np.ptp(span) / 6), "tickformat": "~g"}
    return figure(traces, HEIGHT, xaxis=clock.axis(), yaxis=yaxis | ticks)


def shares(responses: Sequence[Response], names: Sequence[str]) -> go.Figure:
    """A bar for each change, divided among the responses."""
    when = [clock.words(response.wall) for response in responses]
    bars = [
        go.Bar(
            y=[response.shares.get(name, 0.0) for response in responses],
            name=escape(name, quote=False),
            marker={"color": COLOURS[n % len(COLOURS)]},
            hovertemplate="%{y:.0%}",
        )
        for n, name in enumerate(names)
    ]
    ticked = list(range(len(when)))[:: -math.ceil(len(when) / 4)]
    xaxis: dict[str, Any] = {"title": f"each change, by its {clock.axis()['title']}", "tickvals": ticked}
    xaxis |= {"ticktext": [when[i] for i in ticked], "range": [-0.6, max(len(when), 4) - 0.4], "fixedrange": True}
    xaxis["ticklabeloverflow"] = "allow"
    yaxis = {"title": "share of the population", "range": [0, 1], "tickformat": ".0%", "fixedrange": True}
    return figure(bars, HEIGHT, xaxis=xaxis, yaxis=yaxis, barmode="stack", showlegend=False).update_layout(margin_r=24)


def fronts(layers: Sequence[np.ndarray], titles: Sequence[str], stars: Sequence[Any] = ()) -> go.Figure:
    """Rows of x and y, the newest last. `stars` are the recommendations before and after, if there are any."""
    *older, newest = layers
    traces = [
        _dots(rows, "earlier", GREY, 4, opacity=0.5, legendgroup="earlier", showlegend=not n)
        for n, rows in enumerate(older[:-1])
    ]
    traces += [_dots(rows, "before", ORANGE, 6) for rows in older[-1:]]
    traces.append(_dots(newest, "after" if older else "front", BLUE, 7))
    arrows = []
    for point, name, colour in zip(stars[::-1], ("recommended now", "and before"), (BLUE, ORANGE), strict=False):
        traces.append(_dots(np.array([point]), name, colour, 17).update(marker_symbol="star"))
    if len(stars) == 2:
        (ax, ay), (x, y) = stars
        arrow = {"arrowhead": 2, "arrowwidth": 2, "arrowcolor": GREY, "standoff": 9, "startstandoff": 9, "text": ""}
        arrows.append({"x": x, "y": y, "ax": ax, "ay": ay, "axref": "x", "ayref": "y"} | arrow)
    xaxis, yaxis = ({"title": escape(title, quote=False)} for title in titles)
    return figure(traces, HEIGHT, xaxis=xaxis, yaxis=yaxis, annotations=arrows)


def _dots(rows: np.ndarray, name: str, colour: str, size: int, **more: Any) -> go.Scatter:
    x, y = rows.T.tolist()
    style = {"marker": {"color": colour, "size": size}, "hovertemplate": "%{x:.4g}, %{y:.4g}"}
    return go.Scatter(x=x, y=y, name=name, mode="markers", **style, **more)
