"""An operator's commands: the buttons, the confirmation, and the service's answer."""

import time
import uuid
from dataclasses import dataclass, field
from typing import Any

import streamlit as st

from streamopt.errors import RefusalError

from . import comparison, text
from .condition import condition
from .feed import Feed, History
from .messages import Event, Proposal, Tuning

REFRESH, PATIENCE, SHOWN = 1.5, 10.0, 60.0  # seconds; an answer is then overdue, and leaves the page
_REFUSALS = ("command_refused", "message_rejected")
_MODES = {"advise": "only advises", "approve": "sends gains on approval", "auto": "retunes by itself"}


@dataclass(frozen=True)
class Command:
    """`question` is what must be confirmed first, if anything. It would send `tuning` to the loop as it was `seen`."""

    loop: str
    action: str
    fields: dict[str, Any] = field(default_factory=dict)
    question: str = ""
    tuning: Tuning | None = None
    seen: History = field(default_factory=History)

    @property
    def change(self) -> comparison.Tunings:
        return {"before": self.seen.status.gains, "after": self.tuning}


def sending(name: str, loop: History, action: str, tuning: Tuning, model: int) -> Command:
    """A command to apply or approve these very gains, whatever is proposed by the time it is confirmed."""
    fields = {"model": model, **tuning.model_dump(include={"kp", "ki", "kd"})}
    return Command(name, action, fields, "Send these gains to the controller?", tuning, loop)


def obstacle(feed: Feed, loop: History, *, sends_gains: bool = False) -> str | None:
    """Why a command is not worth offering."""
    if not feed.control:
        return "This dashboard is read-only."
    if not condition(loop, connected=feed.connected).alive:
        return "The tuner cannot be reached."
    return "This loop only advises, so no gains are sent." if sends_gains and loop.status.mode == "advise" else None


def button(label: str, command: Command | None, why_not: str | None, **options: Any) -> None:
    """Leaves its command for `attend`, since a dialog cannot stay open within a fragment that refreshes.

    The command is that of the page on which the button was pressed, and not of the refresh that follows.
    """
    keep: dict[str, Any] = {"on_click": st.session_state.__setitem__, "args": ("command", command)}
    if st.button(label, key=f"command-{label}", disabled=bool(why_not), help=why_not, **keep, **options):
        st.rerun()


@st.fragment(run_every=REFRESH)
def bar(feed: Feed, name: str) -> None:
    loop = feed.loops.get(name, History())
    status, proposal = loop.status, loop.status.proposal
    blocked, no_gains = obstacle(feed, loop), obstacle(feed, loop, sends_gains=True)
    with st.container(key="controls", horizontal=True, vertical_alignment="center"):
        approval = sending(name, loop, "approve", proposal, proposal.model) if proposal else None
        button("Approve", approval, no_gains or (None if proposal else "Nothing is proposed."), type="primary")
        if status.held:
            button("Resume", Command(name, "resume", question="Let gains and probes be sent again?"), blocked)
        else:
            button("Hold", Command(name, "hold"), blocked)
        question = "Go back to these gains?" if status.rollback else "No gains to go back to are known. Ask anyway?"
        button("Roll back", Command(name, "rollback", {}, question, status.rollback, loop), no_gains)
        no_probe = None if status.may_probe else "The loop file allows no probe."
        button("Probe", Command(name, "probe", question="Move the set point, to learn the plant?"), blocked or no_probe)
        with st.container(key="answer"):
            if not feed.control:
                st.caption("This dashboard is read-only.")
            elif answer := _answer(name, loop):
                text.line(*answer)
            elif status.mode in _MODES:
                st.caption(f"In {status.mode} mode, the tuner {_MODES[status.mode]}.")


def attend(feed: Feed) -> None:
    """Send the command that a button has left, or ask about it first."""
    if command := st.session_state.pop("command", None):
        if command.question:
            st.dialog("Confirm", width="large" if command.tuning else "small")(_confirm)(feed, command)
        else:
            _send(feed, command, {})


def _confirm(feed: Feed, command: Command) -> None:
    """The decision comes before the predictions, so that its buttons are in view on a phone."""
    if command.tuning is None:
        _decide(feed, command)
        return
    left, right = st.columns([2, 3], gap="medium")
    with left:
        _decide(feed, command)
    with right:
        st.markdown("**Predicted responses**")
        comparison.predictions(command.seen, command.change, "dialog")


def _decide(feed: Feed, command: Command) -> None:
    text.line(command.loop, "blue", command.question)
    if command.tuning:
        comparison.gains(command.seen, command.change)
        for sentence in comparison.costs(command.seen, command.change):
            st.text(sentence)
    for sentence in comparison.shortfall(command.tuning if isinstance(command.tuning, Proposal) else None):
        st.text(sentence)
    signed = {}
    if command.action != "preference":
        signed["name"] = st.text_input("Your name (optional)", st.session_state.get("operator", ""), max_chars=60)
        signed["note"] = st.text_input("Note (optional)", max_chars=200)
    with st.container(horizontal=True):
        if st.button("Confirm", type="primary"):
            st.session_state["operator"] = signed.get("name", st.session_state.get("operator", ""))
            _send(feed, command, {key: words.strip() for key, words in signed.items() if words.strip()})
            st.rerun()
        if st.button("Cancel"):
            st.rerun()


@dataclass
class _Sent:
    """`outcome` is a label, its colour and a sentence. It is kept here, as newer events displace the answer."""

    action: str
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    when: float = field(default_factory=time.monotonic)
    outcome: tuple[str, str, str] | None = None

    def is_answered_by(self, event: Event) -> bool:
        if self.action == "preference":  # which has no id
            return event.kind in ("preference_set", "message_rejected")
        return event.command == self.id


def _send(feed: Feed, command: Command, signed: dict[str, str]) -> None:
    sent = st.session_state[f"sent-{command.loop}"] = _Sent(command.action)
    try:
        if command.action == "preference":
            feed.send(command.loop, "preference", command.fields)
        else:
            feed.send(command.loop, "command", {"action": command.action, "id": sent.id, **command.fields, **signed})
    except RefusalError as error:
        sent.outcome = "not sent", "red", str(error)


def _answer(name: str, loop: History) -> tuple[str, str, str] | None:
    """What came of the last command. One without an answer stays on the page."""
    sent: _Sent | None = st.session_state.get(f"sent-{name}")
    if sent is None:
        return None
    if event := next((event for at, event in loop.news if at >= sent.when and sent.is_answered_by(event)), None):
        sent.outcome = ("refused", "red", event.text) if event.kind in _REFUSALS else ("done", "green", event.text)
    waited = time.monotonic() - sent.when
    if sent.outcome:
        return sent.outcome if waited < SHOWN else None
    if waited < PATIENCE:
        return "not yet acknowledged", "blue", f"Waiting for the tuner to answer {sent.action}."
    cause = "it changed nothing" if sent.action == "preference" else "the tuner is busy"
    return "not acknowledged", "orange", f"No answer to {sent.action}: {cause}, or the broker barred it."
