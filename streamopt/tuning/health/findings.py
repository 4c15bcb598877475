"""What the checks report."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One thing wrong with a loop. `text` gives the evidence and what to do; `severity`, from 0 to 1, ranks it.

    `details` are in seconds and the log's own units. An `oscillation` has `period`, `amplitude` and `cause`
    ("tuning", "valve", "load" or "unknown"); `stiction` has `band`; `rate_limit` has `rate`; `quantisation` has
    `step`; `frozen` has `start` and `duration`; `noise` has `noise`; `saturation` has `share` and `limit`; `manual`
    has `share`.
    """

    kind: str
    text: str
    details: dict[str, Any] = field(default_factory=dict)
    severity: float = 0.5

    def as_message(self) -> dict[str, Any]:
        return {"kind": self.kind, "text": self.text, **self.details}


@dataclass(frozen=True)
class Health:
    """`findings` come worst first. A figure is None where the data do not give it. `severity` is 0 for a sound loop."""

    findings: tuple[Finding, ...] = ()
    figures: dict[str, float | None] = field(default_factory=dict)
    severity: float = 0.0

    def as_message(self) -> dict[str, Any]:
        return {"findings": [finding.as_message() for finding in self.findings], "figures": dict(self.figures)}


def short(value: float) -> float:
    """`value` to three figures, which is all that an estimate is good for."""
    return float(f"{value:.3g}")
