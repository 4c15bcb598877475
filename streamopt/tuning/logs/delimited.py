"""Delimited text as people save it: with titles, several header rows, notes beside and totals below."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.limits import MAX_CELLS, check_size
from streamopt.tuning.logs.names import role_named
from streamopt.tuning.logs.numerals import NUMBER, SWITCH, decimal_mark, unit_in
from streamopt.tuning.logs.table import TEXT, Column, Table

_DELIMITERS = {"\t": 1.5, ";": 1.0, ",": 1.0, "|": 1.0, " ": 0.9}  # spaces also part a date from its clock
_STAMP = re.compile(
    r"\d{1,4}[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]\d{1,4}|\d{8}[T_ -]\d{4,6}(\.\d+)?Z?"
    r"|([\w./-]+,? ){0,5}([\w./-]+[T_:])?\d+[:.]\d\d(?<!^\d\.\d\d)([:.]\d\d)?([.,:]\d+)?[\w .+:/\[\]()-]*"
)
_MISSING = re.compile(r"|-+|null|none|nan|#?n/?a", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|-|%|°.*|deg ?[CF]|[mu]?s|secs?|seconds|mins?|minutes|h|hrs?|hours|days?", re.I)
_ASIDE = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|(?i:(grand )?total|summe|sum|mean|average|avg|min|max|std\w*|count)\W*$")
_RECEIVED = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")  # the Arduino serial monitor's time stamp
_REMEDY = "Save the log as CSV, with a row for each sample and a column for each signal."


def delimited_table(lines: list[str]) -> Table:
    received = None
    if sum(bool(_RECEIVED.match(line)) for line in lines[:20]) > 5:
        received = np.array([found[1] if (found := _RECEIVED.match(line)) else "" for line in lines], TEXT)
        lines = [_RECEIVED.sub("", line) for line in lines]
    _join_wrapped(lines)
    head = [line[:20_000] for line in lines[:500]]
    scores = {x: weight * sum(map(_value_share, _split(head, x))) for x, weight in _DELIMITERS.items()}
    delimiter = max(scores, key=scores.__getitem__)
    check_size(
        cells=sum(
            len(line.split(None, MAX_CELLS)) if delimiter == " " else line.count(delimiter) + 1
            for line in lines
            if line
        )
    )
    rows = list(_split(head, delimiter))
    data = [row for row in rows if _values(row) >= 2]
    if not data:
        raise InputError(f"The file is not a table of numbers. {_REMEDY}")
    shown = decimal_mark([cell for row in data for cell in row[:50]])
    if len(data) < 10 <= min(map(_values, data)) or 3 * len(data) < min(map(_values, data)):
        table = _along_rows([row for row in _split(lines, delimiter) if _values(row[:50]) >= 2])
    else:
        width = Counter(map(len, data)).most_common(1)[0][0]
        check_size(columns=width)
        numeric = [k for k in range(width) if 4 * _values([row[k] for row in data if k < len(row)]) > len(data)]
        start = _first_sample(rows, numeric)
        headers = _headers(rows[:start], numeric, width, delimiter)
        width = max(width, len(headers))
        cells, numbers = _body(lines, delimiter, start, width, numeric)
        named = zip_longest(headers, cells, fillvalue=("",))
        table = Table([Column.of(names[0], np.asarray(x), tuple(names[1:])) for names, x in named], numbers)
        while table.columns and not len(table.columns[-1].cells):
            table.columns.pop()
        if received is not None:
            table.columns.append(Column.of("received", received[numbers - 1]))
    for column in table.columns:
        if (unit := unit_in(column.sample())) and not re.search(r"[(\[%]", column.name):
            column.name = f"{column.name} ({unit})".strip()
    table.shown, table.delimiter = shown, delimiter
    return table


def _join_wrapped(lines: list[str]) -> None:
    """Put a quoted cell that spans lines on the first of them, and drop quotes that never close."""
    for k, line in enumerate(lines):
        if line.count('"') % 2:
            ends = [end for end in range(k + 1, min(k + 30, len(lines))) if lines[end].count('"') % 2]
            if ends and re.search(r'(^|[,;\t|]) *"[^"]*$', line):
                lines[k : ends[0] + 1] = [" ".join(lines[k : ends[0] + 1])] + [""] * (ends[0] - k)
            else:
                lines[k] = line.replace('"', "")


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    for line in lines:
        if '"' not in line:
            cells = line.split(None if delimiter == " " else delimiter)
        else:
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = []
        yield [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return len(cell) < 70 and bool(NUMBER.fullmatch(cell) or cell.lower() in SWITCH or _STAMP.fullmatch(cell))


def _values(cells: list[str]) -> int:
    return sum(map(_is_value, cells))


def _value_share(row: list[str]) -> float:
    values = _values(row[:50])
    return values / sum(not _MISSING.fullmatch(cell) for cell in row[:50]) if values >= 2 else 0.0


def _along_rows(rows: list[list[str]]) -> Table:
    length = max(map(len, rows))
    check_size(rows=length)
    named = not any(_is_value(row[0]) for row in rows)
    columns = [Column.of(row[0] if named else "", np.array(row[named:], TEXT)) for row in rows]
    return Table(columns, np.ones(length, int))


def _first_sample(rows: list[list[str]], numeric: list[int]) -> int:
    """The first row with values in the `numeric` columns, that is not followed by a header."""

    def kind(row: list[str]) -> str:
        cells = [row[k] for k in numeric if k < len(row) and not _MISSING.fullmatch(row[k])]
        if not cells or row[0].startswith("#"):
            return ""
        if 2 * _values(cells) > len(cells) or (_is_value(cells[0]) and _is_value(row[0])):
            return "sample" if len(cells) > 1 else ""
        return "header" if len(set(cells)) > 1 and not _values(cells) else ""

    kinds = [kind(row) for row in rows]
    starts = [k for k in range(len(rows)) if kinds[k] == "sample"]
    for k in starts:
        later = [rows[j] for j in range(k, min(k + 12, len(rows))) if kinds[j] == "header"]
        known = max(map(_roles, rows[max(k - 3, 0) : k]), default=0)
        if all(row in rows[:k] or _roles(row) + 1 < known for row in later):
            return k
    return starts[0] if starts else 0


def _headers(above: list[list[str]], numeric: list[int], width: int, delimiter: str) -> list[tuple[str, ...]]:
    """Each column's name with its unit, then its cells in the other header rows."""
    above = [row[1:] if row[:1] == ["#"] else row for row in above if any(row)]
    if delimiter == " ":
        above = [re.split(r" (?![(\[])", " ".join(row)) if len(row) > width else row for row in above]
        above = [row for row in above if len(row) == width]  # names out of line would be worse than none
    needed = max(2, len(numeric) - 1)
    rows = [row for row in above if sum(map(bool, row)) >= needed and len(row) >= max(numeric, default=0)][-6:]
    rows = [row for row in rows if 2 * _values(row) < sum(map(bool, row))] or rows[-1:]
    if not rows:
        return []
    names = max(reversed(rows), key=lambda row: (not _is_units(row), _roles(row)))
    below = above[above.index(names) + 1 :]
    units = next((row for row in below if _is_units(row)), [])
    others = [row for row in rows if row is not names and row is not units and len(row) == len(names)]
    headers: list[tuple[str, ...]] = []
    for k, name in enumerate(names):
        aliases = [row[k] for row in others if row[k]]
        if not name or names.count(name) > 1:
            name = " ".join([*aliases[:1], name])
        unit = units[k].strip("()[]") if k < len(units) else ""
        name = " ".join(name.lstrip("#/ ").split())
        headers.append((f"{name} ({unit})" if unit else name, *aliases))
    return [("",), *headers] if len(names) == max(numeric, default=0) == width - 1 else headers  # R names no index


