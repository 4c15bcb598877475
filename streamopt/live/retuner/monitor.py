"""A live loop's health: the checks of `tuning.health`, run now and then on its latest samples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streamopt.live.intake.types import Sample
from streamopt.live.publisher import Publisher
from streamopt.tuning.controller import Controller
from streamopt.tuning.health import Health, diagnose

WINDOW, EVERY, FEWEST = 2000, 500, 150  # samples: checked at once, between checks, and needed for one
THINNED = 8  # a second window holds every so many samples, for swings too slow for the first
UNWELL = ("stiction", "controller_mismatch", "frozen", "rate_limit", "oscillation")  # the most pressing first
KINDS = (*UNWELL, "saturation", "quantisation", "noise", "manual")
_SLOW = ("oscillation", "stiction")

Message = dict[str, Any]


class _Window:
    """The latest rows of t, op, pv, sp and manual."""

    def __init__(self) -> None:
        self._ring, self.count = np.empty((WINDOW, 5)), 0

    def add(self, sample: Sample) -> None:
        self._ring[self.count % WINDOW] = sample.t, sample.op, sample.pv, sample.sp, sample.manual
        self.count += 1

    @property
    def rows(self) -> np.ndarray:
        return np.asarray(self._ring[np.arange(max(0, self.count - WINDOW), self.count) % WINDOW])


class Monitor:
    """Takes samples in constant time and memory, and leaves the checks to a job.

    `findings` holds the message of each present finding by its kind, and `figures` those of the last check.
    """

    def __init__(self, controller: Controller, publisher: Publisher, saved: list[Message]) -> None:
        self._controller, self._publisher = controller, publisher
        self.findings: dict[str, Message] = {finding["kind"]: finding for finding in saved}
        self.figures: dict[str, float | None] = {}
        self._since_stiction = 0
        self.restart()

    def restart(self) -> None:
        """Forget the samples so far, which tell of other gains or come before a gap."""
        self._recent, self._thinned = _Window(), _Window()
        self._slow: dict[str, Message] = {}
        self._checked = 0

    def add(self, sample: Sample) -> None:
        if sample.gap:
            self.restart()
        if self._recent.count % THINNED == 0:
            self._thinned.add(sample)
        self._recent.add(sample)
        self._since_stiction += 1

    def job(self, *, early: bool = False) -> Callable[[], list[Health]] | None:
        """The checks, if they are due or wanted `early`. Hand their result to `take` before the next sample."""
        count = self._recent.count
        if count < FEWEST or count - self._checked < (FEWEST // 5 if early else min(EVERY, max(FEWEST, count // 3))):
            return None
        slow = count // WINDOW > max(1, self._checked // WINDOW)
        self._checked = count
        return partial(_check, [self._recent.rows, *[self._thinned.rows] * slow], self._controller.output)

    def take(self, checked: list[Health]) -> None:
        recent, *slow = ({finding.kind: finding.as_message() for finding in each.findings} for each in checked)
        if slow:
            self._slow = {kind: finding for kind, finding in slow[0].items() if kind in _SLOW}
        rows, self.figures = self._recent.rows, checked[0].figures
        found = {kind: finding for kind, finding in (self._slow | recent).items() if _goes_on(finding, rows)}
        if "stiction" in found:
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
    def worst(self) -> Message | None:
        """The most pressing of the findings that mean that the loop is not well."""
        return next((self.findings[kind] for kind in UNWELL if kind in self.findings), None)


def _check(windows: list[np.ndarray], output: tuple[float, float] | None) -> list[Health]:
    return [
        diagnose(t, op, pv, sp, manual=manual > 0, output=output)
        for t, op, pv, sp, manual in map(np.transpose, windows)
    ]


def _goes_on(finding: Message, rows: np.ndarray) -> bool:
    """Whether what a window showed is still so at its end."""
    t, _, pv, sp, manual = rows.T
    if finding["kind"] == "manual":
        return bool(manual[-1] or not manual.any())
    if finding["kind"] == "frozen":
        return not len(set(pv[-10:][np.isfinite(pv[-10:])].tolist())) > 1
    if finding["kind"] == "oscillation":
        error = (pv - np.nan_to_num(sp))[t > t[-1] - 2 * finding.get("period", math.inf)]
        error = error[np.isfinite(error)]
        return bool(len(error) and np.ptp(error) > 0.5 * finding.get("amplitude", 0.0))
    return True
