"""Runs a search as a series of short jobs. Each maps bytes to bytes, so any worker gives the same result."""

import math
import pickle
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from streamopt.engine.loop import Update, advance
from streamopt.search import Tracker

Report = TypeVar("Report")


def pack(tracker: Tracker, env: Any = None) -> bytes:
    """The two are pickled together, since a problem may know its environment by identity."""
    return pickle.dumps((tracker, env))


async def track_in_slices(
    packed: bytes,
    env: Any,
    report: Callable[[Tracker, Update, bool], Report],
    run: Callable[[Callable[[], Any], bool], Awaitable[Any]],
    *,
    threshold: float,
    stride: int,
    patience: int,
) -> AsyncIterator[tuple[bytes, Report]]:
    """Like `track` for one event and a packed tracker, with each slice done by `run(job, is_first)`.

    After one generation, and then after every `stride`, it yields the tracker, packed again, and what
    `report(tracker, update, is_last)` made of it. Slices are counted in generations, not seconds, and the tracker is
    packed between them even within one process, so that neither speed nor place can change a digit.
    """
    change: tuple[Any, float] | None = env, threshold
    left, is_last = patience, False
    while not is_last:
        generations = 1 if change else min(stride, left)
        left -= generations
        job = partial(_slice, packed, change, generations, not left, report)
        packed, is_last, found = await run(job, bool(change))
        change = None
        yield packed, found


def _slice(
    packed: bytes,
    change: tuple[Any, float] | None,
    generations: int,
    is_last: bool,
    report: Callable[[Tracker, Update, bool], Report],
) -> tuple[bytes, bool, Report]:
    tracker, env = pickle.loads(packed)
    if change:
        env, tracker.threshold = change
        tracker.wake()
    end = tracker.generation + generations
    update = advance(tracker, env, math.inf, lambda: tracker.converged or tracker.generation >= end)
    is_last = is_last or update.converged
    found = report(tracker, update, is_last)
    return pack(tracker, env), is_last, found
