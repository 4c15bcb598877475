"""A log's time column, in seconds."""

import re
from itertools import product

import numpy as np
import pandas as pd

from streamopt.errors import InputError
from streamopt.tuning.logs.table import Table

_UNITS = {
    "nanoseconds": (1e-9, "ns|nanos(econds?)?"),
    "microseconds": (1e-6, "[uµμ]s(ec)?|micros(econds?)?"),
    "milliseconds": (1e-3, "ms(ecs?)?|millis(econds?|ecs?)?"),
    "seconds": (1.0, "s|secs?|seconds?|sek(unden)?"),
    "minutes": (60.0, "m|mins?|minute[sn]?"),
    "hours": (3600.0, "h|hrs?|hours?"),
    "days": (86400.0, "d|days?"),
}
_DATES = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%d %b %y")
_CLOCKS = (" %H:%M:%S.%f", " %I:%M:%S.%f %p", " %H:%M", " %I:%M %p", "")
_REMEDY = "Write times as seconds or as 2024-01-31 13:00:00, or choose another column with --time."


def words(name: str) -> list[str]:
    """The lower-case words of a column's name: `loopTime_ms` has three."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def unit_named(name: str) -> str:
    for unit, (_, spelling) in _UNITS.items():
        if re.fullmatch(spelling, name.strip().lower()):
            return unit
    raise InputError(f"--time-unit must be ns, us, ms, s, min, h or d, got {name!r}.")


def is_clock(table: Table, column: int) -> bool:
    return _mostly(table, column, r".*\d:\d\d")


def is_date(table: Table, column: int) -> bool:
    return _mostly(table, column, r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3})\1\d")


def _mostly(table: Table, column: int, pattern: str) -> bool:
    return bool(table.cells[column].head(50).str.match(pattern).mean() > 0.5)


def seconds(table: Table, columns: list[int], *, unit: str | None, dayfirst: bool | None) -> tuple[np.ndarray, str]:
    """Seconds from any origin, NaN for a row without a time, and the unit in words. Two columns are date and clock."""
    first = columns[0]
    if not is_date(table, first) and not is_clock(table, first):
        return _counted(table, first, unit)
    text = table.cells[first] if len(columns) == 1 else table.cells[first] + " " + table.cells[columns[1]]
    text = text.where(text.str.contains(r"\d"))
    if is_date(table, first):
        return _dated(table, first, text, dayfirst), "dates"
    return _clocked(table, first, text, unit), "hours, minutes and seconds"


def _counted(table: Table, column: int, given: str | None) -> tuple[np.ndarray, str]:
    values, name = table.numbers(column), words(table.names[column])
    if np.isfinite(values).sum() < 2:
        raise InputError(f"There are no times in {table.label(column)}. {_REMEDY}")
    for unit, (scale, spelling) in _UNITS.items():
        if unit == given or (not given and any(re.fullmatch(spelling, word) for word in name)):
            return (values - np.nanmin(values)) * scale, unit
    size, step = np.nanmedian(values), np.nanmedian(np.abs(np.diff(values[np.isfinite(values)])))
    for unit, (scale, _) in list(_UNITS.items())[:4]:
        if 6e8 < size * scale < 4e9:
            return (values - np.nanmin(values)) * scale, f"{unit} since 1970"
    if (
        30_000 < size < 60_000
        and (step < 1e-3 or "date" in name)
        and not np.isclose(step * 1e4, round(step * 1e4) or 1)
    ):
        return (values - np.nanmin(values)) * 86400, "spreadsheet days"
    if step >= 100 or re.search(r"[(\[].*\w", table.names[column]):
        raise InputError(
            f"The unit of {table.label(column)} is unclear: it rises by {step:g} a row. "
            "Give --time-unit (ms, s, min or h), or the seconds between rows with --dt."
        )
    return values, "no unit given, taken as seconds (else give --time-unit)"


def _dated(table: Table, column: int, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True).str.replace(r" (UTC|GMT)$", "Z", regex=True)
    if re.match(r"\d{4}-\d\d-\d\d(?!.*[Mm]$)", text.dropna().iloc[0]):
        readings = [pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")]
    else:
        text = text.str.replace(r"^(\d+)[-/. ](\w+)[-/. ](\d+),?[T ]*", r"\1 \2 \3 ", regex=True).str.strip()
        text = text.str.replace(r"(:\d\d:\d\d)(?!\.)", r"\1.0", regex=True)
        sample = text.dropna().head(1)
        barred = {True: "%m %d", False: "%d %m", None: "none"}[dayfirst]
        layouts = [date + clock for date, clock in product(_DATES, _CLOCKS) if not date.startswith(barred)]
        layouts = [x for x in layouts if pd.to_datetime(sample, format=x, errors="coerce").notna().all()] or layouts[:1]
        readings = [pd.to_datetime(text, format=layout, errors="coerce") for layout in layouts]
    whole = [reading for reading in readings if reading.count() == text.count()]
    if not whole:
        raise table.complaint(
            column, max(readings, key=pd.Series.count).isna() & text.notna(), f"is no date. {_REMEDY}"
        )
    best, *others = sorted(((x - x.min()).dt.total_seconds().to_numpy() for x in whole), key=np.nanmax)
    # Day or month first? Within one day it makes no difference, and over midnight only one reading has no gap.
    gap = np.abs(np.diff(best[np.isfinite(best)])).max(initial=0)
    if gap > 43_200 and any(not np.allclose(best, other, equal_nan=True) for other in others):
        raise table.complaint(
            column, text.notna(), "may have the day or the month first. Give --dayfirst or --monthfirst."
        )
    return best


def _clocked(table: Table, column: int, text: pd.Series, unit: str | None) -> np.ndarray:
    parts = text.str.upper().str.replace(",", ".").str.extract(r"^(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?) ?([AP]M)?$")
    if (wrong := parts[2].isna() & text.notna()).any():
        raise table.complaint(column, wrong, f"is no time. {_REMEDY}")
    hour, minute, second = (parts[k].astype(float) for k in range(3))
    if hour.isna().all() and (unit == "hours" or parts[3].notna().any()):
        hour, minute, second = minute, second, 0 * second
    elif hour.isna().all() and unit != "minutes" and not text.str.contains("[.,]", na=False).any():
        problem = "may be hours:minutes or minutes:seconds. Give --time-unit h for the first, or min for the second."
        raise table.complaint(column, text.notna(), problem)
    period = 3600 if hour.isna().all() else 86400
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * parts[3].eq("PM")).fillna(0)
    values = np.array(3600 * hour + 60 * minute + second)
    values[np.isfinite(values)] = np.unwrap(values[np.isfinite(values)], period=period)  # past midnight
    return values


def in_order(t: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows that have a time, oldest first; their times from zero; and notes on what that took."""
    rows, notes = np.flatnonzero(np.isfinite(t)), []
    steps = np.diff(t[rows])
    if not steps.any():
        raise InputError("Time never advances. Choose another column with --time, or give the step with --dt.")
    if np.sum(steps < 0) > np.sum(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
        notes.append("newest row first")
    if (back := steps < -5 * np.median(steps[steps > 0])).any():
        raise InputError(
            f"Time jumps back at line {lines[rows[1 + back.argmax()]]}: a restart, a change of clock or unsorted rows. "
            "Keep one side of that line, sort the rows, or choose another column with --time."
        )
    rows = rows[np.argsort(t[rows], kind="stable")]
    t = t[rows] - t[rows[0]]
    stamps, firsts, counts = np.unique(t, return_index=True, return_counts=True)
    if len(stamps) < 0.75 * len(t):  # a clock coarser than the sampling
        shares = counts.clip(min=np.median(counts))
        within = np.arange(len(t)) - np.repeat(firsts, counts)
        within[: counts[0]] += int(shares[0] - counts[0])  # the first stamp's earlier rows were not logged
        t = t + np.median(np.diff(stamps)) * within / np.repeat(shares, counts)
        notes.append("rows that share a time are spread evenly")
    return rows, t - t[0], notes
