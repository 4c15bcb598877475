"""What the optimizer is doing: it detects a change, responds to it, and finds the new front."""

import math
from collections.abc import Callable
from html import escape

import numpy as np
import streamlit as st

from streamopt.search.algorithms import label

from . import clock, live_chart, optimizer_charts, text
from .feed import Feed, History
from .messages import Front, Point

REFRESH = 2.0  # seconds
BARS, CHANGES = 30, 4  # the most changes whose shares are drawn, and that are listed
_Axes = tuple[list[str], Callable[[Point], list[float]]]  # their titles, and where a tuning lies
RESPONSES = {
    "stay": "keeps each point where it is",
    "back": "undoes the front's last move",
    "turn": "carries the front on along its curve",
    "each": "repeats each point's own last move",
    "recall": "returns to the front of the most similar past conditions",
    "blend": "mixes the fronts of three similar past conditions",
    "rdi": "replaces some points by random ones",
    "mdi": "mutates some points",
    "lps": "repeats each point's own last move, with noise",
    "fps": "forecasts the front's ends and its middle",
    "pps": "forecasts the front's centre, and carries its shape along",
}


@st.fragment(run_every=REFRESH)
def show(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    with st.container(key="algorithm"):
        text.verdict(_summary(loop), "blue", *_doing(loop))
    for column, step in zip(st.columns(3, gap="large"), (_detect, _respond, _follow), strict=True):
        with column:
            step(loop, name)


def _summary(loop: History) -> str:
    changes = [look for look in loop.looks if look.changed]
    count = max(len(changes), loop.status.changes or 0)
    said = f"{count or 'No'} change{'s' * (count > 1)} detected"
    if not changes:
        return said if count else f"{said} so far"
    return f"{said}{', the last' * (count > 1)} at {clock.words(changes[-1].wall)}"


def _doing(loop: History) -> list[str]:
    said = [f"The algorithm is {label(loop.status.algorithm)}."] if loop.status.algorithm else []
    if loop.fronts and loop.fronts[-1].points and loop.status.state != "offline":
        front = loop.fronts[-1]
        doing = "has found the best tunings for model {}, and rests until the plant changes"
        said.append(
            f"It {doing if front.converged else 'is searching for tunings for model {}'}.".format(front.model.id)
        )
    return [" ".join(said)] if said else []


def _detect(loop: History, name: str) -> None:
    st.markdown("**Detect**: sentries look for a change")
    when = "in every generation" if loop.is_problem else "on each new model"
    st.caption(f"A few points are scored again {when}. A shift above the threshold is a change.")
    if not (looks := loop.looks):
        st.text("No shift measured yet.")
        return
    live_chart.show(optimizer_charts.sentries(looks), "sentries", name)
    rows = [[clock.words(look.wall), _percent(look.shift), _percent(look.threshold)] for look in looks if look.changed]
    if rows:
        with st.container(key="detected"):
            text.table(["Change at", "Shift", "Threshold"], rows[::-1][:CHANGES])
            if any(look.shift == math.inf for look in looks):
                st.caption("Off the scale: a point crossed a limit, or gained or lost a finite value.")


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g} %" if math.isfinite(share) else optimizer_charts.INFINITE


def _respond(loop: History, name: str) -> None:
    st.markdown("**Respond**: responses restart the search")
    st.caption("Each guesses where the front has gone. The better it does, the larger its share.")
    if not (responses := loop.responses[-BARS:]):
        changed = any(look.changed for look in loop.looks)
        st.text("This algorithm has no shares to show." if changed else "Nothing to respond to yet.")
        return
    newest, colours = responses[-1].shares, optimizer_charts.COLOURS
    names = list(dict.fromkeys(key for response in reversed(responses) for key in response.shares))
    live_chart.show(optimizer_charts.shares(responses, names), "shares", name)
    rows = [
        [
            text.Html(f'<span style="color: {colours[n % len(colours)]}">■</span> <b>{escape(key)}</b>'),
            f"{100 * newest.get(key, 0.0):.0f} %",
            RESPONSES.get(key, ""),
        ]
        for n, key in enumerate(names)
    ]
    with st.container(key="responses"):
        text.table(["Response", "Last", "What it does"], rows)
        if len(names) > 1 and all(response.shares.get(names[0]) == 1 for response in responses):
            st.caption("The others join in once they have past changes to learn from.")


