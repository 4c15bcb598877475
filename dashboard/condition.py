"""What an operator should make of a loop just now."""

import math
import time
from dataclasses import dataclass

from .feed import History
from .text import sentence

SILENCE = 25.0  # seconds without a status; the service sends one at least every 10
START = 60.0  # seconds for which a loop may wait for its first input
COLOURS = ("red", "orange", "violet", "blue", "green")  # the most pressing first
_STATES = {
    "holding": "orange",
    "unhealthy": "orange",
    "starting": "blue",
    "waiting": "blue",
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
    if loop.spoke == -math.inf and not loop.fronts:  # known only by other messages than a status
        return Condition("starting", "blue", "Waiting for the tuner's first status.")
    if status.state in ("offline", "failed"):
        return Condition(status.state, "red", status.reason, alive=False)
    if time.monotonic() - loop.spoke > SILENCE:
        return Condition("silent", "red", "The tuner has stopped reporting.", alive=False)
    if status.state == "waiting" and loop.simulation:
        return Condition("starting", "blue", "The simulated plant is about to start.")
    if status.state == "waiting" and time.monotonic() - loop.began > START:
        return Condition("waiting", "orange", status.reason)
    found = concerns(loop)
    colour = min([_STATES.get(status.state, "red"), *(concern.colour for concern in found)], key=COLOURS.index)
    return Condition(status.state.replace("_", " "), colour, status.reason)


def concerns(loop: History) -> list[Condition]:
    """Whatever is amiss with a loop, with what was measured before what the model says."""
    status = loop.status
    found = [Condition(finding.kind.replace("_", " "), "orange", finding.text) for finding in status.findings]
    if status.trouble and status.state not in ("starting", "waiting"):
        found.append(Condition("telemetry", "orange", sentence(status.trouble)))
    if status.state == "unhealthy" and not found:
        found.append(Condition("unhealthy", "orange", status.reason))
    if status.scores == {}:
        found.insert(0, Condition("unstable", "red", "The gains in use are unstable on the present model."))
    elif status.fault:
        found.append(Condition("gains", "orange", f"The gains in use are {status.fault}."))
    if status.preference and not status.preference.met:
        found.append(Condition("preference", "orange", "No safe gains meet the preference."))
    return found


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
