"""How a loop's model has changed, as a chart."""

import math
from collections.abc import Sequence
from html import escape
from itertools import zip_longest

import plotly.graph_objects as go

from . import charts, clock
from .messages import ModelRecord, Units


def chart(models: Sequence[ModelRecord], now: float, units: Units) -> go.Figure:
    """Gain, lags and dead time, one above the other. Each model holds until the next, and the last until `now`."""
    x = clock.dates([*(model.wall or math.nan for model in models), max(now, models[-1].wall or 0.0)])
    held = [*models, models[-1]]

    def steps(y: list[float], name: str, colour: str, yaxis: str, dash: str = "solid") -> go.Scatter:
        line, marker = (
            {"color": colour, "shape": "hv", "dash": dash},
            {"size": [7] * len(models) + [0], "opacity": 1, "line": {"width": 0}},
        )
        hover = {"hovertemplate": "%{y:.3g}", "cliponaxis": False}
        return go.Scatter(x=x, y=y, name=name, yaxis=yaxis, mode="lines+markers", line=line, marker=marker, **hover)

    lags = list(zip_longest(*(model.lags for model in held), fillvalue=math.nan))[:2]
    traces = [steps([model.gain for model in held], "gain", charts.BLUE, "y")]
    traces += [
        steps(list(y), "second lag" if n else "lag", charts.PURPLE, "y2", "dot" if n else "solid")
        for n, y in enumerate(lags)
    ]
    traces.append(steps([model.delay for model in held], "dead time", charts.ORANGE, "y3"))
    ratio = escape(f"{units.pv or 'pv'} per {units.op or 'op'}{'·s' * (not models[-1].plant.den[-1])}", quote=False)
    common = {"rangemode": "tozero", "nticks": 4}
    return charts.figure(
        traces,
        340,
        xaxis=clock.axis() | {"anchor": "y3"},
        yaxis=common | {"title": f"gain<br>({ratio})", "domain": [0.72, 1]},
        yaxis2=common | {"title": "lags<br>(s)", "domain": [0.36, 0.64]},
        yaxis3=common | {"title": "dead time<br>(s)", "domain": [0, 0.28]},
        hovermode="x",
        showlegend=False,
    )
