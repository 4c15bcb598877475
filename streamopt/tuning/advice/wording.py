"""Advice in words and tables, for the terminal, the report and the dashboard."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from streamopt.tuning.advice.result import Advice, Tuning
from streamopt.tuning.controller import Controller, Gains
from streamopt.tuning.forms import Convention
from streamopt.tuning.identify.uncertainty import spread
from streamopt.tuning.model_text import describe, duration, figure

_POINTS_SHOWN = 7
_WIDTH, _MARGIN = 80, 9
_UNIT = re.compile(r"[(\[]((?:deg )?(?:[^\W\d]|[%°])[^\s()\[\]]{0,7})[)\]]['\"]")
_HEADINGS = {"error": "error", "ms": "Ms", "overshoot": "overshoot %", "settling_time": "settles s"}
_HEADINGS |= {"noise_gain": "noise gain"}
LEGEND = "error is relative to a rule-based tuning; a lower Ms is more robust"
MARGINS = "GM, PM and DM are the gain, phase and delay margins"


def unit_in(column: str) -> str:
    """The unit that ends a quoted header, as in "column 3 'Temperature (°C)'"; empty if there is none."""
    return found[1] if (found := _UNIT.search(column)) else ""


def summary(advice: Advice) -> dict[str, str]:
    """The model, the conditions it was tuned under, and what to expect."""
    return _model(advice) | _conditions(advice) | outlook(advice)


def outlook(advice: Advice) -> dict[str, str]:
    """What the recommendation will do, against the present gains if there are any, and why it was chosen."""
    new, old = advice.recommended, advice.before
    facts = {"expect": _response(new), "margins": _margins(new)}
    if old and math.isinf(old.scores["ms"]):
        facts["before"] = f"the present gains are {_notes(old)}"
    elif old:
        change = 100 * (new.scores["error"] / old.scores["error"] - 1)
        error = f"{abs(change):.0f} % {'more' if change > 0 else 'less'} error"
        facts["before"] = f"{_response(old)}, Ms {_score(old, 'ms')}"
        facts["change"] = f"{error} than with the present gains"
    return facts | ({"why": advice.front["why"]} if "why" in advice.front else {})


def _response(row: Tuning) -> str:
    time = row.scores["settling_time"]
    settled = math.isfinite(time) and "settles too slowly to measure" not in row.notes
    settling = f"settles in {duration(time)}" if settled else "settles too slowly to measure"
    return f"overshoot {_score(row, 'overshoot')} %, {settling}"


def _margins(row: Tuning) -> str:
    gain, phase, delay = _margin_cells(row)
    return f"Ms {_score(row, 'ms')}, gain margin {gain}, phase margin {phase}, delay margin {delay}"


def _margin_cells(row: Tuning) -> list[str]:
    if math.isinf(row.scores.get("ms", math.inf)):
        return ["-"] * 3
    words: dict[str, Callable[[float], str]] = {"gain": figure, "phase": "{:.0f}°".format, "delay": duration}
    return [words[key](value) if math.isfinite(value) else "unlimited" for key, value in row.margins.items()]


def _model(advice: Advice) -> dict[str, str]:
    model, fit = advice.design.model, advice.fit
    facts = {"model": describe(model, *advice.units)}
    if fit:
        more, later = spread(model, fit.variants, fit.crossover)
        facts["fit"] = f"{fit.fit:.1f} %, {fit.structure} with dead time"
        facts["spread"] = f"up to {more:.0f} % more gain or {duration(float(f'{later:.2g}') + 0.0)} more dead time"
        facts["spread"] += "; Ms allows for it"
    return facts


def _conditions(advice: Advice) -> dict[str, str]:
    device, goal = advice.design.controller, advice.design.goal
    facts = {"tuned": f"{device.structure.upper()} run every {device.sample_time:.4g} s, {advice.convention.name} form"}
    facts["tuned"] += f", {goal.focus} focus" * bool(goal.focus)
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


def _cells(convention: Convention, gains: Gains | None) -> list[str]:
    """The form's three numbers, or dashes if it has none for these gains."""
    numbers = convention.written(gains) if gains else {}
    return [f"{number:.4g}" for number in numbers.values()] or ["-"] * 3


def comparison(advice: Advice, *, in_form: bool = False) -> list[list[str]]:
    """A heading, then a row for each tuning, in parallel gains or in the form that was tuned for."""
    convention = advice.convention if in_form else Convention()
    rows = [["tuning", *convention.keys, *_HEADINGS.values(), "GM", "PM", "DM", "notes"]]
    for row in advice.comparison.values():
        gains = _cells(convention, row.gains)
        rows.append([row.name, *gains, *(_score(row, key) for key in _HEADINGS), *_margin_cells(row), _notes(row)])
    return rows


