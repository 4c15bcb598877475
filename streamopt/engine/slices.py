"""Runs a search as a series of short jobs. Each maps bytes to bytes, so any worker gives the same result."""

import pickle
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import moocore
import numpy as np

from streamopt.engine.loop import Update
from streamopt.search import Tracker
from streamopt.search.population import Array

Report = TypeVar("Report")

_SPELL = 3  # generations over which a search must pay
_MOST_OBJECTIVES = 4  # with more, a hypervolume costs more than the generations that it saves


def pack(tracker: Tracker, env: Any = None, fronts: Sequence[Array] = ()) -> bytes:
    """With its latest `fronts`. They are pickled together, since a problem may know its environment by identity."""
    return pickle.dumps((tracker, env, list(fronts)))


async def track_in_slices(
    packed: bytes,
    env: Any,
    report: Callable[[Tracker, Update, bool], Report],
    run: Callable[[Callable[[], Any]], Awaitable[Any]],
    *,
    threshold: float,
    stride: int,
    patience: int,
    least_gain: float = 0.0,
) -> AsyncIterator[tuple[bytes, Report]]:
    """Like `track` for one event and a packed tracker, with each slice done by `run(job)`.

    After every `stride` generations it yields the tracker, packed again, and what `report(tracker, update, is_last)`
    made of it. Slices are counted in generations, not seconds, and the tracker is packed between them even within one
    process, so that neither speed nor place can change a digit. A front also counts as converged once its
    hypervolume grows by less than the share `least_gain` in a generation.
    """
    change: tuple[Any, float] | None = env, threshold
    left, is_last = patience, False
    while not is_last:
        generations = min(stride, left)
        left -= generations
        packed, is_last, found = await run(partial(_slice, packed, change, generations, not left, least_gain, report))
        change = None
        yield packed, found


def _slice(
    packed: bytes,
    change: tuple[Any, float] | None,
    generations: int,
    is_last: bool,
    least_gain: float,
    report: Callable[[Tracker, Update, bool], Report],
) -> tuple[bytes, bool, Report]:
    tracker, env, fronts = pickle.loads(packed)
    if change:
        (env, tracker.threshold), fronts = change, []
        tracker.wake()
    changes, shift = tracker.changes, 0.0
    for _ in range(generations):
        front = tracker.step(env)
        fronts, shift = [*fronts[-_SPELL:], front.f], max(shift, tracker.shift)
        if converged := tracker.converged or _has_stalled(fronts, least_gain):
            break
    update = Update(env, front, tracker.changes > changes, converged, shift, tracker.threshold)
    found = report(tracker, update, is_last or converged)
    return pack(tracker, env, fronts), is_last or converged, found


def _has_stalled(fronts: list[Array], least_gain: float) -> bool:
    old, new = fronts[0], fronts[-1]
    if not (least_gain and len(fronts) > _SPELL and len(old) and len(new) and new.shape[1] <= _MOST_OBJECTIVES):
        return False
    corner = new.max(axis=0) + 0.1 * np.ptp(new, axis=0)
    before, now = (moocore.hypervolume(front, ref=corner) for front in (old, new))
    return bool(abs(now - before) < _SPELL * least_gain * now)
