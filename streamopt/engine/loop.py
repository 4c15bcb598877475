"""`track`: the asyncio loop that steps a tracker under a stream of environments and yields its fronts."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar, get_args

from streamopt.errors import InputError, unknown
from streamopt.search import Front, Tracker
from streamopt.search.problem import is_async, waiter

Unit: TypeAlias = Literal["generations", "evaluations", "seconds"]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Update:
    """The front under `env`. `changed` says that the sentries noticed a change since the update before.

    `shift` is the largest that they measured in that time, and `threshold` what it was compared with.
    """

    env: Any
    front: Front
    changed: bool
    converged: bool
    shift: float = 0.0
    threshold: float = 0.0


@dataclass(frozen=True)
class Clock:
    """Holds each environment for `length` units, and the first for `first` if that is given.

    Generations are never cut short, and each environment gets at least one. Evaluations spent beyond one
    environment's allowance come out of the next. Seconds count only while the tracker works.
    """

    length: float
    unit: Unit = "generations"
    first: float | None = None

    def __post_init__(self) -> None:
        if self.unit not in get_args(Unit):
            raise unknown("clock", self.unit, get_args(Unit))
        for length in (self.length, self.first):
            if length is not None and not 0 < length < float("inf"):
                raise InputError(f"An environment must last a positive number of {self.unit}, not {length!r}.")

    def _read(self, tracker: Tracker) -> float:
        if self.unit == "seconds":
            return time.perf_counter()
        return tracker.generation if self.unit == "generations" else tracker.evaluations


class _Thread:
    """Runs generations, and has the event loop await what async objectives return.

    It is not of the loop's own pool, which those objectives may need while it waits for them.
    """

    def __init__(self) -> None:
        self._loop, self._pool = asyncio.get_running_loop(), ThreadPoolExecutor(1)
        self._awaited: asyncio.Future[Any] | None = None
        self._job: Future[Any] | None = None
        self._closed = False

    async def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        context = copy_context()
        context.run(waiter.set, self._wait)
        self._job = self._pool.submit(context.run, function, *arguments)
        return await asyncio.wrap_future(self._job)

    def _wait(self, values: Awaitable[Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(self._await(values), self._loop).result()

    async def _await(self, values: Awaitable[Any]) -> Any:
        self._awaited = asyncio.ensure_future(values)
        if self._closed:
            self._awaited.cancel()
        return await self._awaited

    def close(self) -> None:
        self._closed = True
        if self._awaited:
            self._awaited.cancel()
        self._pool.shutdown(wait=False)
        if self._job and not self._job.done() and not self._loop.is_closed():
            self._loop.run_in_executor(None, self._pool.shutdown)  # so that the loop outlives the last generation


async def track(
    tracker: Tracker,
    events: AsyncIterable[Any],
    *,
    interval: float = 0.1,
    patience: int = 10_000,
    clock: Clock | None = None,
) -> AsyncGenerator[Update, None]:
    """Step `tracker` under the newest environment from `events`, and yield its fronts.

    An update comes one generation after each event, then every `interval` seconds until the front has converged
    or `patience` generations have passed; then the engine rests until the next event, or ends if `events` has.
    Events that arrive while it is busy merge into the newest. Generations run in a worker thread, so leave the
    tracker alone except between updates. Async objectives and constraints are awaited on the caller's loop.

    With a `clock` the engine goes in lockstep instead: it takes every event in turn, searches under it for as long
    as the clock says, converged or not, and yields one update. Only an async problem then needs the thread.
    """
    if clock:
        length, owed = clock.first or clock.length, 0.0
        with closing(_Thread()) as thread:
            async for event in events:
                hold = partial(_hold, tracker, event, clock, length - owed)
                update, owed = await thread.run(hold) if is_async(tracker.problem) else hold()
                length = clock.length
                yield update
                await asyncio.sleep(0)  # lets a cancellation in
        return

    newest: deque[Any] = deque(maxlen=1)
    arrived = asyncio.Event()
    last = 0

    async def read() -> None:
        try:
            async for event in events:
                newest.append(event)
                arrived.set()
        finally:
            arrived.set()

    def over() -> bool:
        return bool(newest) or tracker.converged or tracker.generation >= last

    reader, thread = asyncio.create_task(read()), _Thread()
    try:
        while newest or not reader.done():
            if not newest:
                arrived.clear()
                await arrived.wait()
                continue
            env, last = newest.pop(), tracker.generation + patience
            tracker.wake()
            yield await thread.run(advance, tracker, env, 0.0, over)
            while not over():
                if reader.done():
                    reader.result()  # a failed source is reported now, not after a search that may never settle
                yield await thread.run(advance, tracker, env, interval, over)
        reader.result()
    finally:
        reader.cancel()
        thread.close()


def _hold(tracker: Tracker, env: Any, clock: Clock, length: float) -> tuple[Update, float]:
    """Search for `length` on the clock. Also returns the overrun that the next environment pays for."""
    end = clock._read(tracker) + length
    tracker.wake()
    update = advance(tracker, env, math.inf, lambda: clock._read(tracker) >= end)
    overrun = 0.0 if clock.unit == "seconds" else clock._read(tracker) - end
    return update, overrun


def advance(tracker: Tracker, env: Any, seconds: float, over: Callable[[], bool]) -> Update:
    """Run at least one generation, and more until the time is up or `over` says so."""
    changes, deadline = tracker.changes, time.perf_counter() + seconds
    front = tracker.step(env)
    look = tracker.shift, tracker.threshold
    while time.perf_counter() < deadline and not over():
        front = tracker.step(env)
        look = max(look, (tracker.shift, tracker.threshold), key=lambda seen: (seen[0] > seen[1], seen[0]))
    return Update(env, front, tracker.changes > changes, tracker.converged, *look)
