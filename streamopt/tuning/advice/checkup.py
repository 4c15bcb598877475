"""A logged loop's health, and its words for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.health import Health, diagnose
from streamopt.tuning.logs import Log, read_log

_FIGURES = {  # the label, and the factor on the value
    "error_sd": ("error sd", 1),
    "noise": ("noise sd", 1),
    "harris": ("Harris index", 1),
    "travel_per_hour": ("op travel/h", 1),
    "reversals_per_hour": ("reversals/h", 1),
    "saturated_share": ("% saturated", 100),
    "manual_share": ("% manual", 100),
}


@dataclass(frozen=True)
class Checkup:
    file: str
    log: Log
    health: Health

    @property
    def verdict(self) -> str:
        return ", ".join(dict.fromkeys(finding.kind for finding in self.health.findings)) or "nothing found"

    @property
    def figures(self) -> dict[str, str]:
        """By label; a dash where the log does not give one."""
        values = {label: (self.health.figures.get(name), factor) for name, (label, factor) in _FIGURES.items()}
        return {label: "-" if x is None else f"{float(f'{x * k:.3g}'):g}" for label, (x, k) in values.items()}

    def as_message(self) -> dict[str, Any]:
        return {"file": self.file, **self.health.as_message(), "source": self.log.columns}


def examine(
    path: Path, reading: Mapping[str, Any], *, manual: str | None, output: tuple[float, float] | None
) -> Checkup:
    """`reading` holds the keywords of `read_log`, and `manual` names a column that is not 0 in manual."""
    log, flags = read_log(path, **reading), None
    if manual is not None:
        modes = read_log(path, **{**reading, "sp": manual})  # a flag is read and held as a set point is
        if modes.sp is None or np.isnan(modes.sp).all():
            raise InputError(f"The column of --manual, {manual!r}, must hold 1 and 0, or on and off.")
        flags = np.nan_to_num(modes.sp[np.searchsorted(modes.t, log.t, "right") - 1]) != 0
    return Checkup(str(path), log, diagnose(log.t, log.op, log.pv, log.sp, manual=flags, output=output))


def tally(found: Sequence[Checkup], unread: Mapping[str, str]) -> str:
    ill = sum(bool(one.health.findings) for one in found)
    return f"Findings in {ill} of {len(found)} logs, worst first." + f" Files not read: {len(unread)}." * bool(unread)


def lines(found: Sequence[Checkup], unread: Mapping[str, str]) -> Iterator[str]:
    """The terminal's text. Among several logs, one without findings takes one line."""
    alone = len(found) + len(unread) == 1
    for one in found:
        yield f"{one.file}: {one.verdict}"
        if alone:
            for role, column in one.log.columns.items():
                yield from _beside(role, column)
        for finding in one.health.findings:
            yield from _beside(finding.kind, finding.text)
        if alone or one.health.findings:
            known = [f"{label} {x}".replace(" ", "\0") for label, x in one.figures.items() if x != "-"]
            yield from (line.replace("\0", " ") for line in _beside("figures", ", ".join(known)))
            yield from [""] * (not alone)
    for file, why in unread.items():
        yield f"{file}: not read"
        yield from _beside("", why)
    if not alone:
        yield from ("", tally(found, unread))


def _beside(label: str, text: str) -> list[str]:
    return wrap(text, 80, initial_indent=f"  {label:12} ", subsequent_indent=" " * 15, break_on_hyphens=False)
