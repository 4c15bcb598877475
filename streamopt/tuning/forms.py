"""The conventions in which controllers take their gains, to and from signed parallel gains in seconds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from streamopt.errors import InputError, RefusalError, unknown
from streamopt.tuning.controller import Gains
from streamopt.tuning.model import is_number
from streamopt.tuning.model_text import figure

NEVER = 1e9  # the integral time that stands for no integral action; 0 throws some controllers to a limit


@dataclass(frozen=True)
class Term:
    """One of a form's three numbers: `factor` times a gain or a time, or `factor` over it if `inverse`.

    The integral term's quantity is always a rate, ki or 1/Ti, so that a larger quantity is stronger in every term.
    """

    key: str
    unit: str
    factor: float = 1.0
    inverse: bool = False

    def number(self, quantity: float) -> float:
        if self.inverse:
            return self.factor / quantity if quantity else NEVER
        return self.factor * quantity

    def quantity(self, number: float) -> float:
        if self.inverse:
            return self.factor / number if number < NEVER else 0.0
        return number / self.factor


@dataclass(frozen=True)
class Form:
    """A way to write gains.

    full: the controller's number for full output, or None if it works in op's own units.
    spanned: whether it takes the error in % of the measurement's span.
    signed: whether it takes negative gains.
    weights: the set-point weights worth trying, if it has such a setting, and `weighting` how to enter one.
    bump: how new gains move its output. Under "band" the integral is in pv units, so op's distance from the middle of
        its range scales with kp; "reset" clears the integral.
    implies: what the controller does, as arguments of `Controller`.
    """

    title: str
    shape: Literal["parallel", "standard", "series"]
    equation: str
    terms: tuple[Term, Term, Term]
    full: float | None = None
    spanned: bool = False
    signed: bool = False
    bump: Literal["band", "reset"] | None = None
    weights: tuple[float, ...] = (1.0,)
    weighting: Callable[[float], str] = lambda _: ""
    implies: Mapping[str, Any] = field(default_factory=dict, hash=False)


def _gains(
    title: str, keys: str = "kp ki kd", *, out: str = "op", per: str = "pv", time: str = "s", **rest: Any
) -> Form:
    p, i, d = keys.split()
    seconds = 60 if time == "min" else 1
    unit = f"{out} per {per}"
    terms = Term(p, unit), Term(i, f"{unit} per {time}", seconds), Term(d, f"{unit} × {time}", 1 / seconds)
    return Form(title, "parallel", f"{p} + {i}/s + {d} s", terms, **rest)


def _band(title: str, keys: str) -> Form:
    p, i, d = keys.split()
    terms = Term(p, "pv", inverse=True), Term(i, "s", inverse=True), Term(d, "s")
    return Form(
        title, "standard", f"(1 + 1/({i} s) + {d} s) / {p}", terms, full=1, bump="band", implies={"filter_ratio": 3.0}
    )


_STANDARD = "kc (1 + 1/(ti s) + td s)"
_SECONDS = Term("kc", "op per pv"), Term("ti", "s", inverse=True), Term("td", "s")
_MINUTES = Term("kc", "% per % of span"), Term("ti", "min", 1 / 60, inverse=True), Term("td", "min", 1 / 60)
_REPEATS = Term("pb", "% of span", 100, inverse=True), Term("repeats", "per min", 60), _MINUTES[2]
_UNFILTERED = {"tf": 0.0, "anti_windup": "clamp"}
_ON_MEASUREMENT = (1.0, 0.0)
_ARDUINO: dict[str, Any] = {
    "implies": _UNFILTERED,
    "weights": _ON_MEASUREMENT,
    "weighting": lambda b: "P_ON_E" if b else "P_ON_M (proportional on measurement)",
}
_PERCENT: dict[str, Any] = {"full": 100, "spanned": True}

_FORMS = {
    "parallel": _gains("Independent gains", signed=True),
    "standard": Form("ISA, ideal or dependent gains", "standard", _STANDARD, _SECONDS, signed=True),
    "series": Form("Interacting or classical", "series", "kc (1 + 1/(ti s)) (1 + td s)", _SECONDS, signed=True),
    "tasmota": _band("Tasmota PID", "pb ti td"),
    "node-red": _band("node-red-contrib-pid", "prop_band t_integral t_derivative"),
    "esphome": _gains("ESPHome pid climate", out="full output", full=1, implies=_UNFILTERED),
    "klipper": _gains("Klipper heater", "pid_Kp pid_Ki pid_Kd", out="count", full=255, implies={"tf": 1.0}),
    "arduino": _gains("Arduino PID, with op's own output limits", **_ARDUINO),
    "arduino-255": _gains("Arduino PID, with its default 0..255", out="count", full=255, **_ARDUINO),
    "simple-pid": _gains(
        "simple-pid",
        signed=True,
        implies=_UNFILTERED,
        weights=_ON_MEASUREMENT,
        weighting=lambda b: f"proportional_on_measurement={not b}",
    ),
    "marlin": _gains(
        "Marlin, M301 P I D",
        "Kp Ki Kd",
        out="count",
        full=255,
        bump="reset",
        implies={"tf": 3.1, "anti_windup": "clamp"},
    ),
    "pid-compact": Form(
        "Siemens PID_Compact",
        "standard",
        "Gain (1 + 1/(Ti s) + Td s)",
        (Term("Gain", "% per pv"), Term("Ti", "s", inverse=True), Term("Td", "s")),
        full=100,
        weights=(1.0, 0.8, 0.6, 0.4, 0.2, 0.0),
        weighting=lambda b: f"PWeighting = {b:g}, DWeighting = 0, TdFiltRatio = 0.2",
        implies={"filter_ratio": 5.0},
    ),
    "smart-thermostat": _gains("Home Assistant Smart Thermostat", out="%", full=100, implies={"tf": 0.0}),
    "logix-independent": _gains("Rockwell Logix PID, independent", out="%", per="% of span", **_PERCENT),
    "logix-dependent": Form("Rockwell Logix PID, dependent", "standard", _STANDARD, _MINUTES, **_PERCENT),
    "pide-independent": _gains("Rockwell Logix PIDE, independent", out="%", per="% of span", time="min", **_PERCENT),
    "pide-dependent": Form("Rockwell Logix PIDE, dependent", "standard", _STANDARD, _MINUTES, **_PERCENT),
    "band-repeats": Form(
        "Band in %, repeats a minute", "standard", "100/pb (1 + repeats/s + td s)", _REPEATS, **_PERCENT
    ),
}
FORMS = {name: f"{form.title}: {form.equation}" for name, form in _FORMS.items()}


def form_named(name: str) -> Form:
    if name not in _FORMS:
        raise unknown("form", str(name), _FORMS)
    return _FORMS[name]


@dataclass(frozen=True)
class Convention:
    """A form, tied to the units of one loop's op and pv.

    full_scale: op at the controller's full output, for forms with an output scale of their own.
    span: the width of the measurement's range in pv units, for forms that take the error in % of it.
    pv_factor: the controller's units in one pv unit: 1.8 if it works in °F and pv is in °C.
    cooling: the numbers are positive although more op lowers pv, as with a direction switch.
    """

    name: str = "parallel"
    full_scale: float | None = field(default=None, kw_only=True)
    span: float | None = field(default=None, kw_only=True)
    pv_factor: float = field(default=1.0, kw_only=True)
    cooling: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.form.full and self.full_scale is None:
            raise InputError(f"The {self.name} form needs full_scale: the value of op at full output, such as 100.")
        if self.form.spanned and self.span is None:
            raise InputError(f"The {self.name} form needs span: the width of the sensor's range, in pv units.")
        for name in ("full_scale", "span", "pv_factor"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and 1e-12 <= value <= 1e12):
                raise InputError(f"{name} must be a positive, finite number, not {value!r}.")

    @property
    def form(self) -> Form:
        return form_named(self.name)

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of the proportional, integral and derivative numbers."""
        return tuple(term.key for term in self.form.terms)

    @property
    def direction(self) -> int | None:
        """The only sign of parallel gains that can be written; None if either can."""
        return -1 if self.cooling else None if self.form.signed else 1

    @property
    def _scale(self) -> float:
        form = self.form
        output = form.full / self.full_scale if form.full and self.full_scale else 1.0
        error = 100 / self.span if form.spanned and self.span else self.pv_factor
        return (-1 if self.cooling else 1) * output / error

    def to_parallel(self, numbers: Mapping[str, float]) -> Gains:
        """The gains that the form's numbers stand for, with tf 0. A term that is left out is off."""
        self._check(numbers)
        form = self.form
        p, i, d = (term.quantity(numbers[term.key]) if term.key in numbers else 0.0 for term in form.terms)
        if form.shape != "parallel":
            p, i, d = p * (1 + i * d if form.shape == "series" else 1), p * i, p * d
        gains = Gains(*(gain / self._scale + 0.0 for gain in (p, i, d)))
        if not all(map(math.isfinite, gains)):
            raise InputError(f"The gains {dict(numbers)} are too large to work with.")
        return gains

    def _check(self, numbers: Mapping[str, float]) -> None:
        terms = {term.key: term for term in self.form.terms}
        for key, number in numbers.items():
            if key not in terms:
                raise unknown("key", key, terms)
            if not is_number(number) or not abs(number) < 1e100:
                raise InputError(f"{key} must be a finite number, not {number!r}.")
            if number < 0 and self.form.shape != "parallel" and key != self.keys[0]:
                raise InputError(f"{key} cannot be negative.")
            if number < 0 and self.direction:
                raise InputError(f"{key} cannot be negative here. If more op lowers pv, set cooling = true.")
            if number == 0 and terms[key].inverse:
                remedy = "Give the band in use." if key == self.keys[0] else "For no integral action, leave it out."
                raise InputError(f"{key} = 0 means an infinite gain. {remedy}")
        if self.keys[0] not in numbers:
            raise InputError(f"{self.keys[0]} is missing: the {self.name} form takes {', '.join(self.keys)}.")

    def from_parallel(self, gains: Gains, *, decimals: int | None = None) -> dict[str, float]:
        """The numbers to enter, or RefusalError if the form has none for these gains.

        Rounding to `decimals` never turns a band or an integral time into 0.
        """
        form = self.form
        p, i, d = (gain * self._scale for gain in gains[:3])
        if self.direction and min(p, i, d) < 0:
            raise RefusalError(f"These gains act the other way from the {self.name} controller. Check `cooling`.")
        if form.shape != "parallel":
            if not p or i / p < 0 or d / p < 0:
                raise RefusalError(f"The {self.name} form needs kp other than 0, and ki and kd of the same sign.")
            i, d = i / p, d / p
        if form.shape == "series":
            if 4 * i * d > 1 + 1e-9:
                raise RefusalError("The series form needs Ti of at least 4 Td. Tune a PI controller instead.")
            share = (1 + math.sqrt(max(1 - 4 * i * d, 0))) / 2
            p, i, d = p * share, i / share, d / share
        return {t.key: _rounded(t, t.number(q), decimals) for t, q in zip(form.terms, (p, i, d), strict=True)}

    def written(self, gains: Gains) -> dict[str, float]:
        """As `from_parallel`, but empty if the form has no numbers for these gains."""
        try:
            return self.from_parallel(gains)
        except RefusalError:
            return {}

    def words(self, gains: Gains, digits: int = 3) -> str:
        """Such as "kc 2, ti 30 s, td 0 s". Gains that the form cannot hold are given as parallel, and say so."""
        if not (numbers := self.written(gains)):
            return f"parallel {Convention().words(gains, digits)}"
        return ", ".join(_entry(term, numbers[term.key], digits) for term in self.form.terms)

    def gentlest_order(self, old: Mapping[str, float], new: Mapping[str, float]) -> list[str]:
        """The order in which to set the numbers one by one, so that no state between is stronger than both ends.

        Terms that weaken go first. The integral is the first to weaken and the last to strengthen.
        """
        p, i, d = self.form.terms
        weaker = [t.key for t in (i, d, p) if abs(t.quantity(new[t.key])) < abs(t.quantity(old[t.key]))]
        return weaker + [t.key for t in (p, d, i) if t.key not in weaker]

    def weight_text(self, weight: float) -> str:
        """How to enter a set-point weight; empty if the form has no such setting."""
        return self.form.weighting(weight)

    def check_weight(self, weight: float) -> None:
        if self.form.weights == _ON_MEASUREMENT and weight not in _ON_MEASUREMENT:
            raise InputError(
                f"The {self.name} form has a set-point weight of 1, or of 0 for proportional on measurement."
            )

    def describe(self, gains: Gains) -> str:
        """The numbers with their units, equation and direction, for a person to enter."""
        cooling = self.cooling or (not self.form.signed and sum(gains[:3]) < 0)
        numbers = replace(self, cooling=cooling).from_parallel(gains)
        entries = ", ".join(f"{term.key} = {numbers[term.key]:.4g} {term.unit}" for term in self.form.terms)
        action = "falls" if sum(gains[:3]) < 0 else "rises"
        switch = " (reverse the controller or invert its output)" if cooling else ""
        return f"{entries}; output = [{self.form.equation}] (sp - pv); op {action} when pv is below sp{switch}"


def _entry(term: Term, number: float, digits: int) -> str:
    """A time or a band has its unit; a gain has only its time base, where that is not the second."""
    if term.inverse and number >= NEVER:
        return f"{term.key} off"
    unit = term.unit if term.unit in ("s", "min", "% of span") else ""
    unit = unit or next((base.strip("× ") for base in ("per min", "× min") if term.unit.endswith(base)), "")
    return f"{term.key} {figure(number, digits)} {unit}".rstrip()


def _rounded(term: Term, number: float, decimals: int | None) -> float:
    if decimals is None:
        return float(number) + 0.0
    return float(round(number, decimals)) or (10.0**-decimals if term.inverse else 0.0)
