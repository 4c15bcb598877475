"""What historians add to a table: a quality beside each value, and rows or times of its own for each tag."""

import re
from dataclasses import replace

import numpy as np

from streamopt.tuning.logs.limits import check_size
from streamopt.tuning.logs.names import bare, claim, phrase
from streamopt.tuning.logs.numerals import NUMBER, SWITCH
from streamopt.tuning.logs.table import Column, Table
from streamopt.tuning.logs.timestamps import is_clock, is_date

_TAG = re.compile(
    r"(.* )?(tag|entity|item|point|node|var|variable|signal|sensor|channel|metric|topic|field|parameter"
    r"|loop|zone|device) ?(id|name|no|index|path)?|name|id|key"
)
_VALUE = re.compile(r"((var|tag|float|num|numeric) ?)?(value|val)|state|reading|payload|wert|valor|valeur|v")
_GOOD = re.compile(r"good.*|ok|valid|gut|192", re.I)
_BAD = re.compile(r"bad|uncertain|questionable|invalid|suspect|stale|fail|fault|error|comm|schlecht", re.I)


def is_quality(column: Column) -> bool:
    named = re.search(r"\b(quality|qual|status|validity|q)$", phrase(column.name))
    return column.mostly(lambda cell: _GOOD.fullmatch(cell) and (named or cell != "192")) or (
        bool(named) and column.mostly(_BAD.match)
    )


def drop_bad_values(table: Table) -> None:
    """A quality column speaks for the one that it is named after; else for the one before it, or alone for all."""
    qualities = [column for column in table.columns if is_quality(column)]
    signals = [x for x in table.columns if x not in qualities and not _is_time(x)] if qualities else []
    for quality in qualities:
        coded = quality.mostly(str.isdecimal)  # OPC counts 192 and above as good
        bad = [bool(_BAD.match(x)) or (coded and x.isdecimal() and float(x) < 192) for x in quality.cells]
        owners = [x for x in signals if bare(x.name) and quality.name.startswith(bare(x.name))]
        owners = sorted(owners, key=lambda x: len(bare(x.name)))[-1:]
        before = [x for x in table.columns[: table.columns.index(quality)] if x in signals][-1:]
        for column in owners or (before if len(qualities) > 1 else signals):
            if column.mostly(_is_reading):
                column.cells[np.isin(column.rows, quality.rows[bad])] = "bad"


def by_tag(table: Table) -> Table:
    """A column for each tag, if the table has a row for each; else the table as it is."""
    columns = table.columns
    if len(columns) > 3 and [is_clock(x) and is_date(x) for x in columns] == [True, False] * (len(columns) // 2):
        return _stacked(table)
    times = [x for x in columns if _is_time(x)]
    rest = [x for x in columns if x not in times and not is_quality(x)]
    rest.sort(key=lambda x: not _TAG.fullmatch(phrase(x.name)))
    values = [x for x in rest if _VALUE.fullmatch(phrase(x.name))]
    readings = [x for x in rest if x.mostly(_is_reading)]
    tag = next((x for x in rest if x not in values and _holds_tags(x, values, readings)), None)
    if tag is None:
        return table
    signals = [x for x in rest if x is not tag and (x in values or x in readings)]
    signals = [x for x in signals if claim(x)[0] != "other" and (x in values or not _TAG.fullmatch(phrase(x.name)))]
    if values and phrase(tag.name) != "entity id":  # Home Assistant puts an entity's attributes beside its state
        signals = values
    names = list(dict.fromkeys(tag.cells))
    check_size(columns=len(names) * len(signals))
    codes = np.full(len(table.lines), -1)
    code = {name: k for k, name in enumerate(names)}
    codes[tag.rows] = [code[name] for name in tag.cells]
    found = list(times)
    for k, name in enumerate(names):
        for signal in signals:
            own = codes[signal.rows] == k
            label = name if signal in values or len(signals) == 1 else f"{name} {signal.name}"
            setting = name.startswith("climate.") and signal.name == "temperature"
            if own.any():
                aliases = (f"{name} target",) if setting else ()
                found.append(Column(label, signal.cells[own], signal.rows[own], aliases))
    return replace(table, columns=found, tags=[np.flatnonzero(codes == k) for k in range(len(names))])


def _is_time(column: Column) -> bool:
    return is_clock(column) or is_date(column) or claim(column)[0] == "time"


def _is_reading(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell[:60])) or cell.lower() in SWITCH


def _holds_tags(column: Column, values: list[Column], readings: list[Column]) -> bool:
    named = bool(_TAG.fullmatch(phrase(column.name)))
    if not named and column in readings:
        return False
    cells = column.cells
    if phrase(column.name) == "entity id":
        return True
    if not 1 < len(set(cells[:200_000]) | set(column.sample())) <= len(cells) / 4:
        return False
    others = [x for x in readings if x is not column]
    if np.mean(cells[1:] != cells[:-1]) > 0.9:
        return column not in readings or bool(values) or phrase(column.name) not in ("sensor", "signal")
    return (named and bool(values) and len(others) < 2) or (
        column not in readings and ((named and bool(values)) or len(others) == 1)
    )


def _stacked(table: Table) -> Table:
    """Pairs of columns, a time and a value, one below the other."""
    pairs = len(table.columns) // 2
    moved = [replace(x, rows=x.rows + k // 2 * len(table.lines)) for k, x in enumerate(table.columns)]
    times = moved[::2]
    time = Column("time", np.concatenate([x.cells for x in times]), np.concatenate([x.rows for x in times]))
    return replace(table, columns=[time, *moved[1::2]], lines=np.tile(table.lines, pairs), tags=[x.rows for x in times])
