"""A log's time column, in seconds."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.names import claim, phrase, words
from streamopt.tuning.logs.numerals import numbers
from streamopt.tuning.logs.table import TEXT, Column, Table

_UNITS = {
    "nanoseconds": (1e-9, "ns|nanos(econds?)?"),
    "microseconds": (1e-6, "[uµμ]s(ec)?|micros(econds?)?"),
    "milliseconds": (1e-3, "ms(ecs?)?|millis(econds?|ecs?)?"),
    "seconds": (1.0, "s|secs?|seconds?|sek(unden)?|seg(undos)?"),
    "minutes": (60.0, "m|mins?|minute[sn]?"),
    "hours": (3600.0, "h|hrs?|hours?"),
    "days": (86400.0, "d|days?"),
}
_MONTHS = (
    *("j[aä]n|ene|gen", "f[eé][bv]", "m[aä]r|mr[zt]", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|aoû", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]"),
)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))?(?:\s?([AP])\.?\s?M\b\.?)?", re.I)
_ZONE = re.compile(r"(?:(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?|(Z|UTC|MES?Z|[A-Z]{1,4}T)\b)")
_SUMMER = re.compile(r"\w+DT|[CEWM]EST|BST|MESZ")
_DATE = re.compile(r"\d{1,4}([-/. ]) ?\d\d?\1 ?\d|\d{4}年|\d[-/. ]*[^\W\d]{3,9}[-/., ]*\d|[^\W\d]{3,9}\.? +\d\d?\b")
_COMPACT = re.compile(
    r"((?:19|20)?\d\d)(0[1-9]|1[0-2])([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)?(?:\.?(\d{3})|\.(\d+))?Z?"
)
_REMEDY = "Write times as seconds or as 2024-01-31 13:00:00, or choose another column with --time."


@dataclass(eq=False)
class Times:
    """Seconds from any origin for each row, NaN if it has none."""

    t: np.ndarray
    unit: str
    wall: np.ndarray | None = None  # for a local clock, where midnight is at 0: the rows on days when it may go forward


def unit_named(name: str) -> str:
    for unit, (_, spelling) in _UNITS.items():
        if re.fullmatch(spelling, name.strip().lower()):
            return unit
    raise InputError(f"--time-unit must be ns, us, ms, s, min, h or d, got {name!r}.")


def is_clock(column: Column) -> bool:
    return column.mostly(lambda cell: len(cell) < 70 and re.search(r"(^|[\sT_:])\d+:\d\d", cell))


def is_date(column: Column) -> bool:
    def dated(cell: str) -> bool:
        text = _taken_apart(cell)[0]
        return bool(_DATE.search(text)) and not np.isnan(_days(text)).all()

    return column.mostly(dated)


def spell_out(column: Column) -> None:
    """Put the separators into times such as 20250626105500, 20250626, 105500 and 10.55.00."""
    timely = claim(column)[0] == "time" or re.search(r"time|date|day|hhmm|clock|uhr", phrase(column.name))

    def rewrite(pattern: str, template: str) -> None:
        if column.mostly(re.compile(pattern).search):
            column.cells = np.array([re.sub(pattern, template, cell) for cell in column.cells], TEXT)

    def full(cell: str) -> re.Match[str] | None:
        found = _COMPACT.fullmatch(cell) if len(cell.partition(".")[0]) > 11 else None
        return found if found and (len(found[1]) == 4 or (timely and found[6] and not found[7])) else None

    if all(map(full, column.sample()[1:-1])) and column.mostly(full):
        column.cells = np.array([_spelled(x) if (x := full(cell)) else cell for cell in column.cells], TEXT)
    rewrite(r"(?<=\d{4}[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)|(?<=-\d\d[ T_])(\d\d)[.-](\d\d)[.-](\d\d)", r"\1\4:\2\5:\3\6")
    if timely:
        if len(set(column.cells[:5])) < 3:
            rewrite(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(\.0)?$", r"\1-\2-\3")
        if "dat" not in phrase(column.name):
            rewrite(r"^(\d\d?)\.([0-5]\d)\.([0-5]\d)$", r"\1:\2:\3")
        _spell_clock(column)


def _spelled(found: re.Match[str]) -> str:
    year, month, day, hour, minute, second, milli, fraction = found.groups("")
    return f"{('20' + year)[-4:]}-{month}-{day} {hour}:{minute}:{second or '00'}.{milli or fraction or 0}"


def _spell_clock(column: Column) -> None:
    """Numbers are a clock's digits if they never reach 60, and leap to the next hundred where they would."""
    if not column.mostly(lambda cell: re.fullmatch(r"\d{1,6}(\.\d+)?", cell)):
        return
    try:
        values = column.cells.astype(float)
    except ValueError:
        return
    if not np.isfinite(values).all():
        return
    hour, minute, second = values // 10_000, values // 100 % 100, values % 100
    if len(values) < 3 or not ((hour >= 0) & (hour < 24) & (minute < 60) & (second < 60)).all():
        return

    def leaps(t: np.ndarray) -> int:
        steps = np.abs(np.diff(t))
        return int(np.sum(steps > 1.3 * np.median(steps[steps > 0]) + 1)) if steps.any() else 0

    padded = column.mostly(lambda cell: re.fullmatch(r"0\d{5}", cell)) and values.max() < 1e5
    plain, clock = leaps(values), leaps(np.unwrap(3600 * hour + 60 * minute + second, period=86400))
    if (plain and 2 * clock < plain) or "hhmmss" in column.name.lower():
        short = values.max() < 2400 and not padded  # which could as well be hours and minutes
        cells = (
            f"{m:.0f}:{s:02.0f}" if short else f"{h:.0f}:{m:02.0f}:{s:09.6f}"
            for h, m, s in zip(hour, minute, second, strict=True)
        )
        column.cells = np.array(list(cells), TEXT)


