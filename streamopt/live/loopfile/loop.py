"""Reading and checking one loop file."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from streamopt.errors import InputError, RefusalError, unknown
from streamopt.live.loopfile.plc import PlcTable, check_plc
from streamopt.live.loopfile.tables import (
    ControllerTable,
    GuardTable,
    LoopFile,
    Mode,
    ProbeTable,
    SearchTable,
    SendTable,
    SignalsTable,
    explain,
)
from streamopt.search.algorithms import build
from streamopt.text import parse_toml, read_text
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.forms import Convention, Form, form_named
from streamopt.tuning.goal import OBJECTIVES, Goal
from streamopt.tuning.preference import Preference

_LEAVES = (
    "telemetry",
    "model",
    "preference",
    "command",
    "front",
    "gains",
    "status",
    "events",
    "probe",
    "trend",
    "history",
    "claim",
)
_FULL_SCALES = (1, 100, 255)  # any other upper limit may be a cap on power, which says nothing of the scale


@dataclass(frozen=True, kw_only=True)
class Loop:
    """A checked loop file. `gains` are those in use when it was written, and `text` is its source."""

    name: str
    mode: Mode
    algorithm: str | None
    pv_unit: str
    op_unit: str
    controller: Controller
    convention: Convention
    gains: Gains
    goal: Goal
    search: SearchTable
    guard: GuardTable
    preference: Preference
    probe: ProbeTable | None
    signals: SignalsTable | None
    send: SendTable | None
    text: str
    plc: PlcTable | None = None
    home_assistant: bool | str = False

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls.from_keys(parse_toml(text), text)

    @classmethod
    def from_keys(cls, keys: dict[str, Any], text: str = "") -> Self:
        try:
            file = LoopFile.model_validate(keys)
            plc = None if file.plc is None else PlcTable.model_validate(file.plc)
        except ValidationError as error:
            raise InputError(explain(error)) from None
        check_name(file.name)
        build(file.algorithm)
        try:
            convention = _convention(file.controller)
            controller = _controller(file.controller, convention.form)
            convention.check_weight(controller.weight)
            gains = convention.to_parallel(file.controller.numbers)
        except InputError as error:
            raise InputError(f"controller: {error}") from None
        _check_device(file, convention, controller, gains)
        loop = cls(
            name=file.name,
            mode=file.mode,
            algorithm=file.algorithm,
            pv_unit=file.pv_unit,
            op_unit=file.op_unit,
            controller=controller,
            convention=convention,
            gains=filtered(controller, *gains[:3]),
            goal=_goal(file, convention),
            search=file.search,
            guard=file.guard,
            preference=file.preference,
            probe=file.probe,
            signals=file.signals,
            send=file.send,
            text=text,
            plc=plc,
            home_assistant=file.home_assistant,
        )
        check_plc(loop)
        return loop

    def rounded(self, gains: Gains) -> Gains:
        """The gains that the device will run and echo if it is sent these; RefusalError if it cannot take them."""
        if self.send is None:
            return gains
        numbers = self.convention.from_parallel(gains, decimals=self.send.decimals)
        if self.send.decimals is None:
            return gains
        return filtered(self.controller, *self.convention.to_parallel(numbers)[:3])


def check_name(name: str) -> None:
    if not 0 < len(name) <= 64 or not name.isprintable() or set(name) & set("/+#"):
        raise InputError(f"name {name!r} goes into topics: give 1 to 64 characters, without /, + or #.")


def filtered(controller: Controller, kp: float, ki: float, kd: float) -> Gains:
    """The gains with the derivative filter that this controller gives them."""
    ratio_tf = min(abs(kd / kp) / controller.filter_ratio, 1e12) if kp else 0.0  # finite, however small kp is
    return Gains(kp, ki, kd, ratio_tf if controller.tf is None else controller.tf)


def _convention(pid: ControllerTable) -> Convention:
    form = form_named(pid.form)
    for key, used in {"full_scale": form.full, "span": form.spanned, "pv_factor": not form.spanned}.items():
        if key in pid.model_fields_set and not used:
            raise InputError(f"{key} has no meaning in the {pid.form} form. Remove it, or change the form.")
    top = max(map(abs, pid.output or (0,)))
    full_scale = top if pid.full_scale is None and top in _FULL_SCALES else pid.full_scale
    return Convention(pid.form, full_scale=full_scale, span=pid.span, pv_factor=pid.pv_factor, cooling=pid.cooling)


def _controller(pid: ControllerTable, form: Form) -> Controller:
    given = pid.model_dump(include={field.name for field in fields(Controller)}, exclude_unset=True)
    if pid.derivative_averaging > 1:  # a mean of n slopes lags as a filter of half as many samples does
        given.setdefault("tf", (pid.derivative_averaging - 1) / 2 * pid.sample_time)
    if "filter_ratio" in given:
        given.setdefault("tf", None)
    if form.shape == "series" and given.setdefault("structure", "pi") == "pid":
        raise InputError('the series form cannot express every PID that the search finds. Use structure = "pi".')
    return Controller(**{**form.implies, **given})


def _check_device(file: LoopFile, convention: Convention, controller: Controller, gains: Gains) -> None:
    """Every term that is tuned or in use must be mapped, or the device would run a mixture of old and new."""
    needed = [key for n, key in enumerate(convention.keys) if n < len(controller.terms) or gains[n]]
    echoed = list(file.signals.gains) if file.signals else []
    sent = list(file.send.topics) if file.send else []
    for place, table in {"signals.gains": echoed, "send.topics": sent}.items():
        for key in table:
            if key not in convention.keys:
                raise InputError(f"{place}: {unknown('key', key, convention.keys)}")
        if table and (missing := [key for key in needed if key not in table]):
            raise InputError(f"{place} lacks {', '.join(missing)}. Add it, or set a smaller controller.structure.")
    if file.signals and not echoed and file.guard.echo and file.mode != "advise":
        raise InputError("New gains could never be confirmed. Map [signals.gains], or set echo = false in [guard].")
    if file.send:
        _check_send(file.send, file, convention, gains)


def _check_send(send: SendTable, file: LoopFile, convention: Convention, gains: Gains) -> None:
    read = {source.topic for source in file.signals.sources.values()} if file.signals else set()
    read |= {f"streamopt/{file.name}/{leaf}" for leaf in _LEAVES}
    for topic in (send.topic, *send.topics.values()):
        if topic in read:
            raise InputError(f"send: streamopt already reads or writes {topic!r}. Give the device's command topic.")
    try:
        convention.from_parallel(gains)
    except RefusalError as error:
        raise InputError(f"controller: {error}") from None


def _goal(file: LoopFile, convention: Convention) -> Goal:
    for key in file.limits:
        if key.removeprefix("max_") not in OBJECTIVES or not key.startswith("max_"):
            raise unknown("limit", key, [f"max_{name}" for name in OBJECTIVES])
    limits = {"ms": 1.8} | {key.removeprefix("max_"): value for key, value in file.limits.items()}
    if limits["ms"] == math.inf:
        raise InputError("max_ms cannot be switched off on a live loop: give a number, such as 1.8.")
    bounds = file.search.model_dump(include={"kp", "ki", "kd"}, exclude_none=True)
    return Goal(
        objectives=file.objectives,
        limits=limits,
        step=file.search.step,
        horizon=file.search.horizon,
        bounds=bounds or None,
        direction=convention.direction,
        focus=file.focus,
    )


def load_loop(path: Path | str) -> Loop:
    text = read_text(path, f"the loop file {path}", toml=True)
    try:
        return Loop.parse(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
