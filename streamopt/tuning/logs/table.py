"""A delimited text file as people save it, as a table of text cells, and those cells as numbers."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from streamopt.errors import InputError
from streamopt.tuning.logs.decoding import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_VALUE = re.compile(
    r"[-+−]?(\d{1,3}([., '’\xa0\u202f]\d{3})+|\d*)[.,]?\d+\.?([eE][-+]?\d+)?\s?(%|°[CF]?)?"  # a number
    r"|\d{1,4}[-/. ](\d\d?|[A-Za-z]{3})[-/. ]\d{1,4}([T ].*)?"  # a date
    r"|\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?"  # a clock
)
_MISSING = re.compile(r"|-+|null|none|nan|#?n/?a", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|-|%|°.*|ms|s|secs?|seconds|min|minutes|h|hours", re.IGNORECASE)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+(?:\{1}\d*)?"


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` is indexed by line number, with columns from 0. A name is empty where the file gives none."""

    names: tuple[str, ...]
    cells: pd.DataFrame
    decimal: str | None  # the decimal mark, if the user gave it
    shown: str | None  # the decimal mark, if the first rows show it
    delimiter: str

    def label(self, column: int) -> str:
        return f"column {column + 1} {self.names[column]!r}" if self.names[column] else f"column {column + 1}"

    def listing(self) -> str:
        return ", ".join(f"{k + 1} {name or self.cells[k].iloc[0]!r}" for k, name in enumerate(self.names))

    def complaint(self, column: int, wrong: pd.Series, problem: str) -> InputError:
        line = wrong.idxmax()
        return InputError(f"Line {line}, {self.label(column)}: {self.cells[column][line]!r} {problem}")

    def numbers(self, column: int) -> np.ndarray:
        """NaN where a cell has no digit: empty, NULL, a word such as Bad; and for a spreadsheet's #DIV/0!."""
        text = self.cells[column]
        if (self.decimal or self.shown) == ".":
            try:
                return text.to_numpy(float)
            except ValueError:
                pass
        text = text.str.replace("−", "-").str.replace(r"(?<=\d)[ '’\xa0\u202f](?=\d{3})|\s?(%|°[CF]?)$", "", regex=True)
        mark = self.decimal or _decimal_mark(text.unique()[:5000].tolist()) or self.shown
        sign, name = (".", "point") if self.delimiter == ";" else (",", "comma")
        if mark is None and (unclear := text.str.contains(sign, regex=False)).any():
            problem = f"may have a decimal {name} or a thousands {name}. Give --decimal . or --decimal ,"
            raise self.complaint(column, unclear, problem)
        mark = mark or ("," if self.delimiter == ";" else ".")
        mark, group = (",", ".") if mark == "," else (".", ",")
        grouped = text.str.fullmatch(_GROUPED.format(group, mark))
        text = text.mask(grouped, text[grouped].str.replace(group, "")).str.replace(mark, ".")
        values = pd.to_numeric(text, errors="coerce").astype(float)
        if (wrong := values.isna() & text.str.match(r"(?!#).*\d")).any():
            raise self.complaint(column, wrong, "is not a number. Mend the cell, or choose another column.")
        return values.to_numpy()


def read_table(path: Path, *, decimal: str | None, encoding: str | None, sheet: str | int | None) -> Table:
    decimal = {"point": ".", "comma": ","}.get(decimal or "", decimal)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}.")
    text = read_text(path, encoding=encoding, sheet=sheet)
    head = [line.rstrip("\n") for line in islice(io.StringIO(text[:1_000_000]), 500)]
    scores = {mark: sum(_value_share(_split(line, mark)) for line in head) for mark in _DELIMITERS}
    scores["\t"] *= 1.5  # spaces split at tabs too, and would win by also parting a date from its clock
    delimiter = max(scores, key=scores.__getitem__)
    rows = [_split(line, delimiter) for line in head]
    data = [row for row in rows if _values(row) >= 2]
    _check_layout(path, head, data)
    width = Counter(map(len, data)).most_common(1)[0][0]
    numeric = [k for k in range(width) if 2 * _values([row[k] for row in data if k < len(row)]) > len(data)]
    start = _first_sample(rows, numeric)
    names = _names(rows[:start], numeric, width)
    cells = _cells(text, delimiter, start, max(width, len(names)), path)
    # Comments, repeated headers and totals start with a word where samples have a value.
    if numeric[:1] == [0]:
        words = cells[0][~cells[0].str[:1].str.isdigit()]
        cells = cells.drop(words.index[words.str.match(r"#(?!N/A)|(?i:total|sum|mean|average|min|max)")])
    count = max(k + 1 for k in cells if (k < len(names) and names[k]) or cells[k].ne("").any())
    shown = _decimal_mark([cell for row in data for cell in row])
    return Table(tuple([*names, *[""] * count][:count]), cells, decimal, shown, delimiter)


