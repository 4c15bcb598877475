"""What one service leaves on the broker for the next: a loop's snapshot without its search.

A snapshot's `lineage` names the unbroken line of services that it comes from, and `revision` its place in that line.
"""

import secrets
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from streamopt.live.loopfile import Loop
from streamopt.live.store.database import Message
from streamopt.tuning.controller import Gains
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference

LEAD = 1000  # revisions: more than a service that has been cut off makes before it pauses
UNREADABLE: Message = {"v": 0}

_Gains = tuple[float, float, float, float]


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Pending(_Part):
    v: Literal[1]
    id: int
    kp: float
    ki: float
    kd: float
    tf: float
    reason: str


class _Delivery(_Part):
    mode: str
    in_file: _Gains
    in_use: _Gains
    previous: _Gains | None
    pending: _Pending | None
    sent: int


class _Health(_Part):
    count: float | None
    largest_op: float


class _Guard(_Part):
    courier: _Delivery  # the stored names of these two stay as released
    health: _Health
    held: bool
    doubted: bool
    changed_at: float | None
    on_probation: bool
    rolling_back: bool
    closed_model: int | None
    verdict: tuple[int, str, bool] | None
    trusted: _Gains | None = None
    left: _Gains | None = None


class _Finding(_Part, extra="allow"):
    kind: str
    text: str


class _Region(_Part):
    estimate: Estimate
    extent: tuple[float, float, float, float]
    gains: _Gains | None
    idle: int
    revisited: bool


class _Handover(_Part):
    """It comes off the network and goes into the store, so all of it is checked."""

    v: Literal[1]
    lineage: str
    revision: int
    t: float | None
    seq: int
    estimate: Estimate | None
    announced: Model | None
    model_id: int
    preference: dict[str, Any]
    guard: _Guard
    probes: int
    regions: list[_Region] = []
    findings: list[_Finding] = []


def lineage_of(snapshot: Message | None) -> tuple[str, int]:
    snapshot = snapshot or {}
    return snapshot.get("lineage") or secrets.token_hex(8), snapshot.get("revision", 0)


def handover_of(snapshot: Message) -> Message:
    front = snapshot["search"]["front"]
    return {key: snapshot[key] for key in _Handover.model_fields if key in snapshot} | {
        "seq": front["seq"] if front else 0
    }


def on_hold(handover: Message | None) -> Message:
    """The same with a hold that is yet to be handled. One that cannot be read means a hold as it is."""
    handover = handover or UNREADABLE
    match handover:
        case {"guard": {"held": False} as guard, "revision": int(revision)}:
            return handover | {"guard": guard | {"held": True}, "revision": revision + 1}
    return handover


def inherit(loop: Loop, own: Message | None, handover: Message | None, *, stood_by: bool) -> Message | None:
    """The snapshot to start from, or None if there is nothing later than the service's `own`.

    A service with no past, which never saw the other at work, takes only what safety needs and learns afresh.
    It takes all if models come in messages, since a retained one would pass for news and undo a rollback.
    """
    if handover is None:
        return None
    related = own is not None and own.get("lineage") == handover.get("lineage")
    try:
        theirs = _Handover.model_validate(handover).model_dump(mode="json")
        Preference(**theirs["preference"])
    except (ValidationError, ValueError):
        kept = own or {"v": 1}
        return kept | {"guard": kept.get("guard", {}) | {"held": True}}  # it may have told of a hold
    if own and related and own["revision"] >= theirs["revision"]:
        return None
    guard, delivery, seq = theirs["guard"], theirs["guard"]["courier"], theirs.pop("seq")
    theirs["revision"] += LEAD
    if own is None and not stood_by and not theirs["announced"]:
        if delivery["pending"] and not loop.guard.echo:
            delivery["in_use"] = [delivery["pending"][name] for name in Gains._fields]
        essentials = {
            "held": guard["held"],
            "trusted": guard["trusted"],
            "courier": delivery | {"pending": None, "previous": None},
        }
        return {key: theirs[key] for key in ("v", "lineage", "revision", "probes")} | {"guard": essentials}
    delivery["in_file"] = list(loop.gains)  # or those in this service's loop file would pass for later news
    if own:
        own_guard = own.get("guard", {})
        guard["held"] |= own_guard.get("held", False) and not related
        delivery["sent"] = max(delivery["sent"], own_guard.get("courier", {}).get("sent", 0))
        theirs["probes"] = max(theirs["probes"], own.get("probes", 0))
    # An empty front, so that the first real one goes on counting.
    front = {"seq": seq, "model": {"id": theirs["model_id"]}, "points": []} if theirs["estimate"] else None
    return theirs | {"search": {"front": front}}
