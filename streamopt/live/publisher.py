"""Publishing a loop's messages and events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamopt.tuning.controller import Gains

Publish = Callable[[str, dict[str, Any]], None]


@dataclass
class Publisher:
    """`publish(leaf, payload)`, and the loop's clock `t`, which is None before any telemetry."""

    publish: Publish
    t: float | None = None

    def event(self, kind: str, text: str, **details: Any) -> None:
        self.publish("events", {"v": 1, "t": self.t, "kind": kind, "text": text, **details})

    def responded(self, shares: dict[str, float]) -> None:
        if shares:
            parts = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share > 0.005)
            self.event("response_shares", f"Responded with {parts}.", shares=shares)


def describe_gains(gains: Gains) -> str:
    return f"kp {gains.kp:.3g}, ki {gains.ki:.3g}, kd {gains.kd:.3g}"
