"""Choosing a tuning on the front. It follows the newest front until one is picked, and then keeps still."""

from dataclasses import dataclass, replace

import streamlit as st

from streamopt.errors import StreamoptError

from . import commands, comparison, front_chart, text
from .feed import Feed, History
from .messages import Front, Proposal
from .prediction import design_of
from .speed_slider import speed_slider

REFRESH = 3.0  # seconds


@dataclass(frozen=True)
class _Shown:
    """The loop as it was last drawn, with the Ms of each point. `count` gives each front a slider of its own."""

    name: str
    loop: History
    ms: list[float]
    count: int

    @property
    def front(self) -> Front:
        return self.loop.fronts[-1]

    @property
    def slider(self) -> str:
        return f"speed-{self.count}"

    @property
    def is_picked(self) -> bool:
        start = self.front.recommended or 0
        return bool(st.session_state.get(self.slider, start) != start)


@st.fragment(run_every=REFRESH)
def show(feed: Feed, name: str) -> None:
    latest = feed.loops.get(name, History())
    try:
        shown = st.session_state["shown"] = _followed(st.session_state.get("shown"), name, latest)
    except StreamoptError as error:
        st.text(f"The front cannot be scored: {error}.")
        return
    if shown is None:
        st.caption("Tunings to choose from appear once there is a model, and gains that meet the limits.")
        return
    loop, front = shown.loop, shown.front
    left, right = st.columns([2, 3], gap="medium")
    with left:
        st.markdown("**The best trade-offs.** Lower is better.")
        chart = st.container()
        point = front.points[speed_slider(shown.ms, front.recommended or 0, shown.slider)]
        proposal = loop.status.proposal if loop.status.proposal and loop.status.model == front.model.id else None
        marks = {"proposed": proposal and _place(loop, proposal), "picked": shown.is_picked and point.objectives}
        figure = front_chart.front(loop, {label: at for label, at in marks.items() if at})
        figure.update_xaxes(fixedrange=True).update_yaxes(fixedrange=True)
        chart.plotly_chart(figure, key="front", on_select=_clicked, selection_mode="points", config=text.QUIET)
        outdated = "The model has changed." if latest.status.model not in (front.model.id, None) else None
        with st.container(horizontal=True, vertical_alignment="center"):
            st.container(key="picked", width="content").text(loop.words(point.gains))
            command = commands.sending(name, latest, "apply", point, front.model.id)
            commands.button("Apply", command, commands.obstacle(feed, latest, sends_gains=True) or outdated)
            if shown.is_picked:
                label = "Take the latest front" if outdated else "Back to the recommendation"
                st.button(label, on_click=st.session_state.__delitem__, args=(shown.slider,))
    with right:
        st.markdown(f"**Predicted responses** on model {front.model.id}")
        tunings = {"in use": loop.status.gains, "proposed": proposal}
        if all(loop.words(point.gains) != loop.words(other.gains) for other in tunings.values() if other):
            tunings["picked" if shown.is_picked else "recommended"] = point  # or its lines would hide the other's
        comparison.predictions(loop, tunings, "picker")


def _followed(shown: _Shown | None, name: str, latest: History) -> _Shown | None:
    """What to draw now. A front comes before the status that describes its model, so the last one stays meanwhile."""
    count = st.session_state["fronts-shown"] = st.session_state.get("fronts-shown", 0) + 1
    shown = shown if shown and shown.name == name else None
    front = latest.fronts[-1] if latest.fronts else None
    if front is None or not latest.status.goal or front.model.id != latest.status.model:
        return shown
    if shown and (shown.is_picked or shown.front == front):
        same_model = shown.front.model == front.model
        return replace(shown, loop=replace(latest, fronts=shown.loop.fronts)) if same_model else shown
    if not front.points:
        return None
    ms = design_of(front, latest.status).score([point.gains for point in front.points])["ms"]
    return _Shown(name, latest, ms.tolist(), count)


def _place(loop: History, proposal: Proposal) -> list[float]:
    scores = design_of(loop.fronts[-1], loop.status).score(proposal.gains)
    return [float(scores[name][0]) for name in loop.fronts[-1].objectives]


def _clicked() -> None:
    shown = st.session_state["shown"]
    for point in st.session_state["front"].selection.points:
        if shown and (data := point.get("customdata")):
            index = data["0"] if isinstance(data, dict) else data[0]
            st.session_state[shown.slider] = min(index, len(shown.ms) - 1)
