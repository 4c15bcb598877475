"""Advice in words and tables, for the terminal, the report and the dashboard."""

import math
from collections.abc import Iterator

from streamopt.tuning.advice.result import Advice, Tuning
from streamopt.tuning.controller import Gains
from streamopt.tuning.identify.uncertainty import spread

_POINTS_SHOWN = 7
_HEADINGS = {"error": "error", "ms": "Ms", "overshoot": "overshoot %", "settling_time": "settles s"}
_HEADINGS |= {"noise_gain": "noise gain"}
LEGEND = "error is relative to a rule-based tuning; a lower Ms is more robust"


def summary(advice: Advice) -> dict[str, str]:
    """The model, and the conditions it was tuned under."""
    model, device, goal = advice.design.model, advice.design.controller, advice.design.goal
    num = _polynomial(model.num) if len(model.num) == 1 else f"({_polynomial(model.num)})"
    facts = {"model": f"{num} exp(-{model.delay:.3g} s) / ({_polynomial(model.den)})"}
    if advice.fit:
        facts["fit"] = f"{advice.fit.fit:.1f} %, {advice.fit.structure} with delay, times in seconds"
        more, later = spread(model, advice.fit.variants, advice.fit.crossover)
        count = 1 + len(advice.fit.variants)
        facts["spread"] = (
            f"up to {more:.0f} % more gain or {later:.2g} s more dead time; Ms holds on all {count} models"
        )
    facts["tuned"] = f"{device.structure.upper()} run every {device.sample_time:.4g} s, {advice.convention.name} form"
    facts["limits"] = ", ".join(f"{_HEADINGS[key]} up to {value:.3g}" for key, value in advice.design.limits.items())
    if goal.step:
        start = advice.start
        facts["step"] = f"of {goal.step:g}" if start is None else f"from {start:g} to {start + goal.step:g}"
        if device.output:
            low, high = device.output
            facts["step"] += f"; op rests at {goal.operating_point:.4g} and is kept within {low:g} to {high:g}"
    if advice.convention.full_scale:
        facts["scale"] = f"full output is op = {advice.convention.full_scale:g}"
    return facts


def comparison(advice: Advice) -> list[list[str]]:
    """A heading, then a row for each tuning, in parallel gains."""
    rows = [["tuning", "kp", "ki", "kd", *_HEADINGS.values(), "notes"]]
    for row in advice.comparison.values():
        gains = [f"{gain + 0.0:.4g}" for gain in row.gains[:3]] if row.gains else ["-"] * 3
        rows.append([row.name, *gains, *(_score(row, key) for key in _HEADINGS), _notes(row)])
    return rows


def entry(row: Tuning) -> list[str]:
    """One form's numbers with units, its equation, its direction, and what the simulation of it showed."""
    if not (row.convention and row.gains and row.design):
        return list(row.notes)
    lag = f"filter {row.gains.tf:.3g} s" if row.gains.tf else "no filter"
    parts = [lag] * bool(row.gains.kd) + [f"{row.design.controller.anti_windup} anti-windup"]
    parts += [f"Ms {_score(row, 'ms')}", f"overshoot {_score(row, 'overshoot')} %"]
    parts += [f"noise gain {_score(row, 'noise_gain')}"]
    lines = [*row.convention.describe(row.gains).split("; "), ", ".join(parts)]
    return lines + [f"WARNING: {_notes(row)}; tune for it with --form {row.name}"] * bool(row.notes)


def lines(advice: Advice, *, all_forms: bool) -> Iterator[str]:
    """The terminal's text. The gains to use come last, where the eye lands."""
    yield from (f"{key:9}{value}" for key, value in summary(advice).items())
    yield from ("", "front", *_front_lines(advice), f"{'':9}{LEGEND}", "", "compared")
    table = comparison(advice)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells, notes in table:
        figures = "  ".join(cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False))
        yield f"  {name:17}{figures}  {notes}".rstrip()
    if all_forms:
        yield from ("", "forms", *_form_lines(advice))
    yield ""
    yield from (f"{'warning':9}{warning}" for warning in advice.warnings)
    if advice.convention.name == "parallel":
        yield from _use_lines(advice.gains, advice.design.controller.derivative_on)
    else:
        yield from (f"{'' if k else 'use':9}{x}" for k, x in enumerate(entry(advice.forms[advice.convention.name])))


def _notes(row: Tuning) -> str:
    return "; ".join(row.notes).replace("; breaks the limit on", " and")


def _score(row: Tuning, key: str) -> str:
    value = row.scores.get(key, math.inf)
    if not math.isfinite(value):
        return "-"
    return f"{value:.2f}" if key in ("error", "ms") else f"{value:.1f}" if key == "overshoot" else f"{value:.4g}"


def _polynomial(coefficients: tuple[float, ...]) -> str:
    terms = [f"{c:.4g}" + ("", " s", f" s^{k}")[min(k, 2)] for k, c in enumerate(coefficients[::-1]) if c]
    return " + ".join(term.removeprefix("1 ") for term in terms[::-1]).replace("+ -", "- ")


def _form_lines(advice: Advice) -> Iterator[str]:
    missing: dict[str, list[str]] = {}
    for name, row in advice.forms.items():
        if row.gains is None:
            missing.setdefault(row.notes[0], []).append(name)
            continue
        values, equation, direction, *rest = entry(row)
        yield f"  {name:19}{values}"
        yield from (f"{'':21}{line}" for line in (f"{equation}; {direction}", *rest))
    for reason, names in missing.items():
        yield from (f"  {', '.join(names)}", f"{'':21}{reason}")


def _front_lines(advice: Advice) -> Iterator[str]:
    """The recommendation, and the points nearest to even steps in Ms."""
    points, best = advice.front["points"], advice.front["recommended"]
    low, high = points[-1]["ms"], points[0]["ms"]
    targets = [low + (high - low) * k / (_POINTS_SHOWN - 1) for k in range(_POINTS_SHOWN)]
    targets.remove(min(targets, key=lambda ms: abs(ms - points[best]["ms"])))
    shown = {best, *(min(range(len(points)), key=lambda k: abs(points[k]["ms"] - ms)) for ms in targets)}
    yield " " * 3 + "".join(f"{name:>11}" for name in ("kp", "ki", "kd", "tf", "error", "Ms"))
    for k in sorted(shown):
        gains = "".join(f"{points[k][name] + 0.0:11.4g}" for name in Gains._fields)
        scores = "".join(f"{value:11.2f}" for value in points[k]["objectives"])
        yield f"   {gains}{scores}" + ("  <- recommended" if k == best else "")


def _use_lines(gains: Gains, derivative_on: str) -> Iterator[str]:
    names = ["kp", *(["ki"] if gains.ki else []), *(["kd", "tf"] if gains.kd else [])]
    derivative = " + kd s/(tf s + 1) e" if derivative_on == "error" else " - kd s/(tf s + 1) pv"
    terms = {"kp": "kp e", "ki": " + ki integral(e dt)", "kd": derivative, "tf": ""}
    yield f"{'use':9}" + ", ".join(f"{name} = {getattr(gains, name):.4g}" for name in names)
    yield f"{'':9}op = {''.join(terms[name] for name in names)}, with e = sp - pv and time in seconds"
    if gains.kp < 0:
        yield f"{'':9}The gains are negative because pv falls when op rises."
