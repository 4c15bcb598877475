"""Fleet: every loop on a line, those that need attention first."""

from collections import Counter

import streamlit as st

from streamopt.errors import RefusalError

from . import text
from .condition import COLOURS, Condition, concerns, condition, data_age, improvement
from .feed import Feed, History

REFRESH = 2.0  # seconds
_GROUPS = {
    "red": "down or unsafe",
    "orange": "to look at",
    "violet": "with a proposal",
    "blue": "starting or learning",
    "green": "well",
}


def show(feed: Feed) -> None:
    title, search = st.columns([3, 1], vertical_alignment="center")
    title.header("Fleet", anchor=False)
    _live(
        feed, search.text_input("Filter", placeholder="Filter by name, state or finding", label_visibility="collapsed")
    )


def ranked(feed: Feed) -> list[tuple[str, History, Condition]]:
    """The most urgent first. Possible improvement counts in steps of 10 %, so that rows do not jump about."""

    def need(row: tuple[str, History, Condition]) -> tuple[int, bool, int, float, str]:
        name, loop, now = row
        gain = round(loop.status.improvement or 0, 1)
        return COLOURS.index(now.colour), loop.status.state != "unhealthy", -len(concerns(loop)), -gain, name

    return sorted(
        ((name, loop, condition(loop, connected=feed.connected)) for name, loop in feed.loops.items()), key=need
    )


@st.fragment(run_every=REFRESH)
def _live(feed: Feed, wanted: str) -> None:
    if not feed.connected:
        st.error("No connection to the broker. Anything shown below is old.")
    if not (rows := ranked(feed)):
        text.line("waiting", "blue", f"No loop has reported on {feed.broker} yet. Start one with: streamopt run")
        return
    counts = Counter(now.colour for *_, now in rows)
    st.html(" ".join(text.badge(f"{counts[c]} {words}", c) for c, words in _GROUPS.items() if counts[c]))
    if simulated := [name for name, loop, _ in rows if loop.simulation]:
        st.text(f"Simulated: {', '.join(simulated)}. Open a loop to follow it, and to change its plant.")
    cells = (_cells(*row) for row in rows)
    words = ((row, f"{name} {now.label} {row[2]} {row[3]}") for row, (name, _, now) in zip(cells, rows, strict=True))
    heads = ["Loop", "State", "Findings", "Mode", "Age of data", "Possible improvement", "What it is doing"]
    text.table(heads, (row for row, said in words if wanted.casefold() in said.casefold()), kind="fleet")
    if feed.control and (gone := sorted(name for name, loop, _ in rows if loop.status.state == "offline")):
        _clearing(feed, gone)


def _cells(name: str, loop: History, now: Condition) -> list[str]:
    findings = ", ".join(concern.label for concern in concerns(loop)) if now.alive else ""
    state, saving = text.badge(now.label, now.colour), improvement(loop) if now.alive else "–"
    return [text.link(name), state, findings, loop.status.mode or "–", data_age(loop), saving, now.sentence]


def _clearing(feed: Feed, gone: list[str]) -> None:
    with st.expander("Clear a removed loop"):
        st.caption("The broker forgets the loop. Its state folder stays, and it is listed again if its tuner starts.")
        with st.container(horizontal=True, vertical_alignment="bottom"):
            name = st.selectbox("Offline loop", gone, None, key="gone", width=260)
            if st.button("Clear", disabled=name is None) and name:
                try:
                    feed.clear(name)
                except RefusalError as error:
                    text.line("not cleared", "red", str(error))
