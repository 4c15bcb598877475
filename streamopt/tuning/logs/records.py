"""Layouts whose lines name their values: JSON, a serial monitor's pairs, Marlin's replies and Klipper's statistics."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from streamopt.errors import InputError
from streamopt.tuning.logs.limits import MAX_BYTES
from streamopt.tuning.logs.table import Table, from_records

_STAMP = re.compile(r"[\[(]?((?:\d[\d./-]{5,9}[T ])?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?)[\])]?")
_UPTIME = re.compile(r"\[ *(\d+(?:\.\d+)?) ?(m?s)?\]|(\d+(?:\.\d+)?)[ ,;\t]")
_PAIR = re.compile(
    r"(?<![\w.])([^\W\d][\w.]{0,40}(?: [^\W\d]\w{0,20}){0,2}?(?: ?[(\[][^()\[\]]{1,12}[)\]])?) *[:=]\s*"
    r"((?:\d[\d./-]{5,9}[T ])?\d+:\d\d:[\d.]+Z?|[-+]?\d*[.,]?\d+(?:e[-+]?\d+)?|(?:on|off|true|false|nan|inf|ovf)\b)"
    r"( ?(?:%|°[CF]?|(?:ms|us|s|min|C|F|V|rpm)\b(?! *[:=(\[])))?",
    re.I,
)
_MARLIN = re.compile(r"(?<![\w@])(T\d?|[BC]|[BC]?@\d?): ?(-?[\d.]+)(?: ?/ ?(-?[\d.]+))?")
_STATS = re.compile(r"Stats (\d+\.?\d*):")
_HEATER = re.compile(r"(\w+): ((?:(?:target|temp|pwm)=\S+ ?)+)")
_LONG_LINE = 5000


def record_table(lines: list[str]) -> Table | None:
    """None if the lines are of none of these layouts."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:_LONG_LINE] for line in filled[:: len(filled) // 300 + 1]]

    def share(test: Callable[[str], object]) -> float:
        return sum(bool(test(line)) for line in sample) / max(len(sample), 1)

    if any(_STATS.match(line) and "pwm=" in line for line in filled):
        table = from_records(_each(lines, _klipper))
        for column in table.columns:
            column.full_scale = 1.0 if column.name.endswith(" pwm") else None
        return table
    if sum("@" in line and len(_MARLIN.findall(line[:_LONG_LINE])) > 1 for line in filled[:100_000]) > 5:
        return _named_heaters(from_records(_each(lines, _marlin)))
    if len(filled) > 1 and share(lambda line: re.search(r'\{\s*".*[\d}"el\]]\s*\},?\s*$', line)) > 0.5:
        return from_records(_each(lines, _json_line))
    if re.match(r'\s*(\[\s*[\[{]|\{\s*")', "".join(line[:20] for line in filled[:3])):
        return from_records(_json_document(lines))
    if share(_PAIR.search) > 0.5:
        table = from_records(_each(lines, _pairs))
        table.shown = None
        return table if len(table.columns) > 1 else None
    return None


def _each(lines: list[str], read: Callable[[str], dict[str, str]]) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(lines, 1):
        if record := read(line[:_LONG_LINE].strip()):
            yield number, record


def _stamped(line: str, read: Callable[[str], dict[str, str]]) -> dict[str, str]:
    """The line's values, with the time that a terminal wrote before them."""
    stamp = {}
    if found := _STAMP.match(line):
        stamp = {"received": found[1]}
    elif found := _UPTIME.match(line):
        stamp = {f"uptime ({found[2]})" if found[2] else "uptime": found[1] or found[3]}
    record = read(line[found.end() :] if found else line)
    return stamp | record if record else {}


def _pairs(line: str) -> dict[str, str]:
    return _stamped(line, lambda text: {name: value + unit for name, value, unit in _PAIR.findall(text)})


def _marlin(line: str) -> dict[str, str]:
    def read(text: str) -> dict[str, str]:
        record: dict[str, str] = {}
        for name, value, target in _MARLIN.findall(text):
            record |= {name: value, f"{name} target": target}
        return record

    return _stamped(line, read) if "@" in line else {}


def _named_heaters(table: Table) -> Table:
    names = {column.name for column in table.columns}
    repeated = r"T( target)?|@" if {"T0", "@0"} <= names else r"T\d( target)?" if "T" in names else "$^"
    table.columns = [x for x in table.columns if not re.fullmatch(repeated, x.name)]  # T and @ are the active hotend's
    for column in table.columns:
        if found := re.fullmatch(r"(?=.)([TBC]?)(@?)(\d?)( target)?", column.name):
            heater = {"B": "bed", "C": "chamber"}.get(found[1], "hotend" + found[3])
            column.aliases = (heater + (" pwm" if found[2] else found[4] or " temp"),)
            column.full_scale = 127.0 if found[2] else None
    return table


def _klipper(line: str) -> dict[str, str]:
    if not (stats := _STATS.match(line)):
        return {}
    record = {"time (s)": stats[1]}
    for heater, text in _HEATER.findall(line):
        record |= {f"{heater} {name}": value for name, value in re.findall(r"(\w+)=(\S+)", text)}
    return record


def _json_line(line: str) -> dict[str, str]:
    def read(text: str) -> dict[str, str]:
        try:
            return dict(_flat(json.loads(text[text.index("{") :].rstrip(",]"))))
        except (ValueError, RecursionError):
            return {}  # a message between the samples, or a line cut short

    return _stamped(line, read)


def _json_document(lines: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    if sum(map(len, lines)) > MAX_BYTES / 4:
        raise InputError(f"One JSON document may have {MAX_BYTES / 4e6:g} MB. Save the log as JSON lines or CSV.")
    try:
        for number, sample in enumerate(_samples(json.loads("\n".join(lines))), 1):
            yield number, dict(_flat(sample))
    except (ValueError, RecursionError) as error:
        raise InputError(f"The log is not valid JSON: {error}. Mend it, or save the log as CSV.") from None


def _samples(value: Any) -> Iterator[Any]:
    """Those of a list, of lists of them, or of an object that holds such a list or a list for each signal."""
    if isinstance(value, dict):
        lists = {key: x for key, x in value.items() if isinstance(x, list) and x}
        longest: list[Any] = max(lists.values(), key=lambda x: (isinstance(x[0], dict | list), len(x)), default=[None])
        if isinstance(longest[0], list) and "columns" in lists:
            names = [str(name) for name in lists["columns"]]
            yield from (dict(zip(names, row, strict=False)) for row in longest if isinstance(row, list))
        elif isinstance(longest[0], dict | list):
            yield from _samples(longest)
        else:
            lists = {key: x for key, x in lists.items() if len(x) == len(longest)}
            yield from (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
    else:
        for item in value:
            yield from item if isinstance(item, list) and item and isinstance(item[0], dict) else [item]


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flat(inner, f"{name}.{key}" if name else str(key))
    else:
        yield _storable(name), "null" if value is None else _storable(str(value))


def _storable(text: str) -> str:
    """JSON can spell half a character, which can be neither stored nor printed."""
    return text if text.isascii() else text.encode(errors="replace").decode()
