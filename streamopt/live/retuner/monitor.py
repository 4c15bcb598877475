"""A live loop's health: the checks of `tuning.health`, run now and then on its latest samples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.live.publisher import Publisher
from streamopt.live.retuner.ring import Ring
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.health import Finding, Health, diagnose
from streamopt.tuning.health.controller import MeasuredController, measure_controller
from streamopt.tuning.identify import faults

WINDOW, EVERY, FEWEST = 2000, 500, 150  # samples: checked at once, between checks, and needed for one
JITTER = 0.05  # the share of op's range by which noise, or one count of the sensor, may move it
THINNED = 8  # a second window holds every so many samples, for swings too slow for the first
UNWELL = ("stiction", "controller_mismatch", "frozen", "rate_limit", "oscillation")  # the most pressing first
KINDS = (*UNWELL, "saturation", "quantisation", "noise", "manual")
_SLOW = ("oscillation", "stiction")

Message = dict[str, Any]
Checked = tuple[list[Health], MeasuredController | None]


class Monitor:
    """Takes samples in constant time and memory, and leaves the checks to a job.

    `findings` holds the message of each present finding by its kind, and `figures` those of the last check.
    `measured` is the controller as the telemetry last showed it, if it `has_measured` that.
    """

    def __init__(self, controller: Controller, publisher: Publisher, saved: list[Message]) -> None:
        self._controller, self._publisher = controller, publisher
        self.findings: dict[str, Message] = {finding["kind"]: finding for finding in saved}
        self.figures: dict[str, float | None] = {}
        self.measured = _as_measured(self.findings.get("controller_mismatch"), controller)
        self.has_measured = "controller_mismatch" in self.findings
        self.suspects_valve, self._since_stiction = "stiction" in self.findings, 0
        self.restart()

    def restart(self) -> None:
        """Forget the samples so far, which tell of other gains or come before a gap."""
        self._recent, self._thinned = Ring(WINDOW, 5), Ring(WINDOW, 5)  # of t, op, pv, sp and manual
        self._slow: dict[str, Message] = {}
        self._checked = 0

    def add(self, sample: Sample) -> None:
        if sample.gap:
            self.restart()
        row = sample.t, sample.op, sample.pv, sample.sp, sample.manual
        if self._recent.count % THINNED == 0:
            self._thinned.add(row)
        self._recent.add(row)
        self._since_stiction += 1

    def job(self, gains: Gains, *, early: bool = False) -> Callable[[], Checked] | None:
        """The checks, if they are due or wanted `early`. Hand their result to `take` before the next sample."""
        count = self._recent.count
        if count < FEWEST or count - self._checked < (FEWEST // 5 if early else min(EVERY, max(FEWEST, count // 3))):
            return None
        slow = count // WINDOW > max(1, self._checked // WINDOW)
        self._checked = count
        windows = [self._recent.rows(), *[self._thinned.rows()] * slow]
        return partial(_check, windows, gains, self._controller, self.measured)

    def take(self, checked: Checked) -> None:
        healths, measured = checked
        if measured:
            self.has_measured = True
            self.measured = self.measured if _alike(measured, self.measured, self._controller) else measured
            mismatch = self.measured.finding
            self.report("controller_mismatch", mismatch.as_message() if mismatch else None)
        recent, *slow = ({finding.kind: finding.as_message() for finding in each.findings} for each in healths)
        if slow:  # without a swing, what thinning leaves of a few steps can pass for a sticking valve
            self._slow = {kind: slow[0][kind] for kind in _SLOW if kind in slow[0] and "oscillation" in slow[0]}
        rows, self.figures = self._recent.rows(), healths[0].figures
        low, high = self._controller.output or (0.0, 100.0)
        found = {
            kind: finding for kind, finding in (self._slow | recent).items() if _goes_on(finding, rows, high - low)
        }
        suspected, self.suspects_valve = self.suspects_valve, "stiction" in found or "stiction" in self.findings
        if "stiction" in found and not suspected:  # one check alone is sometimes fooled by loads
            found = {kind: x for kind, x in found.items() if kind != "stiction" and x.get("cause") != "valve"}
        elif "stiction" in found:
            self._since_stiction = 0
        elif "stiction" in self.findings and self._since_stiction < 2 * WINDOW:  # a valve rests without being mended
            found["stiction"] = self.findings["stiction"]
        for kind in {**self.findings, **found}:
            if kind != "controller_mismatch":
                self.report(kind, found.get(kind))

    def report(self, kind: str, finding: Message | None) -> None:
        """Begin, update or end a finding. Only its beginning and its end are events."""
        before = self.findings.get(kind)
        if finding:
            self.findings[kind] = finding
        elif before:
            del self.findings[kind]
        if finding and not before:
            self._publisher.event(**finding)
        elif before and not finding:
            self._publisher.event("finding_ended", f"The finding of {kind.replace('_', ' ')} has ended.", finding=kind)

    @property
    def veto(self) -> str | None:
        """Why no gains should be proposed, if there is a reason."""
        if self.suspects_valve:
            return "no gains cure a sticking valve"
        return None if self.measured.is_certain else "op does not follow the declared controller"

    @property
    def worst(self) -> Message | None:
        """The most pressing of the findings that mean that the loop is not well."""
        return next((self.findings[kind] for kind in UNWELL if kind in self.findings), None)


def _check(windows: list[np.ndarray], gains: Gains, controller: Controller, known: MeasuredController) -> Checked:
    healths = [diagnose(*rows.T[:4], manual=rows[:, 4] > 0, output=controller.output) for rows in windows]
    t, op, pv, sp, _ = windows[0][np.flatnonzero(windows[0][:, 4]).max(initial=-1) + 1 :].T
    return healths, measure_controller(t, op, pv, sp, gains, controller, known)


def _as_measured(finding: Message | None, controller: Controller) -> MeasuredController:
    """The controller that a stored finding tells of."""
    if finding is None:
        return MeasuredController(lag=controller.averaging_lag)
    details: Message = {key: finding[key] for key in ("scale", "lag") if key in finding}
    p, i, d = (math.nan if factor is None else factor for factor in details.get("scale", (1.0, 1.0, 1.0)))
    found = Finding(finding["kind"], finding["text"], details)
    return MeasuredController((p, i, d), details.get("lag", 0.0), bool(details), found)


def _alike(new: MeasuredController, old: MeasuredController, controller: Controller) -> bool:
    """Whether a measurement differs too little from the last to search again."""
    same_scale = all(math.isnan(a) or abs(a / b - 1) < 0.08 for a, b in zip(new.scale, old.scale, strict=True))
    same_lag = abs(new.lag - old.lag) < 0.4 * controller.sample_time + 0.15 * old.lag
    return same_scale and same_lag and (new.is_certain, bool(new.finding)) == (old.is_certain, bool(old.finding))


def _goes_on(finding: Message, rows: np.ndarray, op_range: float) -> bool:
    """Whether what a window showed is still so at its end."""
    t, op, pv, sp, manual = rows.T
    if finding["kind"] == "noise":  # gains within the limit on noise are our own choice
        return faults.noise(op[np.isfinite(op)]) > JITTER * op_range
    if finding["kind"] == "manual":
        return bool(manual[-1] or not manual.any())
    if finding["kind"] == "frozen":
        return not len(set(pv[-10:][np.isfinite(pv[-10:])].tolist())) > 1
    if finding["kind"] == "oscillation":
        error = (pv - np.nan_to_num(sp))[t > t[-1] - 2 * finding.get("period", math.inf)]
        error = error[np.isfinite(error)]
        return bool(len(error) and np.ptp(error) > 0.5 * finding.get("amplitude", 0.0))
    return True
