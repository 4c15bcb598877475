"""What an operator should make of a loop just now."""

import time
from dataclasses import dataclass

from .feed import History

SILENCE = 25.0  # seconds without a status; the service sends one at least every 10
COLOURS = ("red", "orange", "violet", "blue", "green")  # the most pressing first
_STATES = {
    "holding": "orange",
    "unhealthy": "orange",
    "waiting": "orange",
    "proposing": "violet",
    "learning": "blue",
    "searching": "blue",
    "confirming": "blue",
    "watching": "green",
    "tuned": "green",
    "converged": "green",
    "resting": "orange",
}


@dataclass(frozen=True)
class Condition:
    """`alive` is false when nothing that is known of the loop can be taken as current."""

    label: str
    colour: str
    sentence: str
    alive: bool = True


def condition(loop: History, *, connected: bool) -> Condition:
    status = loop.status
    if not connected:
        return Condition("unknown", "red", "There is no connection to the broker.", alive=False)
    if status.state in ("offline", "failed"):
        return Condition(status.state, "red", status.reason, alive=False)
    if time.monotonic() - loop.spoke > SILENCE:
        return Condition("silent", "red", "The tuner has stopped reporting.", alive=False)
    label, colour, sentence = status.state.replace("_", " "), _STATES.get(status.state, "red"), status.reason
    if status.trouble and status.trouble not in sentence:
        sentence += f" But {status.trouble}."
    if status.fault and status.fault not in sentence:
        sentence += f" The gains in use are {status.fault}."
    sentence += "".join(f" {finding.text}" for finding in status.findings if finding.text not in sentence)
    if status.scores == {}:
        colour = "red"
    elif status.findings or status.trouble or status.fault or (status.preference and not status.preference.met):
        colour = min(colour, "orange", key=COLOURS.index)
    return Condition(label, colour, sentence)


def data_age(loop: History) -> str:
    if loop.heard is None:
        return "–"
    age = max(time.monotonic() - loop.heard, 0.0)
    size, unit = next(
        pair for pair in ((86400, "d"), (3600, "h"), (60, "min"), (1, "s")) if age >= 2 * pair[0] or pair[0] == 1
    )
    return f"{age / size:.0f} {unit}"


def improvement(loop: History) -> str:
    share = loop.status.improvement
    return "unstable" if loop.status.scores == {} else "–" if share is None else f"{100 * share:.0f} %"