def _check_layout(path: Path, head: list[str], data: list[list[str]]) -> None:
    remedy = "Save the log as CSV, with a row for each sample and a column for each signal."
    if sum(bool(re.search(r"[A-Za-z]\"?\s*[:=]\s*-?\d", line)) for line in head) > max(len(head) / 2, len(data) / 2):
        raise InputError(f"{path} is not a table: its lines pair names with values, as JSON does. {remedy}")
    if not data:
        raise InputError(f"{path} is not a table of numbers. {remedy}")
    if len(data) < 10 <= min(map(_values, data)):
        raise InputError(f"{path} is not a table of samples: time seems to run along its rows. {remedy}")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])]


def _values(cells: list[str]) -> int:
    return sum(bool(_VALUE.fullmatch(cell)) for cell in cells if len(cell) < 50)


def _value_share(row: list[str]) -> float:
    values = _values(row)
    return values / sum(not _MISSING.fullmatch(cell) for cell in row) if values >= 2 else 0.0


def _first_sample(rows: list[list[str]], numeric: list[int]) -> int:
    """The first row with values in the `numeric` columns, that is not followed by a header."""

    def kind(row: list[str]) -> str:
        cells = [row[k] for k in numeric if k < len(row) and not _MISSING.fullmatch(row[k])]
        return "sample" if 2 * _values(cells) > len(cells) else "text" if len(cells) > 1 else ""

    kinds = [kind(row) for row in rows]
    starts = [k for k in range(len(rows)) if kinds[k] == "sample"]
    return next((k for k in starts if "text" not in kinds[k : k + 4]), starts[0] if starts else 0)


def _names(above: list[list[str]], numeric: list[int], width: int) -> list[str]:
    """The header nearest the samples, joined to its row of units if it has one."""
    above = [row[1:] if row[:1] == ["#"] else row for row in above]
    headers = [row for row in above if sum(map(bool, row)) >= max(2, len(numeric) - 1)]
    if not headers:
        return []
    names = headers[-1]
    units = next(row for row in reversed(above) if any(row))
    repeats = len(headers) > 1 and len(headers[-2]) == len(names) and len(set(names)) < len(names)
    if (repeats or any(map(_UNIT.fullmatch, units))) and (units is not names or len(headers) > 1):
        names = headers[-2] if units is names else names
        names = [
            f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip_longest(names, units, fillvalue="")
        ]
    if len(names) <= max(numeric, default=0) or any(names[width:]):
        return []  # names that do not line up with the columns would be worse than none
    return [name.lstrip("# ") for name in names]


def _cells(text: str, delimiter: str, start: int, width: int, path: Path) -> pd.DataFrame:
    body = text.split("\n", start)[-1]
    body = re.sub(r"(?m)^#(?!N/A).*", "", body) if "#" in body else body
    try:
        cells = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        problem = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + start), str(error).split(": ")[-1].strip())
        raise InputError(f"{path} is not one table: {problem}. Give every row the same columns.") from None
    if not isinstance(cells.index, pd.RangeIndex):
        raise InputError(f"Line {start + 1} has more cells than the rest. Give every row the same columns.")
    cells.index += start + 1
    if (extra := cells.pop(width).str.strip().ne("")).any():
        raise InputError(f"Line {extra.idxmax()} has more cells than the rest. Give every row the same columns.")
    cells = cells.apply(lambda column: column.str.strip())
    filled = cells.ne("").sum(axis=1)
    if delimiter == " " and (short := filled.between(2, width - 1).iloc[:-1]).any():
        raise InputError(f"Line {short.idxmax()} lacks a cell, and spaces cannot show which. Write NaN in its place.")
    return cells[filled > 0]


def _decimal_mark(cells: list[str]) -> str | None:
    """The mark that some cell can only have as its decimal one: 1,5 and 0,125 tell, but 1,125 does not."""
    for mark, other in (",.", ".,"):
        number = re.compile(rf"[-+]?[\d\{other}]*\{mark}\d+([eE][-+]?\d+)?")
        grouped = re.compile(_GROUPED.format(mark, other))
        if any(number.fullmatch(cell) and not grouped.fullmatch(cell) for cell in cells):
            return mark
    return None
