"""Choosing a log's time, op, pv and set point columns: by their names, then by their data, and else by asking."""

import re
from collections.abc import Callable
from itertools import product

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.names import bare, claim, parts, phrase, words
from streamopt.tuning.logs.numerals import numbers
from streamopt.tuning.logs.table import Table
from streamopt.tuning.logs.tags import is_quality
from streamopt.tuning.logs.timestamps import is_clock, is_date

Choice = tuple[int, str]  # a column, and why it was chosen if its name alone does not say


def find(table: Table, role: str, column: str | int) -> int:
    """The column that the user means."""
    wanted = str(column).strip()
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.columns):
        return int(wanted) - 1
    spellings: list[Callable[[str], str]] = [str, str.casefold, lambda name: re.sub(r"\s", "", bare(name).casefold())]
    for simplify in spellings:
        target = simplify(wanted)
        found = [k for k, x in enumerate(table.columns) if target and target in map(simplify, (x.name, *x.aliases))]
        if len(found) == 1:
            return found[0]
    part = {*words(wanted), *re.findall(r"\d+", wanted)}  # a loop's or a heater's name
    found = [k for k, x in enumerate(table.columns) if words(wanted) and part <= parts(x) and claim(x)[0] == role]
    if len(found) == 1:
        return found[0]
    raise InputError(f"--{role} {wanted!r} is not the name or number of one column. The columns: {table.listing()}.")


def time_columns(table: Table, taken: dict[str, int]) -> list[int]:
    """One column, a date and a clock, or none."""
    free = {
        k: x
        for k, x in enumerate(table.columns)
        if len(x.cells) and (k not in taken.values() or k == taken.get("time"))
    }
    dates, clocks = ([k for k, x in free.items() if test(x)] for test in (is_date, is_clock))
    days = [k for k in dates if k not in clocks or free[k].mostly(lambda cell: cell.endswith("00:00:00"))]
    hours = [k for k in clocks if k not in dates]
    if len(days) == len(hours) == 1 and taken.get("time", days[0]) in days + hours:
        return days + hours
    if "time" in taken:
        return [taken["time"]]

    def steps(k: int) -> np.ndarray:
        return np.diff(numbers(table, k, strict=False)[:2000])

    def is_count(k: int) -> bool:
        return k not in clocks + dates and bool((np.abs(steps(k)) == 1).all())

    def is_even(k: int) -> bool:
        rises = steps(k)
        return len(rises) > 4 and bool(np.ptp(np.quantile(rises, [0.1, 0.9])) < 0.3 * np.median(rises))

    named = sorted((k for k, x in free.items() if claim(x)[0] == "time"), key=lambda k: claim(free[k])[1])
    named = [k for k in named if len(free[k].cells) > 1 and (bare(free[k].name) != "T" or k in clocks or is_even(k))]
    if found := named + [k for k in clocks if k not in named]:
        return [min(found, key=lambda k: (k in days, is_count(k) and not re.search(r"[(\[_]", free[k].name)))]
    return [k for k in list(free)[:1] if not claim(free[k])[0] and is_even(k) and not is_count(k)]


def signal_columns(table: Table, taken: dict[str, int], times: list[int], t: np.ndarray) -> dict[str, Choice]:
    """`taken`, and as many of pv, op and sp as the log settles. `t` is each row's time."""
    chosen = {role: (k, "") for role, k in taken.items() if role != "time"}
    claims = {k: claim(x) for k, x in enumerate(table.columns) if k not in times and k not in taken.values()}
    claims = {k: ("", 2) if x[0] == "time" and bare(table.columns[k].name) == "T" else x for k, x in claims.items()}
    claims = {k: x for k, x in claims.items() if x[0] not in ("time", "other") and not is_quality(table.columns[k])}
    traces = {k: trace for k in (*claims, *taken.values()) if k not in times and (trace := _trace(table, k, t)).size}
    claims = {k: x for k, x in claims.items() if k in traces}
    moving = {k for k, trace in traces.items() if np.ptp(trace) > 0 or len(set(table.columns[k].cells[:100_000])) > 9}

    def named(role: str) -> list[int]:
        found = [k for k, x in claims.items() if x[0] == role]
        lively = [k for k in found if k in moving or role == "sp"]
        return [k for k in lively if claims[k][1] == min(claims[j][1] for j in lively)]

    def pool(role: str) -> list[int]:
        if role in chosen:
            return [chosen[role][0]]
        spare = [k for k in claims if k in moving and not _is_ramp(traces[k])]
        still = [k for k, x in claims.items() if x[0] == role]
        if not named(role) and any(claims[k][1] == 0 for k in still):
            return [k for k in still if claims[k][1] == 0]  # a loop in manual, or a frozen sensor
        either = [k for k in claims if claims[k][0] == "either" and k in moving]
        return named(role) or either or [k for k in spare if not claims[k][0]] or still

    pairs = [(op, pv) for op, pv in product(pool("op"), pool("pv")) if op != pv]
    why = ""
    if len(pairs) > 1:
        pairs, why = _most_alike(table, pairs), "named alike"
    unnamed = any(k in claims and not claims[k][0] for pair in pairs for k in pair)
    if len(pairs) > 1 or unnamed:
        sp = [traces[k] for k in ([chosen["sp"][0]] if "sp" in chosen else named("sp")) if k in traces]
        pairs, why = _by_data(table, pairs, traces, sp, taken)
    pools = {role: pool(role) for role in ("op", "pv")}
    for side, (role, candidates) in enumerate(pools.items()):
        left = list({pair[side] for pair in pairs}) or candidates
        if role in chosen or len(left) != 1:
            continue
        if len(candidates) == 1 and claims[left[0]][0] == role:
            rivals = any(x[0] == role and k not in moving for k, x in claims.items() if k != left[0])
            chosen[role] = left[0], "the one that moves" if rivals else ""
        elif pairs:
            chosen[role] = left[0], why
    if "sp" not in chosen and "pv" in chosen:
        for k, pv in _only(_most_alike(table, [(sp, chosen["pv"][0]) for sp in named("sp")])):
            if traces[k].any() or pv not in traces or traces[pv].min() <= 0:  # else it stands for a loop that is off
                chosen["sp"] = k, ""
    return chosen


