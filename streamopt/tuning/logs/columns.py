"""Choosing a log's time, op, pv and set point columns. What the file leaves unclear is asked for, never guessed."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.table import Table, read_table
from streamopt.tuning.logs.timestamps import in_order, is_clock, is_date, seconds, unit_named, words

Column = str | int | None

# The first match gives a column its role, and of two columns with one role the lower rank wins.
_CONVENTIONS = (
    ("sp", 0, r".*\b(sp|sv|set ?point|sollwert|target|ref|reference)\b.*|r"),
    ("pv", 0, r".*\b(pv|process (value|variable)|istwert)\b.*|y"),
    ("op", 0, r".*\b(op|co|(control|controller|pid) (output|out|signal)|stellgr\w+)\b.*|u"),
    ("time", 0, r"t|(elapsed |date )?(time( ?stamp)?|zeit)( (?!ind|id|step|no)\w+)?|datetime|elapsed( \w+)?"),
    ("time", 0, r"t \w?s|t min|epoch|millis"),
    ("time", 1, r"ts|date|secs?|seconds|ms|minutes|hours"),
    ("op", 1, r"(.* )?(heater|valve|duty|pwm|power)( (output|position|cycle|power|pct|percent))?|[flpt](c?v|y) #"),
    ("pv", 1, r"(.* )?(temp|temperature|level|flow|pressure|speed|measured|measurement)( \w)?|[flpt]i?t #"),
)
# Names whose meaning depends on the trade: they take the role that the other columns leave open.
_EITHER = {"cv", "mv", "input", "output", "out"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """Samples, oldest first, with `t` in seconds from zero and NaN for a missing value.

    `columns` says in words where each of "time", "pv", "op" and "sp" came from.
    """

    t: np.ndarray
    op: np.ndarray
    pv: np.ndarray
    sp: np.ndarray | None
    columns: dict[str, str]

    @property
    def dt(self) -> float:
        """The usual step, in seconds."""
        return _usual_step(self.t)

    @property
    def full_scale(self) -> float | None:
        """op at full output, where its column's name shows that."""
        return 100.0 if "%" in self.columns["op"] else None


