"""Getting gains to a device, and knowing which it runs."""

import math
from typing import Any

from streamopt.live.intake.types import Sample
from streamopt.live.loopfile import Loop, filtered
from streamopt.live.publisher import Publisher
from streamopt.tuning.controller import Gains

ROUNDING = 0.02  # devices keep few digits
FIRST_WAIT, LONGEST_WAIT = 3, 100  # samples between sendings


def alike(a: tuple[float, ...], b: tuple[float, ...], tolerance: float = ROUNDING) -> bool:
    """Whether kp, ki and kd agree."""
    return all(math.isclose(x, y, rel_tol=tolerance) for x, y in zip(a[:3], b[:3], strict=True))


class Delivery:
    """`in_use` are the device's gains, `previous` those before them, and `pending` a message not yet echoed."""

    def __init__(self, loop: Loop, publisher: Publisher, saved: dict[str, Any]) -> None:
        self._loop, self._publisher = loop, publisher
        # Gains newly written into the loop file are later news than those saved.
        current = self.resumed = saved.get("in_file") == list(loop.gains)
        self.in_use = Gains(*saved["in_use"]) if current else loop.gains
        self.previous = Gains(*saved["previous"]) if saved.get("previous") else None
        self.pending: dict[str, Any] | None = saved["pending"] if current else None
        self._sent: int = saved.get("sent", 0)
        self.wait_afresh()
        if saved.get("mode") != loop.mode:  # what `auto` released, nobody has approved
            self.withdraw()

    def wait_afresh(self) -> None:
        self._wait, self._waited = FIRST_WAIT, 0

    def save(self) -> dict[str, Any]:
        return {
            "mode": self._loop.mode,
            "in_file": list(self._loop.gains),
            "in_use": list(self.in_use),
            "previous": self.previous and list(self.previous),
            "pending": self.pending,
            "sent": self._sent,
        }

    @property
    def pending_gains(self) -> Gains | None:
        return Gains(*[self.pending[name] for name in Gains._fields]) if self.pending else None

    def send(self, gains: Gains, reason: str, kind: str) -> None:
        self._sent += 1
        self.previous = self.in_use
        self.pending = {"v": 1, "id": self._sent, **gains._asdict(), "reason": reason}
        self.wait_afresh()
        self._publisher.publish("gains", self.pending)
        self._publisher.event(kind, f"Sent {self._publisher.words(gains)}: {reason}.", id=self._sent, gains=gains)

    def resend_if_due(self) -> None:
        """Count a sample without the echo, and send again at lengthening intervals."""
        self._waited += 1
        if self.pending and self._waited >= self._wait:
            self._wait, self._waited = min(2 * self._wait, LONGEST_WAIT), 0
            self._publisher.publish("gains", self.pending)

    def withdraw(self) -> None:
        """Stop sending. A device without an echo may well have taken the gains already."""
        if (wanted := self.pending_gains) and not self._loop.guard.echo:
            self.in_use = wanted
        self.pending = None

    def observe(self, sample: Sample) -> bool:
        """Follow the echo, and say whether the gains in use are others than before."""
        if not self.pending and sample.gains == self.in_use[:3]:
            return False
        wanted, echo = self.pending_gains, sample.gains
        if echo and not math.isfinite(filtered(self._loop.controller, *echo).tf):
            return False
        if wanted and echo is None and not self._loop.guard.echo and self._waited >= FIRST_WAIT:
            self.in_use, self.pending = wanted, None
            self._report(
                "gains_confirmed", f"Taking {self._publisher.words(wanted)} to be in use; this device has no echo."
            )
        elif wanted and echo and alike(echo, wanted):
            self.in_use, self.pending = Gains(*echo, wanted.tf), None
            self._report("gains_confirmed", f"The device runs {self._publisher.words(self.in_use)}.")
        elif echo and echo != self.in_use[:3] and not alike(echo, self.in_use):
            # While a message is pending, this may be a device that takes its gains one at a time.
            self.previous = self.previous if wanted else self.in_use
            self.in_use = filtered(self._loop.controller, *echo)
            self._report("gains_changed", f"The device reports other gains: {self._publisher.words(self.in_use)}.")
            self.wait_afresh()
        elif wanted and self.in_use != self.previous and self._wait > 2 * FIRST_WAIT:
            self.pending = None  # sent twice more, it stays at gains of its own, as a device with limits does
            self._report(
                "gains_confirmed", f"The device runs {self._publisher.words(self.in_use)} instead of those sent."
            )
        else:
            return False
        return True

    def _report(self, kind: str, text: str) -> None:
        self._publisher.event(kind, text, gains=self.in_use)