def _only(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return pairs if len(pairs) == 1 else []


def _trace(table: Table, k: int, t: np.ndarray) -> np.ndarray:
    """A column's held values at even times over the log, or nothing if it is no signal."""
    column = table.columns[k]
    if not len(column.cells) or is_clock(column) or (not column.name and 2 * len(column.cells) < len(t)):
        return np.empty(0)
    values, own = numbers(table, k, strict=False), t[column.rows]
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(own))
    if not len(known):
        return np.empty(0)
    known = known[np.argsort(own[known], kind="stable")]
    grid = np.linspace(np.nanmin(t), np.nanmax(t), min(len(t), 1000))
    latest = np.searchsorted(own[known], grid + 1e-6 * np.ptp(grid), "right") - 1
    trace = values[known][latest.clip(0)]
    if np.ptp(trace) == 0:
        trace[-1] = values[known][np.abs(values[known] - trace[0]).argmax()]  # a pulse too brief for the grid
    return trace


def _is_ramp(trace: np.ndarray) -> bool:
    """Whether it is a counter or a second clock."""
    line = np.linspace(trace[0], trace[-1], len(trace))
    return len(trace) > 20 and bool(np.abs(trace - line).max() <= np.ptp(trace) * 1.5 / len(trace))


def _most_alike(table: Table, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The pairs in which neither column has more of its name in common with another."""
    own = {k: parts(table.columns[k]) for k in {k for pair in pairs for k in pair}}
    most: dict[int, int] = {}
    for pair in pairs:
        for k in pair:
            most[k] = max(most.get(k, 0), len(own[pair[0]] & own[pair[1]]))
    return [(a, b) for a, b in pairs if len(own[a] & own[b]) == most[a] == most[b]]


def _by_data(
    table: Table,
    pairs: list[tuple[int, int]],
    traces: dict[int, np.ndarray],
    sp: list[np.ndarray],
    taken: dict[str, int],
) -> tuple[list[tuple[int, int]], str]:
    """The one pair of op and pv that the data bear out, or those that stay plausible."""
    if len(pairs) > 200 or any(k not in traces for pair in pairs for k in pair):
        return pairs, ""

    def is_copy(k: int, others: set[int]) -> bool:
        return any(j < k and _explained(traces[j], traces[k]) > 1 - 1e-6 for j in others)

    def may_be_set_point(op: int, pv: int) -> bool:
        near = np.median(np.abs(traces[op] - traces[pv])) < 0.05 * np.ptp(traces[op])
        return bool(near) and "op" not in taken and not claim(table.columns[op])[0]

    ops = {op for op, _ in pairs} if len({pv for _, pv in pairs}) == 1 else set()
    pairs = [(op, pv) for op, pv in pairs if not is_copy(op, ops) and not may_be_set_point(op, pv)]
    if len(pairs) == 1:
        op, pv = pairs[0]
        if _follows(traces[op], traces[pv]) > 0.5 or len(traces) - len(sp) == 2:
            return pairs, "the only other signal that moves"
        return [], ""
    stepped = [(op, pv) for op, pv in pairs if _changes(traces[op]) < min(0.6, _changes(traces[pv]) / 1.5)]
    scores = sorted(((_follows(traces[op], traces[pv]), (op, pv)) for op, pv in stepped), reverse=True)
    if scores and scores[0][0] > 0.6 and (len(scores) == 1 or scores[1][0] < 0.75 * scores[0][0]):
        return [scores[0][1]], "op steps and pv follows"
    if len(pairs) == 2 and pairs[0] == pairs[1][::-1]:
        if len(sp) == 1:
            near, far = sorted((np.median(np.abs(traces[pv] - sp[0])), (op, pv)) for op, pv in pairs)
            if 3 * near[0] < far[0]:
                return [near[1]], "pv keeps near the set point"
        for op, pv in pairs:
            names = phrase(table.columns[op].name), phrase(table.columns[pv].name)
            causal = _follows(traces[op], traces[pv]) > _follows(traces[pv], traces[op])
            if names == ("mv", "cv") or (names == ("input", "output") and causal and not sp):
                return [(op, pv)], "taken as the plant's input and output"
    return pairs, ""


def _changes(trace: np.ndarray) -> float:
    return float(np.mean(np.diff(trace) != 0))


def _explained(x: np.ndarray, y: np.ndarray) -> float:
    x, y = ((z - z.mean()) / (np.ptp(z) or 1) for z in (x, y))
    return float((x @ y) ** 2 / ((x @ x) * (y @ y) or 1))


def _follows(op: np.ndarray, pv: np.ndarray) -> float:
    """The share of pv's variance that op explains through one lag and a dead time."""
    n, best = len(op), 0.0
    for lag, rest in product(np.geomspace(0.5, 10 * n, 14), (op[0], op.mean())):
        response = np.convolve(op - rest, np.exp(-np.arange(n) / lag))[:n]
        for delay in {1, n // 100 + 1, n // 30 + 1, n // 12 + 1}:
            best = max(best, _explained(response[:-delay], pv[delay:]))
    return best
