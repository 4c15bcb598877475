"""A workbook's sheet as tab-separated lines, with percentages as they are shown."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from streamopt.errors import InputError
from streamopt.tuning.logs.containers import opening
from streamopt.tuning.logs.limits import MAX_COLUMNS, check_size

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
Sheets = dict[str, Callable[[], Iterable[Iterable[object]]]]


def sheet_lines(raw: bytes, sheet: str | int | None) -> list[str]:
    with opening("workbook"), warnings.catch_warnings(action="ignore"):
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
        if archive and "xl/workbook.bin" not in archive.namelist():
            sheets = _ods(archive) if "content.xml" in archive.namelist() else _xlsx(raw)
        else:
            sheets = _xls(raw)
        lines, size = [], 0
        for row in sheets[_chosen(sheets, sheet)]():
            lines.append("\t".join(map(_text, row)))
            size += len(lines[-1])
            if lines[-1]:
                check_size(size=size, rows=len(lines))
        return lines


def _chosen(sheets: Sheets, sheet: str | int | None) -> str:
    names = list(sheets)
    if sheet is None:
        found = [name for name in names if len(names) > 1 and _has_samples(sheets[name]())] or names[:1]
    else:
        found = [name for name in names if name.casefold() == str(sheet).casefold()]
        found = found or [name for k, name in enumerate(names, 1) if str(k) == str(sheet)]
    if len(found) != 1:
        listing = ", ".join(f"{k} {name!r}" for k, name in enumerate(names, 1))
        raise InputError(f"Give the name or number of the log's sheet with --sheet. The sheets: {listing}.")
    return found[0]


def _has_samples(rows: Iterable[Iterable[object]]) -> bool:
    return sum(sum(bool(re.match(r"-?\d", _text(x))) for x in row) > 1 for row in islice(rows, 200)) > 5


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())


def _xlsx(raw: bytes) -> Sheets:
    import openpyxl

    def shown(cell: Any) -> object:
        percent = type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|[\\_].', "", cell.number_format)
        return f"{100 * cell.value:.12g}%" if percent else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[object]]:
        sheet.reset_dimensions()  # else every row is padded out to the farthest cell
        return (map(shown, row[:MAX_COLUMNS]) for row in sheet.iter_rows())

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _xls(raw: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))

    def rows(name: str) -> Iterable[Iterable[object]]:
        return book.get_sheet_by_name(name).iter_rows()

    return {name: partial(rows, name) for name in book.sheet_names}


def _ods(archive: zipfile.ZipFile) -> Sheets:
    def attributes(element: ElementTree.Element) -> dict[str, str]:
        return {key.rpartition("}")[2]: value for key, value in element.items()}

    sheets: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag.endswith("}table"):
            sheets[attributes(element)["name"]], rows = rows, []
        elif element.tag.endswith("}table-row"):
            row: list[str] = []
            for cell in element:
                given = attributes(cell)
                text = given.get("value") or given.get("date-value") or " ".join(cell.itertext())
                text = f"{100 * float(text):.12g}%" if given.get("value-type") == "percentage" else text
                row += [text] * min(int(given.get("number-columns-repeated", 1)), MAX_COLUMNS - len(row))
            while row and not row[-1]:
                row.pop()
            repeats = int(attributes(element).get("number-rows-repeated", 1)) if row else 1
            check_size(rows=len(rows) + repeats, cells=len(row) * (len(rows) + repeats))
            rows += [row] * repeats
            element.clear()
    return {name: rows.copy for name, rows in sheets.items()}
