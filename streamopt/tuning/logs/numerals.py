"""Cells as numbers, whatever the locale."""

import re
from contextlib import suppress

import numpy as np

from streamopt.tuning.logs.table import Table

SWITCH = {
    **dict.fromkeys(("on", "true", "yes", "open", "high", "heating", "running", "ein", "an", "wahr"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "low", "idle", "stopped", "aus", "falsch"), 0.0),
}
NUMBER = re.compile(
    r"['=\"]*([-+−–(]?(?:\d{1,3}(?:[., '’\xa0\u202f\u2009]\d{3}|,\d\d(?=,))+(?:[.,]\d+)?|(?:\d*[.,])?\d+\.?)"
    r"(?:[eE][-+−]?\d+)?[-)]?)"
    r"\s?(%|[°º℃]\s?[CF]?|[^\W\d]{1,7}(?:/[^\W\d]{1,4})?|m3/h)?\"?"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d\d)*(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = str.maketrans("−–(", "---", " '’\xa0\u202f\u2009)")
_OTHER = {".": ",", ",": "."}


def _digits(cell: str) -> str:
    found = NUMBER.fullmatch(cell[:60])
    text = found[1].translate(_PLAIN) if found else ""
    return "-" + text[:-1] if text.endswith("-") else text


def decimal_mark(cells: list[str]) -> str | None:
    """The mark that the cells can only have as their decimal one: 1,5 and 1.234.567 tell, but 1,125 does not."""
    votes = []
    for text in map(_digits, cells):
        if marks := re.findall("[.,]", text):
            if not _GROUPED[marks[-1]].fullmatch(text):
                votes.append(marks[-1])
            elif len(marks) > 1:
                votes.append(_OTHER[marks[-1]])
    return max(".,", key=votes.count) if votes else None


def unit_in(cells: list[str]) -> str:
    """The unit that the cells carry, if they have just one."""
    units = {found[2] for cell in cells if (found := NUMBER.fullmatch(cell[:60]))}
    return units.pop() or "" if len(units) == 1 else ""


def numbers(table: Table, k: int, *, strict: bool = True) -> np.ndarray:
    """A number for each cell: 1 and 0 for on and off, NaN for other words. `strict` refuses what is unclear."""
    cells = table.columns[k].cells
    mark = table.decimal or _mark(table, k, strict=strict)
    if mark == ".":
        with suppress(ValueError):
            return _in_range(cells.astype(float))
    known: dict[str, float] = {}
    units = set()
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if cell not in known:
            if len(known) > 100_000:
                known.clear()
            known[cell], unit = _number(cell, mark)
            units |= {unit} - {""}
            if strict and np.isnan(known[cell]) and re.match(r"[-+.]?\d(?!\.#)", cell):
                raise table.complaint(k, row, "is not a number. Mend the cell, or choose another column.")
            if strict and len(units) > 1:
                raise table.complaint(k, row, "has another unit than the cells above. Write them all in one.")
        values[row] = known[cell]
    return _in_range(values)


def _in_range(values: np.ndarray) -> np.ndarray:
    """Loggers write the largest float for a missing value. Squares of what is left neither overflow nor vanish."""
    size = np.abs(values)
    return np.where(size > 1e38, np.nan, np.where(size < 1e-38, 0.0, values))


def _number(cell: str, mark: str) -> tuple[float, str]:
    if not (found := NUMBER.fullmatch(cell[:60])):
        return SWITCH.get(cell.lower(), np.nan), ""
    whole, _, fraction = _digits(cell).partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    try:
        return float(f"{whole}.{fraction}" if fraction else whole), found[2] or ""
    except ValueError:
        return np.nan, ""


def _mark(table: Table, k: int, *, strict: bool) -> str:
    cells = table.columns[k].cells
    marked = (np.strings.find(cells, ".") >= 0) | (np.strings.find(cells, ",") >= 0)
    some, plain = (x[:: len(x) // 500 + 1].tolist() for x in (cells[marked], cells[~marked]))
    some = [text for text in map(_digits, some) if text]
    if mark := decimal_mark(some):
        return mark
    if not some or not table.delimiter + (table.shown or "") or (table.shown and not table.delimiter):
        return "," if any("," in text for text in some) and not table.shown else "."
    sign = "," if "," in some[0] else "."
    hundreds = [text for text in map(_digits, plain) if re.fullmatch(r"-?\d{3}", text)]
    if hundreds and all(text.lstrip("-").find(sign) < 3 for text in some):
        return _OTHER[sign]  # 998 and 999, then 1.000
    if table.shown:
        return table.shown
    if strict and sign == ("." if table.delimiter == ";" else ","):
        name = "point" if sign == "." else "comma"
        problem = f"may have a decimal {name} or a thousands {name}. Give --decimal . or --decimal ,"
        raise table.complaint(k, int(marked.argmax()), problem)
    return sign
