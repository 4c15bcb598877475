"""An operator's commands: the buttons, the confirmation, and the service's answer."""

import time
from dataclasses import dataclass
from typing import Any

import streamlit as st

from streamopt.errors import RefusalError

from . import text
from .condition import condition
from .feed import Feed, History
from .messages import Tuning

PATIENCE, SHOWN = 10.0, 120.0  # seconds until an answer is overdue, and until it leaves the page
_REFUSALS = ("command_refused", "message_rejected")
_ANSWERS = {"apply": ("gains_sent",), "approve": ("gains_sent", "rollback"), "preference": ("preference_set",)}


@dataclass(frozen=True)
class Command:
    """`question` is what must be confirmed first, if anything."""

    loop: str
    action: str
    fields: dict[str, Any]
    question: str = ""


def naming(loop: str, action: str, tuning: Tuning, model: int, present: Tuning | None) -> Command:
    """A command to apply or approve these very gains, whatever is proposed by the time it is confirmed."""
    fields = {"model": model, **tuning.model_dump(include={"kp", "ki", "kd"})}
    return Command(loop, action, fields, f"Send {tuning} to the plant, in place of {present}?")


def obstacle(feed: Feed, loop: History, *, sends_gains: bool = False) -> str | None:
    """Why a command is not worth offering."""
    if not feed.control:
        return "This dashboard is read-only."
    if not condition(loop, connected=feed.connected).alive:
        return "The tuner cannot be reached."
    return "This loop only advises, so no gains are sent." if sends_gains and loop.status.mode == "advise" else None


def button(label: str, command: Command | None, why_not: str | None, **options: Any) -> None:
    """Leaves its command for `attend`, since a dialog cannot stay open within a fragment that refreshes."""
    key = f"command-{label}"
    keep: dict[str, Any] = {"on_click": st.session_state.__setitem__, "args": ("command", command)}
    if st.button(label, key=key, disabled=bool(why_not), help=why_not, **keep, **options):
        st.rerun()


def bar(feed: Feed, name: str, loop: History) -> None:
    status, proposal = loop.status, loop.status.proposal
    blocked, no_gains = obstacle(feed, loop), obstacle(feed, loop, sends_gains=True)
    with st.container(horizontal=True, vertical_alignment="center"):
        approval = naming(name, "approve", proposal, proposal.model, status.gains) if proposal else None
        button("Approve", approval, no_gains or (None if proposal else "Nothing is proposed."), type="primary")
        if status.held:
            button("Resume", Command(name, "resume", {}, "Let gains and probes be sent again?"), blocked)
        else:
            button("Hold", Command(name, "hold", {}), blocked)
        button("Roll back", Command(name, "rollback", {}, "Send the previous gains, or gentler ones?"), no_gains)
        no_probe = None if status.may_probe else "The loop file allows no probe."
        button("Probe", Command(name, "probe", {}, "Move the set point, to learn the plant?"), blocked or no_probe)
        with st.container(key="answer"):
            if feed.control:
                _answer(name, loop)
            else:
                st.caption("This dashboard is read-only.")


def attend(feed: Feed) -> None:
    """Send the command that a button has left, or ask about it first."""
    if command := st.session_state.pop("command", None):
        if command.question:
            _confirm(feed, command)
        else:
            _send(feed, command)


@st.dialog("Confirm")
def _confirm(feed: Feed, command: Command) -> None:
    text.line(command.loop, "blue", command.question)
    with st.container(horizontal=True):
        if st.button("Confirm", type="primary"):
            _send(feed, command)
            st.rerun()
        if st.button("Cancel"):
            st.rerun()


def _send(feed: Feed, command: Command) -> None:
    when, failure = time.monotonic(), None
    try:
        if command.action == "preference":
            feed.send(command.loop, "preference", command.fields)
        else:
            feed.send(command.loop, "command", {"action": command.action, **command.fields})
    except RefusalError as error:
        failure = str(error)
    st.session_state["sent"] = command, when, failure


def _answer(name: str, loop: History) -> None:
    command, when, failure = st.session_state.get("sent", (None, 0.0, None))
    waited = time.monotonic() - when
    if command is None or command.loop != name or waited > SHOWN:
        return
    kinds = (*_ANSWERS.get(command.action, (command.action,)), _REFUSALS[command.action == "preference"])
    if failure:
        text.line("not sent", "red", failure)
    elif answer := next((event for at, event in loop.news if at >= when and event.kind in kinds), None):
        text.line(*(("refused", "red") if answer.kind in _REFUSALS else ("done", "green")), answer.text)
    elif waited < PATIENCE:
        text.line("sent", "blue", "Waiting for the tuner's answer.")
    else:
        text.line("no answer", "orange", "The tuner is busy, nothing had to change, or the broker barred the command.")
