"""Is this loop well? A verdict, the findings, and what was measured."""

import streamlit as st

from . import charts, clock, live_chart, text
from .condition import concerns, condition, data_age, improvement
from .feed import Feed, History

REFRESH = 2.0  # seconds
RECENT = 1000  # samples drawn


@st.fragment(run_every=REFRESH)
def show(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    now = condition(loop, connected=feed.connected)
    with st.container(key="health"):
        if now.alive:
            _verdict(loop)
            text.tiles(_figures(loop))
        else:
            text.verdict("Not known", "red", now.sentence)
        if loop.status.gains:
            st.text(f"Gains in use: {loop.words(loop.status.gains.gains)}")
    if loop.samples:
        axis = charts.TimeAxis(clock.axis(), lambda t: clock.dates(clock.walls(loop, t)))
        live_chart.show(charts.trend(loop.samples[-RECENT:], loop.events, loop.units, axis), "recent", name)


def _verdict(loop: History) -> None:
    if found := concerns(loop):
        worst = "red" if any(concern.colour == "red" for concern in found) else "orange"
        well = worst != "red" and loop.status.state != "unhealthy"
        text.verdict("It needs a look" if well else "No", worst, *(concern.sentence for concern in found))
    elif loop.status.figures:
        better = ["Better gains are ready: see Advice."] if loop.status.proposal else []
        text.verdict("Yes", "green", "The last check found no oscillation, and no bad valve or sensor.", *better)
    else:
        text.verdict("Too early to say", "blue", "Nothing is wrong so far. The first check needs 150 samples.")


def _figures(loop: History) -> list[tuple[str, str, str]]:
    measured, scores = loop.status.figures or {}, loop.status.scores or {}

    def figure(key: str, unit: str) -> str:
        value = measured.get(key)
        return "–" if value is None else f"{text.number(value)} {unit}"

    saturated = measured.get("saturated_share")
    return [
        ("Control error", figure("error_sd", loop.units.pv), "measured standard deviation"),
        ("Output travel", figure("travel_per_hour", loop.units.op), "measured, per hour"),
        ("Output at a limit", "–" if saturated is None else f"{100 * saturated:.0f} %", "of the time"),
        ("Ms", f"{scores['ms']:.2f}" if "ms" in scores else "–", "on the model; lower is safer"),
        ("Possible improvement", improvement(loop), "on the model"),
        ("Age of data", data_age(loop), "since the last sample"),
    ]
