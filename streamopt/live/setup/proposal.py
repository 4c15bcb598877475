"""A loop file for one of the devices that were heard."""

import json
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import mean, median
from typing import Any

from streamopt.errors import InputError, unknown
from streamopt.live.intake import payloads
from streamopt.live.loopfile import Loop
from streamopt.live.setup.heard import Series
from streamopt.live.setup.names import role_of
from streamopt.live.setup.roles import Ask, Roles, esphome_node
from streamopt.tuning.forms import form_named
from streamopt.tuning.logs.names import words

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_TASMOTA = ("PID", "PidPower")
_COOLERS = {"cool", "cooler", "cooling", "chiller", "fan", "compressor"}


@dataclass(frozen=True, kw_only=True)
class Answers:
    """What the flags of `streamopt init` say. A gain is a number or a signal."""

    pv: str | None = None
    op: str | None = None
    sp: str | None = None
    time: str | None = None
    time_unit: str | None = None
    form: str | None = None
    gains: dict[str, str] = field(default_factory=dict)
    sample_time: float | None = None
    output: tuple[float, float] | None = None
    span: float | None = None
    cooling: bool | None = None


def number(flag: str, text: str) -> float:
    if math.isnan(value := payloads.reading(text)):
        raise InputError(f"{flag} takes a number, not {text!r}.")
    return value


def output_range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon or number("--output-range", low) >= number("--output-range", high):
        raise InputError(f"--output-range looks like 0:100, not {text!r}.")
    return float(low), float(high)


