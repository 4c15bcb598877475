"""The result of `tune`: one tuning, what it is compared with, and how to enter it in each controller."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.advice.textbook import RULES, by_rule
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.design import Design
from streamopt.tuning.forms import FORMS, Convention, form_named
from streamopt.tuning.identify import Fit
from streamopt.tuning.model import Model
from streamopt.tuning.model_text import describe
from streamopt.tuning.robustness import delay_margin, margins

_SCORES = ("error", "ms", "overshoot", "settling_time", "noise_gain")
_ROUNDING = 1e-3  # a limit missed by less than the printed digits is kept


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Gains as one controller runs them. `notes` has the limits they break, or why there are no gains."""

    name: str
    gains: Gains | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    convention: Convention | None = None
    design: Design | None = field(default=None, repr=False)

    @property
    def numbers(self) -> dict[str, float]:
        """What to enter in the controller."""
        return (self.convention or Convention()).from_parallel(self.gains) if self.gains else {}

    @cached_property
    def margins(self) -> dict[str, float]:
        """On the model: the factor of `gain`, degrees of `phase` and seconds of `delay` that make the loop unstable."""
        if not (self.design and self.gains):
            return {}
        loop = self.design.model, self.design.controller, self.gains
        gain, phase, _ = margins(*loop)
        return {"gain": gain, "phase": phase, "delay": delay_margin(*loop)}

    def as_message(self) -> dict[str, Any]:
        gains = self.gains._asdict() if self.gains else None
        message: dict[str, Any] = {"name": self.name, "gains": gains, "scores": _strict(self.scores)}
        message["notes"] = list(self.notes)
        if self.design:
            message |= {"margins": _strict(self.margins), "weight": self.design.controller.weight}
        if self.convention and self.gains:
            message |= {"numbers": self.numbers, "text": self.convention.describe(self.gains)}
        return message