def entry(row: Tuning) -> list[str]:
    """One form's numbers with units, its equation, its direction, and what the simulation of it showed."""
    if not (row.convention and row.gains and row.design):
        return list(row.notes)
    lag = f"filter {row.gains.tf:.3g} s" if row.gains.tf else "no filter"
    parts = [lag] * bool(row.gains.kd) + [f"{row.design.controller.anti_windup} anti-windup"]
    parts += [f"Ms {_score(row, 'ms')}", f"overshoot {_score(row, 'overshoot')} %"]
    parts += [f"noise gain {_score(row, 'noise_gain')}"]
    lines = [*row.convention.describe(row.gains).split("; "), *_weight(row), ", ".join(parts)]
    return lines + [f"WARNING: {_notes(row)}; tune for it with --form {row.name}"] * bool(row.notes)


def labelled(facts: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Each text beside its label, folded to the width of a terminal. A number stays with its unit and its name."""
    for label, text in facts:
        glued = re.sub(r"(?<=\d) (?=%|(?:s|ms|min|h)\b)| (?==)|(?<==) ", "\0", text)
        folded = textwrap.wrap(glued, _WIDTH - _MARGIN, break_long_words=False, break_on_hyphens=False)
        yield from (f"{'' if k else label:{_MARGIN}}{line}".replace("\0", " ") for k, line in enumerate(folded))


def lines(advice: Advice, *, details: bool = False) -> Iterator[str]:
    """The terminal's text: one screen, or with `details` also the front, the rules and every form."""
    conditions = _conditions(advice)
    if not details:
        shown = ("tuned", "step", "scale") if advice.convention.form.full else ("tuned", "step")
        conditions = {key: text for key, text in conditions.items() if key in shown}
    yield from labelled((_model(advice) | conditions).items())
    if details:
        yield from _detail_lines(advice)
    yield ""
    yield from labelled(("" if k else "use", line) for k, line in enumerate(use(advice)))
    yield from labelled([*outlook(advice).items(), *(("warning", warning) for warning in advice.warnings)])
    if not details:
        yield from labelled([("more", "--details adds the front, textbook rules and other controllers' forms")])


def use(advice: Advice) -> list[str]:
    """What to enter in the controller that was tuned for, and the equation that the numbers belong to."""
    row = replace(advice.recommended, convention=advice.convention)
    if advice.convention.name == "parallel":
        return [*_parallel(advice.gains, advice.design.controller), *_weight(row)]
    values, *rest = advice.convention.describe(advice.gains).split("; ")
    lag = [f"derivative filter {duration(advice.gains.tf)}"] if advice.gains.kd and advice.gains.tf else []
    return [values, *_weight(row), rest[0], "; ".join([*rest[1:], *lag])]


def _weight(row: Tuning) -> list[str]:
    weight = row.design.controller.weight if row.design else 1.0
    text = row.convention.weight_text(weight) if row.convention else ""
    return [text] if text else [f"set-point weight b = {weight:g}: P acts on b sp - pv"] * (weight != 1)


def _detail_lines(advice: Advice) -> Iterator[str]:
    yield from ("", "front", *_front_lines(advice), f"{'':9}{LEGEND}", "", "compared")
    table = comparison(advice)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *values, notes in table:
        figures = "  ".join(cell.rjust(width) for cell, width in zip(values, widths[1:], strict=False))
        yield f"  {name:17}{figures}  {notes}".rstrip()
    yield from (f"{'':9}{MARGINS}", "", "forms", *_form_lines(advice))


def _notes(row: Tuning) -> str:
    return "; ".join(row.notes).replace("; breaks the limit on", " and")


def _score(row: Tuning, key: str) -> str:
    value = row.scores.get(key, math.inf)
    if not math.isfinite(value):
        return "-"
    return f"{value:.2f}" if key in ("error", "ms") else f"{value:.1f}" if key == "overshoot" else f"{value:.4g}"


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


def _parallel(gains: Gains, device: Controller) -> Iterator[str]:
    names = ["kp", *(["ki"] if gains.ki else []), *(["kd", "tf"] if gains.kd else [])]
    derivative = " + kd s/(tf s + 1) e" if device.derivative_on == "error" else " - kd s/(tf s + 1) pv"
    terms = {"kp": "kp e" if device.weight == 1 else "kp (b sp - pv)", "ki": " + ki integral(e dt)", "kd": derivative}
    yield ", ".join(f"{name} = {getattr(gains, name):.4g}" for name in names) + ", with time in seconds"
    yield f"op = {''.join(terms.get(name, '') for name in names)}, with e = sp - pv"
    if gains.kp < 0:
        yield "The gains are negative because pv falls when op rises."
