"""`streamopt.tune`: gains from logged arrays or a known model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamopt.errors import InputError, RefusalError
from streamopt.tuning.advice.fitness import checked_fit
from streamopt.tuning.advice.operating_point import assumed_rest, logged_rest, within
from streamopt.tuning.advice.result import Advice, in_form
from streamopt.tuning.controller import Controller, Gains, as_range
from streamopt.tuning.design import Design
from streamopt.tuning.forms import Convention, form_named
from streamopt.tuning.front import front_message, solve, why_empty
from streamopt.tuning.goal import Goal
from streamopt.tuning.model import Model, is_number

_NOISE_SHARE = 0.2  # of op's range in the log, that one standard deviation of sensor noise may move it
_RESERVE = 0.95  # of an overshoot limit is used, which leaves room for rounded gains and a coarse simulation step


def tune(
    t: ArrayLike | None = None,
    op: ArrayLike | None = None,
    pv: ArrayLike | None = None,
    sp: ArrayLike | None = None,
    *,
    model: Any = None,
    delay: float = 0.0,
    form: str = "parallel",
    structure: Literal["p", "pi", "pid"] | None = None,
    sample_time: float | None = None,
    filter_time: float | None = None,
    derivative_on: Literal["measurement", "error"] = "measurement",
    present: Mapping[str, float] | Sequence[float] | None = None,
    present_form: str | None = None,
    output_range: tuple[float, float] | None = None,
    step: float | tuple[float, float] | None = None,
    operating_point: float | None = None,
    max_ms: float = 1.8,
    max_overshoot: float | None = None,
    max_overshoot_pv: float | None = None,
    max_noise_gain: float | None = None,
    full_scale: float | None = None,
    span: float | None = None,
    pv_factor: float = 1.0,
    focus: Literal["balanced", "setpoint", "load"] = "balanced",
    setpoint_weight: float | None = None,
) -> Advice:
    """Tune a PID from a test (`t` in seconds, `op`, `pv`), or from a python-control `model` and its `delay`.

    The options are those of `streamopt tune`. `step` is a size or (from, to); `max_overshoot` is in percent of it.
    `setpoint_weight` is by default tuned where the form has one, and is then `design.controller.weight`.
    `present` holds the numbers of `present_form` (by default `form`), by key or in order.
    Raises InputError for a bad argument, and RefusalError if there is no model or no gains meet the limits.
    """
    if [x is not None for x in (t, op, pv)] != [model is None] * 3 or (model is None and delay):
        raise InputError("Give either a log (t, op and pv), or a model and its delay.")
    start, size = _step(step)
    limits = _limits(max_ms, max_overshoot, max_overshoot_pv, max_noise_gain, size)
    output = None if output_range is None else as_range("--output-range", output_range)
    if output and not math.isfinite(sum(output)):
        raise InputError("--output-range must be two finite numbers, such as 0:100.")
    if operating_point is not None and not (output and size and is_number(operating_point)):
        raise InputError("--operating-point is a number, and needs --step and --output-range.")
    if operating_point is not None and output and not output[0] <= operating_point <= output[1]:
        raise InputError(f"--operating-point must lie within --output-range, got {operating_point:g}.")
    if present_form is not None and present is None:
        raise InputError("--present-form is the form of the gains in --present. To tune for a form, give --form.")
    positive = {"--sample-time": sample_time, "--full-scale": full_scale, "--span": span, "--pv-factor": pv_factor}
    for flag, value in positive.items():
        _require_above(0, flag, value)
    _require_size("--filter-time", filter_time)
    shape = form_named(form)
    if shape.shape == "series" and structure == "pid":
        raise InputError("The series form cannot express every PID. Use --structure pi, or --form standard.")

    fit, data = None, None
    warnings: list[str] = []
    faults: list[str] = []
    if t is not None and op is not None and pv is not None:
        op, warnings = _clipped(op, output)
        fit, faults = checked_fit(t, op, pv, sp, output)
        data = np.asarray(t, dtype=float), np.asarray(op, dtype=float), np.asarray(pv, dtype=float)
        plant, steps, warnings = fit.model, np.diff(data[0]), [*faults, *fit.warnings, *warnings]
        sample_time = sample_time or float(np.median(steps[steps > 0]))
        if max_noise_gain is None and fit.noise:
            limits["noise_gain"] = float(_NOISE_SHARE * np.ptp(data[1][np.isfinite(data[1])]) / fit.noise)
    else:
        plant = _known(model, delay)
        sample_time = sample_time or _fast_enough(plant)

    if output and size:
        if operating_point is None and fit:
            operating_point = logged_rest(fit, start)
        elif operating_point is None:
            operating_point = assumed_rest(plant, output, start, size)
            warnings.append(f"op is assumed to rest at {operating_point:g} before the step; see --operating-point.")
        operating_point = within(output, operating_point)
    elif output or size:
        warnings.append("Saturation is simulated only with both --step and --output-range.")

    if full_scale is None and output and (top := max(map(abs, output))) in (1, 100, 255):
        full_scale = top
    scales = {"full_scale": full_scale, "span": span, "pv_factor": pv_factor}
    convention = _convention(form, plant, scales)
    in_use = None if present is None else _present(present, _convention(present_form or form, plant, scales))
    controller = Controller(
        sample_time=sample_time,
        output=output,
        structure=structure or ("pi" if shape.shape == "series" else "pid"),
        derivative_on=derivative_on,
        **{**shape.implies, **({} if filter_time is None else {"tf": filter_time})},
    )
    goal = Goal(limits=limits, step=size, operating_point=operating_point, focus=focus)
    weights = shape.weights if "ki" in controller.terms else (1.0,)
    if setpoint_weight is not None:
        convention.check_weight(setpoint_weight)
        weights = (setpoint_weight,)
    designs = [Design(plant, replace(controller, weight=b), goal, fit.variants if fit else ()) for b in weights]
    try:
        design, front = _best_front(designs, fit.fit if fit else None)
    except RefusalError as refusal:
        raise RefusalError(" ".join([str(refusal), *faults])) from None
    return Advice(
        design=design,
        front=front,
        convention=convention,
        fit=fit,
        data=data,
        present=in_use,
        present_weight=1.0 if setpoint_weight is None else setpoint_weight,
        start=start,
        warnings=tuple(warnings),
    )


def _clipped(op: ArrayLike, output: tuple[float, float] | None) -> tuple[ArrayLike, list[str]]:
    """Some controllers log op before they limit it, and the plant never saw the excess."""
    try:
        logged = np.asarray(op, dtype=float)
    except (TypeError, ValueError):
        return op, []  # `identify` says what is wrong
    if output is None or not (beyond := np.count_nonzero((logged < output[0]) | (logged > output[1]))):
        return op, []
    if beyond > 0.9 * logged.size:
        raise InputError(
            f"op lies outside --output-range nearly throughout, at {np.nanmedian(logged):.4g}. Check its unit."
        )
    return logged.clip(*output), [f"op was clipped to --output-range in {beyond} of {logged.size} rows."]


def _best_front(designs: list[Design], fit: float | None) -> tuple[Design, dict[str, Any]]:
    """Of designs that differ in their set-point weight. The first is the usual one, which another must clearly beat."""
    found, refusals = [], []
    for design in designs:
        try:
            found.append((design, _front(design, fit)))
        except RefusalError as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]

    def cost(pair: tuple[Design, dict[str, Any]]) -> float:
        design, front = pair
        scores = design.score([front["points"][front["recommended"]][name] for name in Gains._fields])
        overshoots = scores["overshoot"][0] > 10 and design.goal.focus != "load"
        return float(scores["error"][0] * scores["ms"][0] * 1.5**overshoots * (1 if design is designs[0] else 1.1))

    return found[0] if len(found) == 1 else min(found, key=cost)


def _front(design: Design, fit: float | None) -> dict[str, Any]:
    if design.experiment.slew_time == math.inf:
        raise RefusalError(
            f"No tuning: from op = {design.goal.operating_point:.4g}, the output range cannot hold a step of "
            f"{design.goal.step:g}. Check --step, --output-range and --operating-point."
        )
    limits = {name: limit * (_RESERVE if name == "overshoot" else 1) for name, limit in design.limits.items()}
    strict = replace(design, goal=replace(design.goal, limits=limits))
    x, converged = solve(strict)
    front = front_message(strict, x, loop="loop", seq=1, converged=converged, fit=fit)
    if not front["points"]:
        flags = ", ".join(f"--max-{name.replace('_', '-')}" for name in limits)
        raise RefusalError(f"No tuning: {why_empty(strict)}. The limits are {flags}.")
    return front


def _require_above(bound: float, flag: str, value: float | None) -> None:
    if value is not None and not (is_number(value) and bound < value < math.inf):
        raise InputError(f"{flag} must be a finite number above {bound}, got {value!r}.")


def _require_size(flag: str, value: float | None) -> None:
    if value is not None and not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{flag} must be a finite number, 0 or more, got {value!r}.")


def _limits(
    ms: float, percent: float | None, absolute: float | None, noise: float | None, size: float | None
) -> dict[str, float]:
    _require_above(1, "--max-ms", ms)
    _require_above(0, "--max-noise-gain", noise)
    _require_size("--max-overshoot", percent)
    _require_size("--max-overshoot-pv", absolute)
    if absolute is not None:
        if size is None:
            raise InputError("--max-overshoot-pv needs the step that it applies to, such as --step 20:70.")
        percent = min(100 * absolute / abs(size), math.inf if percent is None else percent)
    limits = {"ms": ms, "overshoot": None if percent is None else max(percent, 0.01), "noise_gain": noise}
    return {name: limit for name, limit in limits.items() if limit is not None}


def _step(step: Any) -> tuple[float | None, float | None]:
    """The pv that the step starts from, and its size."""
    if step is None:
        return None, None
    ends = list(step) if np.iterable(step) else [0.0, step]
    if len(ends) != 2 or not all(is_number(x) and abs(x) < 1e100 for x in ends) or ends[0] == ends[1]:
        raise InputError(f"--step must be a size other than 0, or two different levels such as 20:70, got {step!r}.")
    return float(ends[0]) if np.iterable(step) else None, float(ends[1] - ends[0])


def _known(model: Any, delay: float) -> Model:
    if isinstance(model, Model):
        return replace(model, delay=delay) if delay else model
    return Model.from_system(model, delay)


def _fast_enough(model: Model) -> float:
    """A power of ten, at most a second and a tenth of the plant's delay or shortest time constant."""
    times = [model.delay or math.inf, *(1 / abs(model.poles[model.poles != 0]))]
    return float(10.0 ** math.floor(math.log10(min(10.0, *times) / 10)))


def _convention(name: str, model: Model, scales: Mapping[str, Any]) -> Convention:
    form_named(name)
    try:
        return in_form(name, model, scales)
    except InputError as error:
        raise InputError(f"The {name} form: {str(error).rstrip('.')}.") from None


def _present(numbers: Any, convention: Convention) -> tuple[Convention, Gains]:
    if not isinstance(numbers, Mapping):
        numbers = list(numbers) if np.iterable(numbers) else [numbers]
        if not 1 <= len(numbers) <= 3:
            raise InputError(f"--present takes one to three numbers: {', '.join(convention.keys)}.")
        numbers = dict(zip(convention.keys, numbers, strict=False))
    try:
        gains = convention.to_parallel(numbers)
    except InputError as error:
        reason = str(error).replace("If more op lowers pv, set cooling = true.", "The model sets the direction.")
        raise InputError(f"--present: {reason}") from None
    if not any(gains):
        raise InputError("--present: the gains are all 0. Leave it out if there is no controller yet.")
    return convention, gains
