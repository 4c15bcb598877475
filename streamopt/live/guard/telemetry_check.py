"""Whether a loop's telemetry can be acted on, and how finely its sensor reads."""

import math
from collections import deque
from typing import Any

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.tuning.controller import Controller

SETTLING_IN = 20  # good samples after a start, before anything is judged
RECOVERY = 3  # good samples after a fault
STUCK = 20  # identical readings
STALE = "the telemetry is stale"
NO_TELEMETRY = "too little telemetry has arrived yet"


def plain_trouble(sample: Sample) -> str | None:
    """The reason to hold that one sample gives by itself."""
    if math.isnan(sample.pv):
        return "the sensor gives no reading"
    return "the controller is in manual" if sample.manual else None


class TelemetryCheck:
    """`trouble` is the reason to hold, in words, or None.

    `count` is the least change of pv that means anything: the sensor's step or its noise, whichever is larger.
    """

    def __init__(self, controller: Controller, saved: dict[str, Any]) -> None:
        self.trouble: str | None = NO_TELEMETRY
        self.count: float | None = saved.get("count")
        self._largest_op: float = saved.get("largest_op", 0.0)
        self._output = controller.output
        self._recent: deque[float] = deque(maxlen=200)
        self._seen, self._to_recover = 0, SETTLING_IN
        self._step = math.inf
        self._pv_since = self._op_since = Sample(0, math.nan, math.nan, math.nan)
        self._repeats = 0

    def save(self) -> dict[str, Any]:
        return {"count": self.count, "largest_op": self._largest_op}

    @property
    def span(self) -> float:
        """The output's range, or else the largest output seen."""
        return self._output[1] - self._output[0] if self._output else self._largest_op

    def fail(self, trouble: str) -> None:
        self.trouble, self._to_recover = trouble, max(self._to_recover, RECOVERY)

    def add(self, sample: Sample, kp: float) -> None:
        if not math.isnan(sample.pv):
            self._measure(sample)
        if trouble := plain_trouble(sample):
            self.fail(trouble)
        elif self._repeats >= STUCK and abs(sample.op - self._pv_since.op) > 0.1 * self.span:
            self.fail("pv stands still while op moves, so the sensor or the actuator seems stuck")
        elif self._ignores_error(sample, kp):
            self.fail("op does not respond to the error, so the controller seems to be in manual")
        elif self._to_recover:
            self._to_recover -= 1
            self.trouble = self.trouble if self._to_recover else None

    def _measure(self, sample: Sample) -> None:
        self._largest_op = max(self._largest_op, abs(sample.op))
        if sample.op != self._op_since.op:
            self._op_since = sample
        self._repeats += 1
        if sample.pv != self._pv_since.pv:
            self._step = min(self._step, abs(sample.pv - self._pv_since.pv))
            self._pv_since, self._repeats = sample, 0
        self._recent.append(sample.pv)
        self._seen += 1
        if self._seen == SETTLING_IN or self._seen % 100 == 0:
            noise = 1.48 * float(np.median(abs(np.diff(self._recent, 2)))) / math.sqrt(6)
            # Until pv has moved, its last decimal stands in for the sensor's step.
            last_decimal = next((10.0**-k for k in range(6) if round(sample.pv, k) == sample.pv), 1e-6)
            self.count = max(noise, self._step) if self._step < math.inf else self.count or last_decimal

    def _ignores_error(self, sample: Sample, kp: float) -> bool:
        low, high = self._output or (-math.inf, math.inf)
        since = self._op_since
        demanded = abs(kp * (sample.sp - sample.pv - since.sp + since.pv))
        return low < sample.op < high and demanded > 0.05 * self.span > 0