def read_log(
    path: str | Path,
    *,
    time: Column = None,
    pv: Column = None,
    op: Column = None,
    sp: Column = None,
    dt: float | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read delimited text or a workbook. A column is a name or a number from 1; one left out is found by its name.

    `dt` is the seconds between rows. With a time column as well, it sets that column's unit. The other options
    settle what a file leaves open: `time_unit` is such as "ms" or "min", and `decimal` is "." or ",".
    """
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt must be a positive number of seconds, got {dt}.")
    unit = None if time_unit is None else unit_named(time_unit)
    table = read_table(Path(path), decimal=decimal, encoding=encoding, sheet=sheet)
    _check_one_series(table)
    given = {"time": time, "pv": pv, "op": op, "sp": sp}
    taken = {role: _find(table, role, column) for role, column in given.items() if column is not None}
    if len(set(taken.values())) < len(taken):
        raise InputError(f"--time, --pv, --op and --sp must name different columns. The columns: {table.listing()}.")
    taken = _conventional(table, taken)
    times = _time_columns(table, taken, named=time is not None)
    needs = [f"--{role}" for role in ("pv", "op") if role not in taken]
    if not times and dt is None:
        needs.append("--time (or the seconds between rows with --dt)")
    if needs:
        raise InputError(
            f"Cannot tell which column is which. Give a name or number with {' and '.join(needs)}. "
            f"The columns: {table.listing()}."
        )
    rows, t, clock = _times(table, times, dt, named=time is not None, unit=unit, dayfirst=dayfirst)
    roles = [role for role in ("pv", "op", "sp") if role in taken]
    signals = {role: table.numbers(taken[role])[rows] for role in roles}
    signals = {role: np.where(np.isinf(values), np.nan, values) for role, values in signals.items()}
    for role in ("pv", "op"):
        if np.isnan(signals[role]).all():
            raise InputError(f"There are no numbers in {table.label(taken[role])}. Choose another with --{role}.")
    columns = {"time": clock} | {role: table.label(taken[role]) for role in roles}
    return Log(t=t, op=signals["op"], pv=signals["pv"], sp=signals.get("sp"), columns=columns)


def read_columns(
    path: str | Path,
    *,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[str]:
    """A name for each column that `read_log` accepts: its own, or its number where that is missing or unclear.

    Takes the file options of `read_log`, so that one set serves both; those about time change nothing here.
    """
    names = read_table(Path(path), decimal=decimal, encoding=encoding, sheet=sheet).names
    return [x if x and names.count(x) == 1 and not x.isdecimal() else str(k) for k, x in enumerate(names, 1)]


def _check_one_series(table: Table) -> None:
    """Refuse rows that take turns between tags or loops, which would read as one wildly swinging signal."""
    for k, name in enumerate(table.names):
        cells = table.cells[k].head(200)
        tags = cells.unique()
        named = re.fullmatch(r"(tag|loop|channel|zone|device|sensor)( (id|name|no))?|id", " ".join(words(name)))
        worded = all(re.match(r"[^\W\d]", tag) for tag in tags)
        if (named or worded) and 1 < len(tags) <= len(cells) / 4 and cells.ne(cells.shift()).mean() > 0.9:
            raise InputError(
                f"The log is not a table of one loop: its rows take turns between {tags[0]!r} and {tags[1]!r} in "
                f"{table.label(k)}. Keep one loop, with a row for each time and a column for each signal."
            )


def _bare(name: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]", "", unicodedata.normalize("NFKC", name)).strip()


def _find(table: Table, role: str, column: str | int) -> int:
    wanted = str(column).strip()
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    for simplify in (str, str.casefold, lambda name: _bare(name).casefold()):
        found = [k for k, name in enumerate(table.names) if name and simplify(name) == simplify(wanted)]
        if len(found) == 1:
            return found[0]
    raise InputError(f"--{role} {wanted!r} is not the name or number of one column. The columns: {table.listing()}.")


def _conventional(table: Table, taken: dict[str, int]) -> dict[str, int]:
    """`taken`, and each other role that exactly one column's name claims."""
    claims: dict[str, dict[int, list[int]]] = {}
    either = {}
    for k, name in enumerate(table.names):
        phrase = " ".join(words(_bare(name)))
        spellings = (phrase, phrase + " #") if re.search(r"\d{2}", name) else (phrase,)  # an ISA tag has a number
        match = next((rule for rule in _CONVENTIONS if any(re.fullmatch(rule[2], x) for x in spellings)), None)
        if k in taken.values():
            continue
        if match:
            claims.setdefault(match[0], {}).setdefault(match[1], []).append(k)
        elif phrase in _EITHER:
            either[k] = phrase
    best = {role: ranks[min(ranks)] for role, ranks in claims.items()}
    taken = {role: found[0] for role, found in best.items() if len(found) == 1} | taken
    unclaimed = [role for role in ("pv", "op") if role not in taken and role not in best]
    named = {phrase: k for k, phrase in either.items()}
    if len(unclaimed) == len(either) == 1:
        taken[unclaimed[0]] = next(iter(either))
    elif len(unclaimed) == len(either) == 2:
        # Beside a set point, input and output may be the controller's and not the plant's.
        for op, pv in [("mv", "cv")] if "sp" in taken else [("mv", "cv"), ("input", "output")]:
            if named.keys() == {op, pv}:
                taken |= {"op": named[op], "pv": named[pv]}
    return taken


def _time_columns(table: Table, taken: dict[str, int], *, named: bool) -> list[int]:
    """One column, a date and a clock, or none."""
    columns = range(len(table.names))
    dates = [k for k in columns if is_date(table, k) and not is_clock(table, k)]
    clocks = [k for k in columns if is_clock(table, k) and not is_date(table, k)]
    chosen = [taken["time"]] if "time" in taken else []
    if len(dates) == len(clocks) == 1 and (not named or chosen[0] in dates + clocks):
        return dates + clocks
    stamps = [k for k in columns if is_clock(table, k)]
    if chosen and not named and len(stamps) == 1 and table.cells[chosen[0]].head(50).str.isdecimal().all():
        return stamps if (np.diff(table.cells[chosen[0]].head(50).astype(float)) == 1).all() else chosen  # a row count
    return chosen or (stamps if len(stamps) == 1 else [])


def _times(
    table: Table, columns: list[int], dt: float | None, *, named: bool, unit: str | None, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The rows in order of time, their times, and how they were read."""
    even = np.arange(len(table.cells))
    if not columns and dt is not None:
        return even, even * dt, f"rows {dt:g} s apart, first row first"
    try:
        t, unit = seconds(table, columns, unit=unit or ("seconds" if dt else None), dayfirst=dayfirst)
        rows, t, notes = in_order(t, table.cells.index.to_numpy())
    except InputError:
        if dt is None or named:
            raise
        return _times(table, [], dt, named=False, unit=None, dayfirst=None)
    if dt is not None:
        t, unit = t * (dt / _usual_step(t)), "scaled to --dt"
    source = " and ".join(map(table.label, columns))
    return rows, t, "; ".join([source, unit, f"step {_usual_step(t):.4g} s", *notes])


def _usual_step(t: np.ndarray) -> float:
    steps = np.diff(t)
    return float(f"{np.median(steps[steps > 0]):.9g}")
