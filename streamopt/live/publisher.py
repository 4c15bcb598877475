"""Publishing a loop's messages and events."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from streamopt.tuning.controller import Gains
from streamopt.tuning.forms import Convention
from streamopt.tuning.model_text import figure

Publish = Callable[[str, dict[str, Any]], None]

SEARCH_EVENTS = ("model_accepted", "change_detected", "no_change", "response_shares")
SEARCH_KEPT = 90  # of those, in `history`
PARALLEL = Convention()


class Publisher:
    """`publish(leaf, payload)`, and the loop's clock `t`, which is None before any telemetry.

    `words(gains)` writes gains in the controller's form. Each event gets the fields in `answering`, which name the
    command in hand.
    """

    def __init__(self, publish: Publish, t: float | None = None, form: Convention = PARALLEL) -> None:
        self.publish, self.t, self._form = publish, t, form
        self.words = lru_cache(4)(form.words)  # a state's reason is worded anew for each sample
        self.answering: dict[str, Any] = {}

    def event(self, kind: str, text: str, *, gains: Gains | None = None, **details: Any) -> None:
        if gains:
            details |= {"gains": gains._asdict(), "in_form": self._form.written(gains)}
        self.publish("events", {"v": 1, "t": self.t, "kind": kind, "text": text, **details, **self.answering})

    def looked(self, shift: float, threshold: float, *, changed: bool, what: str = "change") -> None:
        """Report what the sentries measured. JSON has no infinity, so such a shift is null."""
        measured = float(f"{shift:.4g}") if math.isfinite(shift) else None
        moved = (
            "some crossed a limit, or lost a finite value"
            if measured is None
            else f"they shifted by {figure(100 * shift)} %"
        )
        text = f"The sentries noticed {'a' if changed else 'no'} {what}: {moved}"
        text += "." if measured is None else f", against a threshold of {figure(100 * threshold)} %."
        kind = "change_detected" if changed else "no_change"
        self.event(kind, text, shift=measured, threshold=float(f"{threshold:.4g}"))

    def responded(self, shares: dict[str, float]) -> None:
        if shares:
            parts = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share > 0.005)
            self.event("response_shares", f"Responded with {parts}.", shares=shares)


def search_row(event: dict[str, Any]) -> dict[str, Any]:
    """One of SEARCH_EVENTS as `history` keeps it: the numbers without the text."""
    return {key: event[key] for key in ("t", "wall", "kind", "model", "shift", "threshold", "shares") if key in event}