def gain_pairs(texts: list[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"--gain looks like kp=2.5, or kp=SIGNAL, not {wrong[0]!r}.")
    return {key.strip(): value for key, _, value in (text.partition("=") for text in texts)}


def propose(name: str, heard: list[Series], answers: Answers, ask: Ask) -> str:
    """The text of a loop file in `advise` that loads. Its comments say what was assumed."""
    roles = Roles(name, heard, ask, answers.pv, answers.op)
    pv, op = roles.pv, roles.op
    if pv.loop not in (None, name):
        raise InputError(f"This device calls its loop {pv.loop!r}, and takes its gains so. Give that as NAME.")
    if not pv.live:
        raise InputError(
            f"Only a retained value of {pv.label!r} came. Start the device, raise --duration, or give --pv."
        )
    signals: dict[str, dict[str, Any]] = {"pv": _source(pv), "op": _source(op)}
    sp = None if answers.sp == "none" else roles.named("--sp", answers.sp) if answers.sp else roles.find("--sp", "sp")
    if sp:
        signals["sp"] = _source(sp)
    clock, times = _clock(roles, answers, ask)
    signals |= ({"t": clock} if clock else {}) | _flags(roles)

    form = answers.form or _form(roles, answers, ask)
    numbers, echoes = _gains(roles, form, answers.gains, ask)
    settings, notes = _settings(roles, form, times, answers, ask)
    controller = ({} if form == "parallel" else {"form": form}) | numbers | settings
    first = next(iter(numbers))
    if not answers.form and form in ("parallel", "standard"):
        notes[first] = "assumed to be in op and pv units, with times in seconds"
    elif not answers.form:
        notes["form"] = "by the device's topics and keys"
    if 0 < len(echoes) < 3:
        controller["structure"], notes["structure"] = "pid"[: len(echoes)], "the device reports no other gains"
    if numbers[first] > 0 and _cooling(roles, answers, ask):
        controller["cooling"], notes["cooling"] = True, "more op lowers pv"

    lines = [f"name = {_toml(name)}", 'mode = "advise"', "", "[controller]"]
    for key, value in controller.items():
        lines.append(f"{key} = {_toml(value)}" + (f"  # {notes[key]}" if key in notes else ""))
    if not (pv.loop and pv.topic == op.topic and (pv.path, op.path) == (("pv",), ("op",))):
        lines += _signal_lines(signals, echoes)
        if not answers.sp and not (sp and sp.role):
            lines.append("# sp is assumed, because pv keeps near it." if sp else "# No sp was heard; --sp names one.")
    if form == "tasmota" and (device := re.fullmatch(r"(.*?)\btele/(.*)SENSOR", op.topic)):
        topics = {key: f"{device[1]}cmnd/{device[2]}Pid{key.title()}" for key in ("pb", "ti", "td")}
        lines += ["", "[send]  # unused in advise", "decimals = 2", f"topics = {_toml(topics)}"]
    text = "\n".join(lines) + "\n"
    Loop.parse(text)
    return text


def _settings(
    roles: Roles, form: str, times: list[float], answers: Answers, ask: Ask
) -> tuple[dict[str, Any], dict[str, str]]:
    """The controller's sample time and ranges, and a note on each that is not certain."""
    controller: dict[str, Any] = {}
    notes = {}
    op = roles.op
    tasmota = op.path == _TASMOTA
    if answers.sample_time is not None:
        controller["sample_time"] = answers.sample_time
    elif tasmota and any(s.topic == op.topic and s.path[-1:] == ("Temperature",) for s in roles.heard):
        controller["sample_time"], notes["sample_time"] = 1, "with a local sensor, Tasmota's PID runs every second"
    elif interval := _interval(times):
        controller["sample_time"], notes["sample_time"] = interval, "measured between readings; the PID may run faster"
    else:
        question = "Too few readings came to time them (--duration waits longer). How many seconds between PID runs?"
        controller["sample_time"] = number("--sample-time", ask("--sample-time", question, ()))
    output = answers.output or ((0, 1) if tasmota else (0, 100) if form == "esphome" and esphome_node(op) else None)
    if not output and (output := _likely_range(op)):
        notes["output"] = "assumed from the values heard"
    if not output and form_named(form).full:
        output = output_range(ask("--output-range", "What are op's limits, as LOW:HIGH?", ()))
    if output:
        controller["output"] = output
        if form_named(form).full and (top := max(map(abs, output))) not in (1, 100, 255):
            controller["full_scale"] = top
    if answers.span is not None:
        controller["span"] = answers.span
    elif form_named(form).spanned:
        controller["span"] = number("--span", ask("--span", "How wide is the sensor's range, in pv units?", ()))

    return controller, notes


def _source(series: Series, **more: Any) -> dict[str, Any]:
    plain = not any("." in key for key in series.path) and series.path[:1] != ("$",)
    path = {"path": ".".join(series.path) if plain else series.path} if series.path else {}
    return {"topic": series.topic} | path | more


def _interval(times: list[float]) -> float | None:
    """The usual step, to the two or three digits that a network's jitter leaves."""
    steps = [later - earlier for earlier, later in pairwise(times)]
    if len(steps) < 2 or (usual := median(steps)) <= max(mean(steps) / 5, 0):  # they came in bursts
        return None
    return float(f"{usual:.{3 if max(steps) - min(steps) < 1e-3 * usual else 2}g}")


def _clock(roles: Roles, answers: Answers, ask: Ask) -> tuple[dict[str, Any] | None, list[float]]:
    """The device's time if it advances with every reading, and the times of the readings in seconds."""
    arrivals = [arrival for arrival, _ in roles.pv.live]
    if answers.time:
        clocks = [] if answers.time == "none" else [roles.named("--time", answers.time)]
    else:  # any of them will do, as they all count the same seconds
        clocks = [series for series in roles.rivals("time") if series.topic == roles.pv.topic]
    for clock in clocks:
        try:
            ticks = [t if isinstance(t, float) else payloads.seconds(t) for _, t in clock.live]
        except InputError:
            continue
        steps = [later - earlier for earlier, later in pairwise(ticks)]
        if not ticks or sum(step <= 0 for step in steps) > len(steps) / 10:
            continue
        scale = 1.0 if clock.loop or not clock.numbers else _time_scale(clock, steps, answers.time_unit, ask)
        return _source(clock, **({} if scale == 1 else {"scale": scale})), [t * scale for t in ticks]
    if answers.time and clocks:
        raise InputError(
            f"--time: {clocks[0].label!r} is no time that advances with each reading. Give another, or none."
        )
    return None, arrivals


def _time_scale(clock: Series, steps: list[float], unit: str | None, ask: Ask) -> float:
    if unit is None:
        wait = (clock.live[-1][0] - clock.live[0][0]) / max(len(steps), 1)
        said = ["ms"] if words(clock.label)[-1:] in (["ms"], ["millis"]) else []
        paced = [key for key, scale in TIME_UNITS.items() if steps and wait / 2 < median(steps) * scale < wait * 2]
        epoch = [key for key, scale in TIME_UNITS.items() if 1.5e9 < clock.numbers[-1] * scale < 4e9]
        question = f"{clock.label!r} does not keep pace with real time. What is its unit?"
        unit = next(iter(said + paced + epoch), None) or ask("--time-unit", question, list(TIME_UNITS))
    if unit not in TIME_UNITS:
        raise unknown("time unit", unit, TIME_UNITS)
    return TIME_UNITS[unit]


def _flags(roles: Roles) -> dict[str, dict[str, Any]]:
    flags = {}
    for role in ("manual", "auto", "sensor_lost"):
        if len(found := roles.rivals(role)) == 1 and payloads.flag(found[0].last) is not None:
            flags[role] = _source(found[0])
    if not flags.keys() & {"manual", "auto"} and len(found := roles.rivals("mode")) == 1:
        if (word := str(found[0].last).lower()) in ("auto", "automatic", "heat", "cool", "heat_cool"):
            flags["auto"] = _source(found[0], equals=word)
        elif word == "off" and esphome_node(roles.op):
            flags["auto"] = _source(found[0], equals="cool" if "cool" in roles.op.parts else "heat")
        elif word in ("manual", "man"):
            flags["manual"] = _source(found[0], equals=word)
    return flags


def _form(roles: Roles, answers: Answers, ask: Ask) -> str:
    keys = set(answers.gains) | {role for role in ("kp", "ki", "kc", "ti", "pb") if roles.rivals(role)}
    if roles.op.path == _TASMOTA:
        return "tasmota"
    if "prop_band" in keys or any("prop_band" in series.label for series in roles.rivals("pb")):
        return "node-red"
    node = esphome_node(roles.op)
    if node and ("pid" in roles.op.parts or any(series.topic.startswith(f"{node}/climate/") for series in roles.heard)):
        return "esphome"
    if "pb" in keys:
        return ask("--form", "Is the band in pv units (tasmota) or in % of span?", ("tasmota", "band-repeats"))
    if {"ki", "ti"} <= keys:
        return ask("--form", "Both ki and ti were heard. Which form does the PID take?", ("parallel", "standard"))
    return "standard" if keys & {"kc", "ti"} and "ki" not in keys else "parallel"


def _gains(roles: Roles, form: str, given: dict[str, str], ask: Ask) -> tuple[dict[str, float], dict[str, Any]]:
    """The numbers in use, and where the device echoes them, if it echoes every one."""
    terms = form_named(form).terms
    keys = [term.key for term in terms]
    for key in given:
        if key not in keys:
            raise InputError(f"--gain: {unknown('key', key, keys)} Or give another --form.")
    numbers: dict[str, float] = {}
    echoes: dict[str, Any] = {}
    for term in terms:
        flag, role, text = f"--gain {term.key}=", role_of(term.key, ())[0], given.get(term.key)
        series = None
        if text is None:
            series = roles.find(flag, role) or (roles.find(flag, "kp") if role == "kc" else None)
        if text is None and not series and not echoes and (not given or term is terms[0]):
            text = ask(flag, f"The gains were not heard. What is {term.key} now, in {term.unit} ({form} form)?", ())
        if text is not None and math.isnan(payloads.reading(text)):
            series = roles.named(flag, text)
            if not series.numbers:
                raise InputError(f"{flag}{text!r} holds no number. Give the gain itself.")
        if series:
            numbers[term.key], echoes[term.key] = series.numbers[-1], _source(series)
        elif text is not None:
            numbers[term.key] = float(text)
    if terms[1].inverse and numbers.get(keys[1]) == 0 and not form_named(form).bump:  # no integral action
        del numbers[keys[1]]
    return numbers, echoes if list(echoes) == list(numbers) == keys[: len(echoes)] else {}


def _likely_range(op: Series) -> tuple[float, float] | None:
    if not op.numbers or min(op.numbers) < 0 or not (top := max(op.numbers)):
        return None
    return next(((0, full) for full in (1, 100, 255) if top <= full), None)


def _cooling(roles: Roles, answers: Answers, ask: Ask) -> bool:
    if answers.cooling is not None:
        return answers.cooling
    if roles.direction or not _COOLERS & roles.op.parts:
        return roles.direction < 0
    answer = ask("--cooling or --heating", "Does more op lower pv (cooling), or raise it?", ("cooling", "heating"))
    if answer not in ("cooling", "heating"):
        raise unknown("answer", answer, ("cooling", "heating"))
    return answer == "cooling"


def _signal_lines(signals: dict[str, dict[str, Any]], echoes: dict[str, dict[str, Any]]) -> list[str]:
    """The tables of signals, with the topic that most of them share written once."""
    topic, count = Counter(source["topic"] for source in (signals | echoes).values()).most_common(1)[0]
    shared = topic if count > 1 else None

    def line(key: str, source: dict[str, Any]) -> str:
        own = {name: value for name, value in source.items() if (name, value) != ("topic", shared)}
        short = own.get("path" if shared else "topic") if len(own) == 1 else None
        return f"{key} = {_toml(short if short and not (shared and '/' in short) else own)}"

    lines = ["", "[signals]", *([f"topic = {_toml(shared)}"] if shared else [])]
    lines += [line(*entry) for entry in signals.items()]
    return lines + [f"gains.{line(*entry)}" for entry in echoes.items()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return json.dumps(value, ensure_ascii=False)