def _roles(row: list[str]) -> int:
    return sum(bool(role_named(cell)) for cell in set(row))


def _is_units(row: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, row)) and not _roles([x for x in row if not _UNIT.fullmatch(x)])


def _regular(lines: list[str], delimiter: str, width: int) -> np.ndarray | None:
    """The cells of lines that all begin with a digit and have `width` unquoted cells, as most of a long log's do."""
    text = delimiter.join(lines)
    if delimiter == " " or '"' in text or {line.count(delimiter) for line in lines} != {width - 1}:
        return None
    if not all(first.isdigit() for first in {line[:1] for line in lines}):
        return None
    return np.strings.strip(np.array(text.split(delimiter), TEXT)).reshape(-1, width)


def _body(
    lines: list[str], delimiter: str, start: int, width: int, numeric: list[int]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each column's cells, and each row's line."""
    last = len(lines)
    while last > start and _values(next(_split([lines[last - 1]], delimiter)) if lines[last - 1] else []) < 2:
        last -= 1
    header = set(lines[:start])
    numbers: list[int] = []

    def samples(first: int, part: list[str]) -> Iterator[list[str]]:
        for line, row in enumerate(_split(part, delimiter), first + 1):
            if not any(row[:width]) or lines[line - 1] in header:
                continue
            if not row[0][:1].isdigit() and (len(row) == 1 or (0 in numeric and _ASIDE.match(row[0]))):
                continue
            if len(row) > width and NUMBER.fullmatch(row[width]):
                raise InputError(f"Line {line} has more cells than the rest. Give every row the same columns.")
            if delimiter == " " and len(row) != width and not all(map(_is_value, row[:width])):
                row = row[:1] + ["?"] * (width - 1)  # words such as I/O Timeout shift the cells
            if delimiter == " " and 1 < len(row) < width and line < last:
                raise InputError(f"Line {line} lacks a cell, and spaces cannot show which. Write NaN in its place.")
            numbers.append(line)
            yield row[:width] + [""] * (width - len(row))

    chunks: list[np.ndarray] = [np.zeros((0, width), TEXT)]
    for first in range(start, last, size := 100_000 // width):
        part = lines[first : min(first + size, last)]
        if (cells := _regular(part, delimiter, width)) is not None and header.isdisjoint(part):
            numbers += range(first + 1, first + 1 + len(part))
        else:
            cells = np.array(list(samples(first, part)), TEXT).reshape(-1, width)
        check_size(cells=len(numbers) * width)
        chunks.append(cells)
    return [np.concatenate([x[:, k] for x in chunks]) for k in range(width)], np.array(numbers, int)