def _strict(numbers: Mapping[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def in_form(name: str, model: Model, scales: Mapping[str, Any]) -> Convention:
    """The form with its direction switch set for this plant."""
    form = form_named(name)
    if form.full and scales["full_scale"] is None:
        needs = "--full-scale (op at full output)" + (" and --span" if form.spanned and not scales["span"] else "")
        raise InputError(f"needs {needs}")
    if form.spanned and scales["span"] is None:
        raise InputError("needs --span (the width of the sensor's range)")
    return Convention(name, cooling=model.direction < 0 and not form.signed, **scales)


@dataclass(frozen=True, kw_only=True, eq=False)
class Advice:
    """Tuned gains and the evidence for them. `front` is the front message, and `fit` is None for a known model."""

    design: Design = field(repr=False)
    front: dict[str, Any] = field(repr=False)
    convention: Convention
    fit: Fit | None = None
    data: tuple[np.ndarray, np.ndarray, np.ndarray] | None = field(default=None, repr=False)  # t, op, pv
    present: tuple[Convention, Gains] | None = None
    present_weight: float = 1.0  # the set-point weight that the present gains run with
    start: float | None = None  # pv before the step
    warnings: tuple[str, ...] = ()
    units: tuple[str, str] = ("", "")  # of pv and op, where known
    label: str = "recommended"  # what tables and charts call `gains`

    @property
    def gains(self) -> Gains:
        """The recommendation, signed and parallel."""
        point = self.front["points"][self.front["recommended"]]
        return Gains(*(point[name] for name in Gains._fields))

    def choosing(self, index: int) -> "Advice":
        """The same advice about another point of the front."""
        if index == self.front["recommended"]:
            return self
        front = self.front | {"recommended": index, "why": "You chose it from the front."}
        return replace(self, front=front, label="chosen")

    @property
    def plant(self) -> Any:
        """A python-control TransferFunction, without `delay`, which that library cannot hold."""
        return self.design.model.system

    @property
    def delay(self) -> float:
        return self.design.model.delay

    @property
    def controller(self) -> Any:
        """kp + ki/s + kd s/(tf s + 1) as a python-control TransferFunction: the feedback path, in continuous time."""
        import control

        kp, ki, kd, tf = self.gains
        system = control.tf([kp, ki], [1, 0]) if ki else control.tf([kp], [1])
        return system + control.tf([kd, 0], [tf, 1]) if kd else system

    @cached_property
    def recommended(self) -> Tuning:
        """The recommendation with its scores and margins."""
        return self._scored(self.label, self.gains, self.design.controller)

    @cached_property
    def before(self) -> Tuning | None:
        """The present gains likewise, if they were given."""
        if not self.present:
            return None
        convention, gains = self.present
        return self._scored("present", gains, replace(self._device(convention.name), weight=self.present_weight))

    @cached_property
    def comparison(self) -> dict[str, Tuning]:
        """The recommendation, the present gains if given, and each rule."""
        rows = [self.recommended, *filter(None, [self.before])]
        for rule in RULES:
            try:
                gains = by_rule(rule, self.design.model, self.design.controller)
                rows.append(self._scored(rule, gains, self.design.controller))
            except RefusalError as error:
                rows.append(Tuning(name=rule, notes=(f"does not apply: {error}",)))
        return {row.name: row for row in rows}

    @cached_property
    def forms(self) -> dict[str, Tuning]:
        """The recommendation in each convention, simulated with that controller's filter and anti-windup."""
        scales = {key: getattr(self.convention, key) for key in ("full_scale", "span", "pv_factor")}
        rows = {}
        for name in FORMS:
            try:
                convention = in_form(name, self.design.model, scales)
                convention.from_parallel(self.gains)
                rows[name] = replace(self._scored(name, self.gains, self._device(name)), convention=convention)
            except (InputError, RefusalError) as error:
                rows[name] = Tuning(name=name, notes=(str(error),))
        return rows

    def as_message(self) -> dict[str, Any]:
        """The front message with the comparison and the forms added; strict JSON."""
        goal = self.design.goal
        return self.front | {
            "form": self.convention.name,
            "model_text": describe(self.design.model, *self.units),
            "focus": goal.focus,
            "weight": self.design.controller.weight,
            "margins": _strict(self.recommended.margins),
            "sample_time": self.design.controller.sample_time,
            "limits": self.design.limits,
            "step": {"from": self.start, "size": goal.step, "operating_point": goal.operating_point},
            "variants": [asdict(variant) for variant in self.design.variants],
            "warnings": list(self.warnings),
            "comparison": [row.as_message() for row in self.comparison.values()],
            "forms": [row.as_message() for row in self.forms.values()],
        }

    def loop_file(self, name: str = "loop") -> str:
        """The text of a loop file, in advise mode. Characters that a topic cannot hold are replaced in `name`."""
        name = "".join(c if c.isprintable() and c not in "/+#" else "_" for c in name)[:64] or "loop"
        device, convention, form = self.design.controller, self.convention, self.convention.form
        weight = self.present_weight if self.present else device.weight
        settings = {
            "form": convention.name,
            **convention.from_parallel(self.present[1] if self.present else self.gains),
            "sample_time": device.sample_time,
            "output": device.output,
            "structure": device.structure,
            "derivative_on": device.derivative_on,
            "tf": device.tf,
            "weight": None if weight == 1 else weight,
            "cooling": convention.cooling or None,
            "full_scale": convention.full_scale if form.full else None,
            "span": convention.span if form.spanned else None,
            "pv_factor": None if form.spanned or convention.pv_factor == 1 else convention.pv_factor,
        }
        which = "the present gains" if self.present else f"the {self.label} gains: enter them in the controller first"
        lines = ["version = 1", f"name = {json.dumps(name, ensure_ascii=False)}"]
        lines += [f'focus = "{self.design.goal.focus}"'] * bool(self.design.goal.focus)
        lines += ['mode = "advise"  # or "approve", or "auto"', "", f"[controller]  # {which}"]
        lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items() if value is not None]
        lines += ["", "[limits]", *(f"max_{key} = {value:.6g}" for key, value in self.design.limits.items())]
        return "\n".join(lines) + "\n"

    def _device(self, form: str) -> Controller:
        tuned = self.design.controller
        if form == self.convention.name:
            return tuned
        return Controller(sample_time=tuned.sample_time, output=tuned.output, **form_named(form).implies)

    def _scored(self, name: str, gains: Gains, device: Controller) -> Tuning:
        gains = replace(device, structure="pid").gains(*gains[:3])
        design = self.design if device == self.design.controller else replace(self.design, controller=device)
        scores = {key: float(values[0]) for key, values in design.score(gains).items()}
        iae, load_iae = self.design.yardstick  # one yardstick for all, whatever their filter
        scores["error"] = self.design.goal.error(scores["iae"] / iae, scores["load_iae"] / load_iae)
        notes = [
            f"breaks the limit on {key.replace('_', ' ').replace('ms', 'Ms')}"
            for key, limit in design.limits.items()
            if scores[key] > limit * (1 + _ROUNDING)
        ] + ["settles too slowly to measure"] * (scores["unsettled"] > 0)
        if math.isinf(scores["ms"]):
            notes = ["unstable: check the sign" if sum(gains[:3]) * design.direction < 0 else "unstable"]
        return Tuning(name=name, gains=gains, scores={k: scores[k] for k in _SCORES}, notes=tuple(notes), design=design)