def seconds(table: Table, chosen: list[int], *, unit: str | None, dayfirst: bool | None) -> Times:
    """Two columns are a date and a clock."""
    k, column = chosen[0], table.columns[chosen[0]]
    if is_date(column) or is_clock(column):
        cells = column.cells
        if len(chosen) == 2:
            clocks = table.columns[chosen[1]].spread(len(table.lines))[column.rows]
            cells = np.array([re.sub(r"[ T]00:00:00\S*", "", x) for x in cells], TEXT) + " " + clocks
        times = _dated(table, k, cells, dayfirst) if is_date(column) else _clocked(table, k, unit)
    else:
        times = _counted(table, k, unit)
    t, wall = np.full(len(table.lines), np.nan), np.zeros(len(table.lines), bool)
    t[column.rows], wall[column.rows] = times.t, False if times.wall is None else times.wall
    return Times(t, times.unit, None if times.wall is None else wall)


def _counted(table: Table, k: int, given: str | None) -> Times:
    values, name = numbers(table, k), words(table.columns[k].name)
    if np.isfinite(values).sum() < 2:
        raise InputError(f"There are no times in {table.label(k)}. {_REMEDY}")
    for unit, (scale, spelling) in _UNITS.items():
        if unit == given or (not given and any(re.fullmatch(spelling, word) for word in name)):
            return Times((values - np.nanmin(values)) * scale, unit)
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    size, step = np.nanmedian(values), np.median(steps) if len(steps) else 0.0
    for unit, (scale, _) in list(_UNITS.items())[:4]:
        if 6e8 < size * scale < 4e9:
            return Times((values - np.nanmin(values)) * scale, f"{unit} since 1970")
    dated = (30_000 < size < 60_000 or 7e5 < size < 7.5e5) and (step < 1e-2 or "date" in name)
    if dated and not np.isclose(step * 1e4, round(step * 1e4) or 1):
        return Times(np.round(values * 86400, 3), "days", np.floor(values) % 7 == (1 if size < 7e5 else 2))
    if step >= 100 or re.search(r"[(\[].*\w", table.columns[k].name):
        raise InputError(
            f"The unit of {table.label(k)} is unclear: it rises by {step:g} a row. "
            "Give --time-unit (ms, s, min or h), or the seconds between rows with --dt."
        )
    return Times(values, "no unit given, taken as seconds (else give --time-unit)")


@lru_cache(4096)
def _days(text: str) -> tuple[float, ...]:
    """A date's ordinal with the day first, with the month first and with the year first; NaN where it has none."""
    digits = re.findall(r"\d{1,9}", text)
    n = [int(x) for x in digits]
    months = [k for word in words(text) for k, x in enumerate(_MONTHS, 1) if re.match(x, word)]
    if months and len(n) in (1, 2):
        day, year = n[::-1] if len(n) == 2 and len(digits[0]) == 4 else [*n, 2000][:2]
        orders = [(year, months[-1], day)] * 3
    elif len(n) == 3:
        orders = [(n[0], n[1], n[2])] * 3
        orders[:2] = orders[:2] if len(digits[0]) == 4 else [(n[2], n[1], n[0]), (n[2], n[0], n[1])]
    else:
        return (np.nan,) * 3

    def ordinal(year: int, month: int, day: int) -> float:
        try:
            return date(year + 2000 * (year < 100), month, day).toordinal()
        except ValueError:
            return np.nan

    return tuple(ordinal(*order) for order in orders)


