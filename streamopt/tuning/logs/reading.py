"""A file to a `Log`, through its container, its layout and its columns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs import arrays, containers, tags, timeline, timestamps, workbooks
from streamopt.tuning.logs.columns import find, signal_columns, time_columns
from streamopt.tuning.logs.delimited import delimited_table
from streamopt.tuning.logs.numerals import numbers
from streamopt.tuning.logs.records import record_table
from streamopt.tuning.logs.table import Table

Column = str | int | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """Samples, oldest first, with `t` in seconds from zero and NaN for a missing value.

    `columns` says in words where each of "time", "pv", "op" and "sp" came from.
    `full_scale` is op at full output, where the log shows that.
    """

    t: np.ndarray
    op: np.ndarray
    pv: np.ndarray
    sp: np.ndarray | None
    columns: dict[str, str]
    full_scale: float | None = None

    @property
    def dt(self) -> float:
        """The usual step, in seconds."""
        return timeline.usual_step(self.t)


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
    """Read a log, or standard input for `-`. A column is a name or a number from 1; one left out is worked out.

    `dt` is the seconds between rows. With a time column as well, it sets that column's unit. The other options
    settle what a file leaves open: `time_unit` is such as "ms" or "min", and `decimal` is "." or ",".
    """
    if dt is not None and not 1e-12 <= dt <= 1e12:
        raise InputError(f"--dt must be a positive number of seconds, from 1e-12 to 1e12, got {dt}.")
    unit = None if time_unit is None else timestamps.unit_named(time_unit)
    table = _table(Path(path), decimal, encoding, sheet)
    given = {"time": time, "pv": pv, "op": op, "sp": sp}
    taken = {role: find(table, role, column) for role, column in given.items() if column is not None}
    if len(set(taken.values())) < len(taken):
        raise InputError(f"--time, --pv, --op and --sp must name different columns. The columns: {table.listing()}.")
    clock = time_columns(table, taken)
    rows = np.arange(len(table.lines))
    t, notes = rows.astype(float), []
    if clock:
        try:
            times = timestamps.seconds(table, clock, unit=unit or ("seconds" if dt else None), dayfirst=dayfirst)
            rows, t, order = timeline.in_order(table, times)
            notes = [" and ".join(map(table.label, clock)), "scaled to --dt" if dt else times.unit, *order]
        except InputError:
            if dt is None or time is not None or table.tags:
                raise
    at = np.full(len(table.lines), np.nan)
    at[rows] = t
    chosen = signal_columns(table, taken, clock, at)
    needs = [f"--{role}" for role in ("pv", "op") if role not in chosen]
    if not clock and dt is None:
        needs.append("--time (or the seconds between rows with --dt)")
    if needs:
        raise InputError(
            f"Cannot tell which column is which. Give a name or number with {' and '.join(needs)}. "
            f"The columns: {table.listing()}."
        )
    roles: dict[str, int] = {role: chosen[role][0] for role in ("pv", "op", "sp") if role in chosen}
    t, signals, held = _samples(table, roles, rows, t)
    if (even := timeline.spread(t)) is not t:
        notes.append("rows that share a time are spread evenly")
    t = (even - even[0]) * (dt / timeline.usual_step(even) if dt else 1)
    step = timeline.usual_step(t)
    notes = [*notes[:2], f"step {step:.4g} s", *notes[2:]] if notes else [f"rows {dt:g} s apart, first row first"]
    columns = {"time": "; ".join(notes)}
    for role, k in roles.items():
        remarks = [chosen[role][1], "held between its entries" * (role in held)]
        if "%" in table.columns[k].name and np.nanmin(signals[role]) >= 0 and 0 < np.nanmax(signals[role]) <= 1:
            remarks.append("never above 1, so check that these are not fractions")
        columns[role] = "; ".join(filter(None, [table.label(k), *remarks]))
    source = table.columns[roles["op"]]
    full_scale = source.full_scale or (100.0 if "%" in source.name else None)
    return Log(t=t, op=signals["op"], pv=signals["pv"], sp=signals.get("sp"), columns=columns, full_scale=full_scale)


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
    names = [column.name for column in _table(Path(path), decimal, encoding, sheet).columns]
    return [x if x and names.count(x) == 1 and not x.isdecimal() else str(k) for k, x in enumerate(names, 1)]


def _table(path: Path, decimal: str | None, encoding: str | None, sheet: str | int | None) -> Table:
    decimal = {"point": ".", "comma": ","}.get(decimal or "", decimal)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}.")
    raw = containers.unpacked(path)
    if raw.startswith(workbooks.MAGIC):
        table = delimited_table(workbooks.sheet_lines(raw, sheet))
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook. Leave out --sheet.")
    elif raw.startswith(b"MATLAB") and b"MAT-file" in raw[:30]:
        table = arrays.matlab_table(raw)
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        table = arrays.parquet_table(raw)
    else:
        lines = containers.text_lines(raw, encoding)
        table = record_table(lines) or delimited_table(lines)
    if len(table.lines) < 2 or len(table.columns) < 2:
        raise InputError(f"{path} is not a table of samples. Give a log with op and pv over time.")
    table.decimal = decimal
    for column in table.columns:
        timestamps.spell_out(column)
    tags.drop_bad_values(table)
    return tags.by_tag(table)


def _samples(
    table: Table, roles: dict[str, int], rows: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
    """The times, each role's values, and the roles that were logged apart from pv or only when they changed."""
    values, logged = {}, {}
    for role, k in roles.items():
        every, given = np.full(len(table.lines), np.nan), np.zeros(len(table.lines), bool)
        every[table.columns[k].rows], given[table.columns[k].rows] = numbers(table, k), True
        values[role], logged[role] = every[rows], given[rows]
        if np.isnan(values[role]).all() and role != "sp":
            raise InputError(f"There are no numbers in {table.label(k)}. Choose another with --{role}.")
    sparse = [role for role in roles if 0 < logged[role].mean() < 0.75 or (table.tags and logged[role].any())]
    if not sparse:
        return t, values, []
    series = {role: (t[logged[role]], values[role][logged[role]]) for role in roles if logged[role].any()}
    series["pv"] = timeline.spread(series["pv"][0]), series["pv"][1]
    if all(np.array_equal(t[logged["pv"]], times) for role, (times, _) in series.items() if role != "pv"):
        return t[logged["pv"]], {role: x for role, (_, x) in series.items()}, []
    t, values = timeline.on_one_clock(series)
    return t, values, [role for role in sparse if role != "pv"]
