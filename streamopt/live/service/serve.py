"""The live service: a runner for each loop, and the store, the workers and the timers that they share."""

import asyncio
import contextlib
import gc
import itertools
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from streamopt.errors import InputError
from streamopt.live.loopfile import Loop
from streamopt.live.loopfile.fleet import check_together
from streamopt.live.mqtt.connection import Broker
from streamopt.live.service.metrics import exporting
from streamopt.live.service.runner import LoopRunner
from streamopt.live.service.time_slices import TIME_SLICE
from streamopt.live.service.workers import open_workers
from streamopt.live.store.database import Store, StoreError, writing

# All in seconds of wall time.
TICK = 0.25  # between commits of telemetry
STAGGER = 0.003  # between the loops' first connections
PRUNE_PAUSE, CHECKPOINT_PAUSE = 10.0, 2.0
SPARE_FILES = 100
FULL_PACE = 50  # loops; more share the ticks, and the repeated messages, of so many
MOST_TURNS = 4  # ticks in which each loop has one
COLLECTIONS = 3000, 1, 100  # the garbage collector's thresholds; with its own, a fleet has long, frequent pauses


async def serve(
    loops: list[Loop],
    broker: Broker,
    *,
    state: Path | str | None = None,
    keep_days: float = 30.0,
    scheduler: str | None = None,
    metrics_port: int | None = None,
    metrics_address: str = "127.0.0.1",
) -> None:
    """Keep `loops` tuned until cancelled. Events are logged at the level INFO, under `streamopt.live`.

    The folder `state` keeps the audit trail and each loop's snapshot, and inputs and events for `keep_days`.
    With the address of a Dask `scheduler`, fits and searches run there. `metrics_port` is for Prometheus.
    """
    check_together((f"loop {n}", loop) for n, loop in enumerate(loops, 1))
    if not keep_days > 0:
        raise InputError(f"--keep-days must be a positive number, or inf, not {keep_days}.")
    _allow_files(len(loops))
    with (
        exporting(metrics_address, metrics_port) as watch,
        writing(None if state is None else Path(state)) as store,
        _seldom_collecting(),
    ):
        async with open_workers(scheduler) as workers:
            runners: list[LoopRunner] = []
            busy: set[str] = set()
            for loop in loops:
                runners.append(LoopRunner(loop, broker, store, workers, busy))
                await asyncio.sleep(0)
            watch(runners, workers)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(_keep_time(runners))
                tasks.create_task(_record(store, runners))
                tasks.create_task(_prune(store, 0.0 if state is None else keep_days * 86400))
                if state is not None:
                    tasks.create_task(_checkpoint(store))
                for runner in runners:
                    tasks.create_task(runner.run())
                    await asyncio.sleep(STAGGER)
                await workers.ready()
                gc.freeze()  # the libraries and the runners are here to stay, so no collection need visit them


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(*COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        gc.unfreeze()


def _allow_files(loops: int) -> None:
    """Raise the limit on open files, which is often 1,024 for the sake of select(). That is used only on Windows."""
    if sys.platform == "win32":
        return
    import resource

    # A loop has two connections while it takes its claim, and an embedded broker has their other ends.
    needed, (soft, hard) = 2 * loops + SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise InputError(
            f"{loops} loops need {needed} open files, and the limit is {hard}. Raise it with ulimit -n or LimitNOFILE."
        )
    if 0 <= soft < 2 * needed:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (2 * needed if hard < 0 else min(2 * needed, hard), hard))


async def _keep_time(runners: list[LoopRunner]) -> None:
    pace = max(1.0, len(runners) / FULL_PACE)
    turns = min(int(pace), MOST_TURNS)
    for turn in itertools.cycle(range(turns)):
        await asyncio.sleep(TICK)
        turn_began = time.monotonic()
        for runner in runners[turn::turns]:
            runner.tick(now := time.monotonic(), pace)
            if now > turn_began + TIME_SLICE:
                await asyncio.sleep(0)
                turn_began = time.monotonic()


async def _record(store: Store, runners: list[LoopRunner]) -> None:
    while True:
        await asyncio.sleep(TICK)
        sessions = [runner.session for runner in runners if runner.session and runner.session.recorder.behind]
        try:
            store.commit([session.recorder for session in sessions])
        except StoreError as error:
            for session in sessions:
                session.fail(error)


async def _prune(store: Store, keep: float) -> None:
    while True:
        with contextlib.suppress(StoreError):  # the loops report a store that cannot be written
            while store.prune(time.time() - keep):
                await asyncio.sleep(10 * TIME_SLICE)
        await asyncio.sleep(PRUNE_PAUSE)


async def _checkpoint(store: Store) -> None:
    with store.checkpointer() as checkpoint:
        while True:
            await asyncio.sleep(CHECKPOINT_PAUSE)
            await asyncio.wrap_future(checkpoint())