def _follow(loop: History, name: str) -> None:
    st.markdown("**Follow**: the front moves")
    (_problem_fronts if loop.is_problem else _tuning_fronts)(loop, name)


def _problem_fronts(loop: History, name: str) -> None:
    st.caption("Each point is one of the best trade-offs between the objectives. Lower is better on both axes.")
    fronts = loop.problem_fronts
    if not fronts or not fronts[-1]:
        st.text("There is no front yet.")
        return
    count, pair = len(fronts[-1][0]), [0, 1]
    if count > 2:
        pairs = [(x, y) for x in range(count) for y in range(x + 1, count)]
        pair = list(st.selectbox("Objectives", pairs, format_func=lambda p: f"{p[0] + 1} and {p[1] + 1}"))
    titles = [f"objective {i + 1}" for i in pair]
    layers = [np.array([row for row in rows if len(row) == count]).reshape(-1, count) for rows in fronts]
    if count < 2:
        layers = [np.column_stack([np.full(len(rows), n + 1 - len(layers)), rows]) for n, rows in enumerate(layers)]
        titles = ["changes from now", "objective"]
    live_chart.show(optimizer_charts.fronts([rows[:, pair] for rows in layers], titles), "moved", f"{name}/{pair}")


def _tuning_fronts(loop: History, name: str) -> None:
    st.caption("Each point is one of the best tunings, from gentle to fast. They move when the plant does.")
    if not loop.fronts or not loop.fronts[-1].points:
        st.text("No gains meet the limits." if loop.fronts else "The front appears once there is a model.")
        return
    *older, newest = loop.fronts
    chart = st.container()
    usual = "Gains" if "error" in newest.objectives else "Objectives"  # a relative error is alike for every plant
    axes = st.segmented_control(
        "Axes", ["Gains", "Objectives"], default=usual, required=True, label_visibility="collapsed"
    )
    while axes == "Gains" and older and older[-1].resembles(newest):  # a refit of the same plant
        older.pop()
    shown = [*older, newest]
    titles, place = (_in_gains if axes == "Gains" else _in_objectives)(loop, newest)
    layers = [np.array([place(point) for point in front.points]) for front in shown]
    stars = [place(front.recommendation) for front in shown[-2:] if front.recommendation]
    with chart:
        live_chart.show(optimizer_charts.fronts(layers, titles, stars), "moved", f"{name}/{axes}")
    rows = [_recommended(loop, front, when) for front, when in zip(shown[::-1], ("After", "Before"), strict=False)]
    with st.container(key="recommended"):
        text.table(["Front", "Recommended"], rows[::-1] if older else [_recommended(loop, newest, "Now")])


def _in_objectives(loop: History, front: Front) -> _Axes:
    return [text.objective(name, loop.units) for name in front.objectives[:2]], lambda point: point.objectives[:2]


def _in_gains(loop: History, front: Front) -> _Axes:
    """The first two terms in the controller's form, or without integral action, the first and an objective."""
    keys = list(loop.in_form(front.points[0].gains))[:2]
    has_integral = any(point.ki for point in front.points)

    def place(point: Point) -> list[float]:
        numbers = loop.in_form(point.gains)
        x, y = (numbers.get(key, math.nan) for key in keys)
        return [x, (y if point.ki else math.nan) if has_integral else point.objectives[-1]]

    return keys if has_integral else [keys[0], text.objective(front.objectives[-1], loop.units)], place


def _recommended(loop: History, front: Front, when: str) -> list[str]:
    return [f"{when}, model {front.model.id}", loop.words(front.recommendation.gains) if front.recommendation else "–"]