def _clock_seconds(clock: re.Match[str]) -> float:
    hour = int(clock[1]) % 12 + 12 * (clock[5] in "Pp") if clock[5] else int(clock[1])
    return 3600 * hour + 60 * int(clock[2]) + float(f"{clock[3] or 0}.{clock[4] or 0}")


@lru_cache(64)
def _zone(text: str) -> tuple[float | None, str]:
    """The offset in seconds, and the rest of the text. Of a zone's name only summer time matters."""
    if not (zone := _ZONE.match(text.strip())):
        return None, text
    rest = " ".join(re.findall(r"\b\d{4}\b", text.strip()[zone.end() :]))
    if zone[4]:
        return 3600.0 * bool(_SUMMER.fullmatch(zone[4])), rest
    return float(zone[1] + "1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0)), rest


def _taken_apart(cell: str) -> tuple[str, float, float | None]:
    """The date's text, the clock's seconds, and the zone's offset."""
    cell = re.sub(r"(?<=/\d{4}):", " ", cell[:70]) if "/" in cell else cell[:70]
    if not (clock := _CLOCK.search(cell)):
        return cell, 0, None
    offset, rest = _zone(cell[clock.end() :])
    return f"{cell[: clock.start()]} {rest}", _clock_seconds(clock), offset


def _dated(table: Table, k: int, cells: np.ndarray, dayfirst: bool | None) -> Times:
    days, clocks, zoned = np.empty((len(cells), 3)), np.zeros(len(cells)), False
    for row, cell in enumerate(cells):
        day, clock, offset = _taken_apart(cell)
        days[row], clocks[row], zoned = _days(day), clock - (offset or 0), zoned or offset is not None
    wanted = np.isfinite(days).any(axis=1) | np.strings.isdigit(cells.astype("U1"))
    readings = list(days.T) if dayfirst is None else [days[:, int(not dayfirst)]]
    whole = [x for x in readings if np.isfinite(x[wanted]).all()]
    if not whole:
        wrong = min((np.isnan(x) & wanted for x in readings), key=np.sum)
        raise table.complaint(k, int(wrong.argmax()), f"is no date. {_REMEDY}")
    best = min(((x - np.nanmin(x)) * 86400 + clocks for x in whole), key=np.nanmax)
    # Day or month first? Within one day it makes no difference, and over midnight only one reading has no gap.
    gap = np.diff(np.sort(best[np.isfinite(best)])).max(initial=0)
    if gap > 43_200 and len(whole) > 1 and not np.array_equal(whole[0], whole[1], equal_nan=True):
        raise table.complaint(k, 0, "may have the day or the month first. Give --dayfirst or --monthfirst.")
    sundays = [x for x in np.unique(whole) if x % 7 == 0 and date.fromordinal(int(x)).month in (3, 4, 9, 10)]
    return Times(best, "dates", None if zoned else np.asarray(np.isin(whole, sundays).any(axis=0)))


def _clocked(table: Table, k: int, unit: str | None) -> Times:
    cells = table.columns[k].cells
    values, period = np.full(len(cells), np.nan), 86400
    for row, cell in enumerate(cells):
        days = re.match(r"(\d+)(?: days?,? |d ?|\.(?=\d\d:))", cell)
        if not (clock := _CLOCK.match(cell, days.end() if days else 0, 70)):
            if cell[:1].isdigit():
                raise table.complaint(k, row, f"is no time. {_REMEDY}")
        elif clock[3] or clock[5] or unit == "hours":
            offset = _zone(cell[clock.end() :])[0] or 0
            values[row] = _clock_seconds(clock) - offset + (86400 * int(days[1]) if days else 0)
        elif unit == "minutes" or clock[4] or period == 3600:
            values[row], period = 60 * int(clock[1]) + float(f"{clock[2]}.{clock[4] or 0}"), 3600
        else:
            problem = (
                "may be hours:minutes or minutes:seconds. Give --time-unit h for the first, or min for the second."
            )
            raise table.complaint(k, row, problem)
    values[np.isfinite(values)] = np.unwrap(values[np.isfinite(values)], period=period)  # past midnight
    return Times(values, "hours, minutes and seconds", np.ones(len(cells), bool) if period > 3600 else None)
