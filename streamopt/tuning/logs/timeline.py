"""Rows put in order of time, and signals that were logged apart put on one clock."""

import numpy as np

from streamopt.errors import InputError
from streamopt.tuning.logs.limits import MAX_ROWS
from streamopt.tuning.logs.table import Table
from streamopt.tuning.logs.timestamps import Times

Series = tuple[np.ndarray, np.ndarray]  # times in order, and values
_HOUR = 3600


def usual_step(t: np.ndarray) -> float:
    steps = np.diff(t)
    if not (steps > 0).any():
        raise InputError("Time never advances. Choose another column with --time, or give the step with --dt.")
    return float(f"{np.median(steps[steps > 0]):.9g}")


def in_order(table: Table, times: Times) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows that have a time, oldest first; their times from zero; and notes on what that took."""
    t, notes = times.t.copy(), []
    rows = np.flatnonzero(np.isfinite(t))
    tags = [tag[np.isfinite(t[tag])] for tag in table.tags if np.isfinite(t[tag]).any()]
    in_blocks = tags and sum(tag[-1] - tag[0] for tag in tags) < len(t)  # each tag starts the clock again
    runs = tags if in_blocks else [rows]
    if sum(np.sign(np.diff(t[run])).sum() for run in runs) < 0:
        runs = [run[::-1] for run in runs]
        notes.append("newest row first")
    if times.wall is not None:
        notes += _undo_daylight_saving(t, times.wall, runs)
    rows = np.concatenate(runs)
    rows = rows[np.argsort(t[rows], kind="stable")]
    step = usual_step(np.sort(t[max(tags, key=len, default=rows)]))
    for run in runs:
        back = np.diff(t[run]) < -5 * step
        shuffled = back.mean() > 0.2 and len(np.unique(t[run])) == len(run) if back.any() else False
        if back.any() and not shuffled:
            raise InputError(
                f"Time jumps back at line {table.lines[run[1 + back.argmax()]]}: a restart, a change of clock or "
                "unsorted rows. Keep one side of that line, sort the rows, or choose another column with --time."
            )
    return rows, t[rows] - t[rows[0]], notes


def _undo_daylight_saving(t: np.ndarray, may_spring: np.ndarray, runs: list[np.ndarray]) -> list[str]:
    """Take out jumps of one hour, on the hour, in the small hours. The longest run shows where they are."""
    longest = max(runs, key=len)
    wall = t.copy()
    steps = np.diff(wall[longest])
    slack = 1.5 * np.quantile(steps[steps > 0], 0.9, method="lower") if (steps > 0).any() else 0
    notes = []
    for k in np.flatnonzero((steps < 0) | (steps > _HOUR)) if slack < _HOUR else []:
        shift = _HOUR if steps[k] < 0 else -_HOUR
        change = (wall[longest[k]] // _HOUR + 1) * _HOUR
        if not (0 <= steps[k] + shift <= slack and wall[longest[k + 1]] + shift >= change):
            continue
        if change % 86400 > 4 * _HOUR or (shift < 0 and not may_spring[longest[k]]):
            continue
        for run in runs:
            repeated = (wall[run] >= change - _HOUR) & (wall[run] < change) & (shift > 0)
            again = np.cumsum(repeated & (np.diff(wall[run], prepend=-np.inf) < 0)) > 0
            if repeated.any() and not again.any():
                raise _repeated_hour()
            t[run[(wall[run] >= change) | again]] += shift
        notes.append(f"the clock's hour {'back' if shift > 0 else 'forward'} for daylight saving is undone")
    twice = wall[longest[1:][steps == 0]]
    one_hour = len(twice) > 5 and twice[0] // _HOUR == twice[-1] // _HOUR and twice[0] % 86400 < 4 * _HOUR
    if one_hour and np.ptp(twice) > 0.8 * _HOUR and np.ptp(wall[longest]) > 1.2 * _HOUR:
        raise _repeated_hour()
    return notes


def _repeated_hour() -> InputError:
    return InputError(
        "The hour at the end of daylight saving comes twice, and the rows do not show which is which. "
        "Export the log in UTC, or keep one side of that hour."
    )


def spread(t: np.ndarray) -> np.ndarray:
    """Rows that share a time, spread evenly over it if the clock is coarser than the sampling."""
    stamps, firsts, counts = np.unique(t, return_index=True, return_counts=True)
    if not 1 < len(stamps) < 0.75 * len(t):
        return t
    shares = counts.clip(min=np.median(counts))
    within = np.arange(len(t)) - np.repeat(firsts, counts)
    within[: counts[0]] += int(shares[0] - counts[0])  # the first stamp's earlier rows were not logged
    return t + np.median(np.diff(stamps)) * within / np.repeat(shares, counts)


def on_one_clock(signals: dict[str, Series]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each signal's latest value at pv's times, or at even times if pv too was logged only when it changed."""
    t, pv = signals["pv"]
    step = usual_step(t)
    steps = np.diff(np.unique(t))
    if np.quantile(steps, 0.9) > 1.9 * step or (steps.max() > 5 * step and np.diff(pv).all() and _is_coarse(pv)):
        step = max(float(np.quantile(steps, 0.25)), (t[-1] - t[0]) / MAX_ROWS)
        t = np.arange(t[0], t[-1] + step / 2, step)
    t = t[t + step / 2 > signals["op"][0][0]]
    if len(t) < 2:
        raise InputError("op and pv were not logged over the same time. Choose others with --op and --pv.")
    held = {}
    for role, (times, values) in signals.items():
        latest = np.searchsorted(times, t + (1e-6 if role == "pv" else 0.499) * step, "right") - 1
        held[role] = np.where(latest >= 0, values[latest], np.nan)
    if np.array_equal(t, signals["pv"][0][-len(t) :]):
        held["pv"] = pv[-len(t) :]
    return t, held


def _is_coarse(values: np.ndarray) -> bool:
    """Whether they move mostly by one step of their resolution, so that a silence means no change."""
    moves = np.abs(np.diff(values[np.isfinite(values)]))
    return len(moves) > 0 and np.median(moves) < 2.5 * moves.min()
