"""Small set-point offsets, for a loop whose set point never moves."""

from streamopt.errors import RefusalError
from streamopt.live.loopfile.tables import ProbeTable
from streamopt.live.publisher import Publisher

LEVELS = (1, -1, 1, -1)


class Probe:
    """Asks the device for one level at a time, each with its own expiry, so that none outlives a dead service."""

    def __init__(self, settings: ProbeTable | None, publisher: Publisher, sent: int) -> None:
        self._settings, self._publisher = settings, publisher
        self.sent = sent
        self._levels: list[int] = []
        self._until: float | None = None
        self._informed_at: float | None = None

    @property
    def running(self) -> bool:
        return self._until is not None

    def informed(self) -> None:
        """Note that the data have just said something of the plant, so that no probe is due for a while."""
        self._informed_at = self._publisher.t

    def start(self, obstacle: str | None) -> None:
        if self._settings is None:
            raise RefusalError("the loop file does not allow it; add a [probe] table with amplitude and hold")
        if obstacle or self.running:
            raise RefusalError(obstacle or "a probe is running")
        self._levels, self._until = list(LEVELS), self._publisher.t
        total = len(LEVELS) * self._settings.hold
        self._publisher.event("probe", f"Probing: set point ±{self._settings.amplitude:g} for {total:g} s.")

    def tick(self, obstacle: str | None) -> None:
        t, settings = self._publisher.t, self._settings
        if settings is None or t is None:
            return
        if self._informed_at is None or self.running:
            self._informed_at = t
        if not (self.running or obstacle) and settings.every and t - self._informed_at >= settings.every:
            self.start(None)
        if self._until is None or (t < self._until and not obstacle):
            return
        if self._levels and not obstacle:
            self._until = t + settings.hold
            # A little longer than it is held, so that the next level arrives before this one expires.
            self._send(self._levels.pop(0) * settings.amplitude, 1.25 * settings.hold)
        else:
            self._until = None
            self._send(0.0, 0.0)
            self._publisher.event(
                "probe", f"The probe was stopped: {obstacle}." if obstacle else "The probe has ended."
            )

    def _send(self, offset: float, duration: float) -> None:
        self.sent += 1
        self._publisher.publish("probe", {"v": 1, "id": self.sent, "offset": offset, "duration": duration})
