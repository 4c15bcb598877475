"""What should I do? The next step, the gains that it concerns, and the front to choose others from."""

import streamlit as st

from . import comparison, picker, preference_form, text
from .condition import condition
from .feed import Feed, History

REFRESH = 2.0  # seconds


def show(feed: Feed, name: str) -> None:
    _advice(feed, name)
    picker.show(feed, name)
    with st.expander("Set a preference"):
        preference_form.show(feed, name)


def next_step(loop: History, *, connected: bool) -> tuple[str, str, str]:
    """What to do, its colour, and why."""
    status, now = loop.status, condition(loop, connected=connected)
    if not now.alive:
        return "Restore the tuner" if connected else "Restore the broker", "red", now.sentence
    if status.held:
        return "Resume when you are ready", "orange", "No gains or probes are sent while the loop is held."
    if status.proposal and status.state == "proposing":
        if status.mode == "auto":  # only the service knows whether these wait for a person or for their time
            return "New gains are ready", "violet", status.reason
        step = "Enter the proposed gains at the controller" if status.mode == "advise" else "Approve the proposed gains"
        return step, "violet", text.sentence(status.proposal.reason)
    if status.state in ("unhealthy", "holding"):
        return "Mend the fault first", "orange", status.reason
    if status.state == "no_gains":
        return "Check the limits and the model", "red", status.reason
    if status.fault:
        return "Choose other gains", "orange", f"The gains in use are {status.fault}."
    if status.state == "learning":
        return "Let it learn the plant", "blue", status.reason
    return ("Nothing", "green", now.sentence) if status.state == "tuned" else ("Wait", "blue", now.sentence)


@st.fragment(run_every=REFRESH)
def _advice(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    status, front = loop.status, loop.fronts[-1] if loop.fronts else None
    best = front.recommendation if front and front.model.id == status.model else None
    left, right = st.container(key="advice").columns([2, 3], gap="medium")
    with left:
        text.verdict(*next_step(loop, connected=feed.connected), *comparison.shortfall(status.proposal))
    with right:
        comparison.gains(loop, {"in use": status.gains, "proposed": status.proposal, "recommended": best})
