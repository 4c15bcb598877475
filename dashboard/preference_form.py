"""Setting and clearing a loop's preference."""

from typing import Any

import streamlit as st

from streamopt.tuning.goal import OBJECTIVES

from . import commands, text
from .feed import Feed, History
from .messages import Wish


def show(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    wish = loop.status.preference or Wish()
    st.caption("The search and its recommendation keep to this part of the front. In auto mode the gains follow.")
    shape = st.radio("Shape", ["Upper limits", "Around a point"], horizontal=True, label_visibility="collapsed")
    own = loop.fronts[-1].objectives if loop.fronts else ["error", "ms"]
    usual = [key for key in dict.fromkeys([*own, "ms", "overshoot", "settling_time"]) if key in OBJECTIVES]
    names = st.multiselect("Objectives", list(OBJECTIVES), usual, text.label, key=f"objectives-{name}")
    with st.container(horizontal=True):
        message = _limits(name, loop, names, wish) if shape == "Upper limits" else _sphere(name, loop, names, wish)
    _actions(feed, name, message)


def _numbers(key: str, loop: History, names: list[str], given: dict[str, float]) -> dict[str, float]:
    """The fields that are filled in. Each starts as `given`, and then keeps what was typed."""
    values = {}
    for name in names:
        field = f"{key}-{name}"
        st.session_state.setdefault(field, max(given[name], 0.0) if name in given else None)
        label = text.verbatim(text.objective(name, loop.units))
        values[name] = st.number_input(label, 0.0, 1e30, None, 0.1, "%g", key=field, placeholder="any", width=220)
    return {name: value for name, value in values.items() if value is not None}


def _limits(name: str, loop: History, names: list[str], wish: Wish) -> dict[str, Any]:
    limits = _numbers(f"limit-{name}", loop, names, wish.limits)
    return {"limits": limits} if limits else {}


def _sphere(name: str, loop: History, names: list[str], wish: Wish) -> dict[str, Any]:
    start = wish.centre
    if not start and loop.fronts and (point := loop.fronts[-1].recommendation):
        start = {key: float(f"{x:.3g}") for key, x in zip(loop.fronts[-1].objectives, point.objectives, strict=True)}
    centre = _numbers(f"centre-{name}", loop, names, start)
    radius = st.number_input("radius (% of each value)", 0.1, 1000.0, 10.0, 1.0, "%g", width=220)
    return {"centre": centre, "radius": radius / 100} if centre else {}


@st.fragment(run_every=2.0)
def _actions(feed: Feed, name: str, message: dict[str, Any]) -> None:
    loop = feed.loops.get(name, History())
    blocked, wish = commands.obstacle(feed, loop), loop.status.preference
    setting = commands.Command(name, "preference", message, f"Prefer {describe(Wish(**message))}?")
    clearing = commands.Command(name, "preference", {}, "Go back to the loop file's preference, if it has one?")
    with st.container(horizontal=True, vertical_alignment="center"):
        commands.button("Set preference", setting, blocked or (None if message else "Fill in a value."), type="primary")
        commands.button("Clear preference", clearing, blocked or (None if wish else "There is none."))
        st.text(f"Now: {describe(wish or Wish())}.")


def describe(wish: Wish) -> str:
    parts = [f"{text.label(name)} at most {limit:g}" for name, limit in wish.limits.items()]
    parts += [f"{text.label(name)} {value:g} ± {wish.reach(name):.2g}" for name, value in wish.centre.items()]
    return ", ".join(parts) or "no preference"
