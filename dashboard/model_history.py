"""How a loop's model has changed, in words and as a chart."""

import math
from collections.abc import Sequence
from html import escape
from itertools import zip_longest

import plotly.graph_objects as go

from streamopt.tuning.model_text import duration, figure

from . import charts, clock
from .messages import ModelRecord, Units

NOTABLE = 0.1  # a smaller relative change is what refitting one plant gives


def change(old: ModelRecord, new: ModelRecord) -> str:
    """Such as "gain 1.7 to 2.3, dead time 5 to 10 s"."""
    if _integrates(old) != _integrates(new):
        return f"now {new.text}"
    parts = []
    if _differ(old.gain, new.gain):
        parts.append(f"{'ramp rate' if _integrates(new) else 'gain'} {figure(old.gain)} to {figure(new.gain)}")
    for n, (before, after) in enumerate(zip_longest(old.lags, new.lags, fillvalue=0.0)):
        if _differ(before, after):
            parts.append(f"{_lag(n)} {_times(before, after)}")
    if _differ(old.delay, new.delay):
        parts.append(f"dead time {_times(old.delay, new.delay)}")
    return ", ".join(parts) or f"gain, lags and dead time within {100 * NOTABLE:.0f} %"


def chart(models: Sequence[ModelRecord], now: float, units: Units) -> go.Figure:
    """Gain, lags and dead time, one above the other. Each model holds until the next, and the last until `now`."""
    x = clock.dates([*(model.wall or math.nan for model in models), max(now, models[-1].wall or 0.0)])
    held = [*models, models[-1]]

    def steps(y: list[float], name: str, colour: str, yaxis: str, dash: str = "solid") -> go.Scatter:
        line, marker = {"color": colour, "shape": "hv", "dash": dash}, {"size": [7] * len(models) + [0], "opacity": 1}
        hover = {"hovertemplate": "%{y:.3g}"}
        return go.Scatter(x=x, y=y, name=name, yaxis=yaxis, mode="lines+markers", line=line, marker=marker, **hover)

    lags = list(zip_longest(*(model.lags for model in held), fillvalue=0.0))[:2]
    traces = [steps([model.gain for model in held], "gain", charts.BLUE, "y")]
    traces += [steps(list(y), _lag(n), charts.PURPLE, "y2", "dot" if n else "solid") for n, y in enumerate(lags)]
    traces.append(steps([model.delay for model in held], "dead time", charts.ORANGE, "y3"))
    ratio = escape(f"{units.pv or 'pv'} per {units.op or 'op'}{'·s' * _integrates(models[-1])}", quote=False)
    common = {"rangemode": "tozero", "fixedrange": True, "nticks": 4}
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


def _integrates(model: ModelRecord) -> bool:
    return model.plant.den[-1] == 0


def _differ(a: float, b: float) -> bool:
    return not math.isclose(a, b, rel_tol=NOTABLE)


def _lag(n: int) -> str:
    return ("lag", "second lag")[n] if n < 2 else f"lag no. {n + 1}"


def _times(before: float, after: float) -> str:
    first, last = duration(before), duration(after)
    return f"{first.removesuffix(' ' + last.split()[-1])} to {last}"
