"""Loop: one loop's state and controls, above a section for each of an operator's four questions."""

import streamlit as st

from . import advice_view, commands, health_view, history_view, optimizer_view, simulation_panel, text
from .condition import condition
from .feed import Feed, History

REFRESH = 1.5  # seconds
_SECTIONS = {  # by their names in the address
    "health": ("Health", "Is this loop well?", health_view.show),
    "advice": ("Advice", "What should I do?", advice_view.show),
    "history": ("History", "What changed, and when?", history_view.show),
    "optimizer": ("Optimizer", "What is the optimizer doing?", optimizer_view.show),
}


def show(feed: Feed) -> None:
    loops, wanted = feed.loops, st.query_params.get("name")
    if not loops or (wanted is not None and wanted not in loops):
        _wait(feed, wanted)
        return
    top = st.container(horizontal=True, vertical_alignment="center")
    names = sorted(loops)
    name = top.selectbox("Loop", names, key=_restored("name", names), label_visibility="collapsed", width=260)
    _remember("name", name)
    commands.attend(feed)
    with top:
        _state(feed, name, loops[name].is_problem)
    if loops[name].is_problem:
        optimizer_view.show(feed, name)
        return
    commands.bar(feed, name)
    simulation_panel.show(feed, name)
    st.segmented_control(
        "Section",
        _SECTIONS,
        format_func=lambda key: _SECTIONS[key][0],
        key=_restored("section", list(_SECTIONS)),
        required=True,
        label_visibility="collapsed",
        width="stretch",
    )
    section = st.session_state["loop-section"]
    _remember("section", section)
    _, question, answer = _SECTIONS[section]
    with st.container(key=f"section-{section}"):
        st.subheader(question, anchor=False)
        answer(feed, name)


def _restored(field: str, options: list[str]) -> str:
    """The key of a widget that starts as the address says, or else as it was left for another page."""
    key = f"loop-{field}"
    known = (st.session_state.get(key), st.query_params.get(field), st.session_state.get(f"last-{field}"))
    st.session_state[key] = next((value for value in known if value in options), options[0])
    return key


def _remember(field: str, value: str) -> None:
    st.query_params[field] = st.session_state[f"last-{field}"] = value


@st.fragment(run_every=REFRESH)
def _wait(feed: Feed, wanted: str | None) -> None:
    if wanted in feed.loops or (feed.loops and wanted is None):
        st.rerun()
    if not feed.connected:
        st.error("No connection to the broker.")
    st.text(f"Waiting for {'a loop' if wanted is None else repr(wanted)} to appear on {feed.broker}.")


@st.fragment(run_every=REFRESH)
def _state(feed: Feed, name: str, was_problem: bool) -> None:
    loop = feed.loops.get(name, History())
    if loop.is_problem != was_problem:
        st.rerun()
    now = condition(loop, connected=feed.connected)
    with st.container(key="state"):
        text.line(now.label, now.colour, now.sentence)
        if not now.alive:
            unwatched = "" if loop.is_problem else " The device keeps its gains, and nothing is watching them."
            st.error(f"Everything shown below is old.{unwatched}")
            st.html("<style>.js-plotly-plot {filter: grayscale(1); opacity: 0.5}</style>")
