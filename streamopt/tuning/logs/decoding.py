"""The text of a log, whatever its encoding; a workbook's sheet becomes tab-separated text."""

import codecs
import csv
import io
import re
from datetime import timedelta
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from streamopt.errors import InputError


def read_text(path: Path, *, encoding: str | None, sheet: str | int | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            return _sheet_text(CalamineWorkbook.from_filelike(io.BytesIO(raw)), sheet)
        except CalamineError:
            raise InputError(f"{path} is an archive, or a damaged or locked workbook. Save the log as CSV.") from None
    if raw.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed. Unpack it first.")
    if sheet is not None:
        raise InputError(f"{path} is not a workbook. Leave out --sheet.")
    try:
        text = raw.decode(encoding or _encoding(raw))
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown. Give one such as utf-8, cp1251 or shift_jis.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not {encoding} text. Give another --encoding, or none.") from None
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page; names may be garbled
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x00\x1a"))


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 4 * raw[:400].count(0) > len(raw[:400]):
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8"


def _sheet_text(book: CalamineWorkbook, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is None:
        found = [name for name in names if book.get_sheet_by_name(name).height > 5] or names[:1]
    else:
        found = [name for name in names if name.casefold() == str(sheet).casefold()]
        found = found or [name for k, name in enumerate(names, 1) if str(k) == str(sheet)]
    if len(found) != 1:
        listing = ", ".join(f"{k} {name!r}" for k, name in enumerate(names, 1))
        raise InputError(f"Give the name or number of the log's sheet with --sheet. The sheets: {listing}.")
    text = io.StringIO()
    rows = book.get_sheet_by_name(found[0]).to_python(skip_empty_area=False)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
    return text.getvalue()


def _cell_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell).replace("\n", " ")
