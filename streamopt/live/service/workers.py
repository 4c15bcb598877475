"""Where the fits and searches of all loops are done: in threads, in worker processes, or on a Dask cluster."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from streamopt.engine.cluster import LONGEST_TRIAL, Cluster
from streamopt.engine.process import worker_process
from streamopt.engine.scheduler import Job, LostError, Scheduler, Worker
from streamopt.live.service.queued_jobs import QueuedJobs
from streamopt.live.service.warm_up import versions, warm_up
from streamopt.parallel import cores

log = logging.getLogger(__name__)

FLEET = 16  # loops, from which on worker processes are worth their memory
LOOPS_A_PROCESS = 100
LEAST_WORKERS = 2  # beside the reserved one, so that one slow job leaves a way past it
NICENESS = 5  # of the processes that polish and fit: telemetry and first fronts get the cores before them
RESPAWN, SURVEY, LONGEST_JOB = 5.0, 10.0, 60.0  # seconds


class Workers:
    """Made by `open_workers`. Threads stand in whenever there is no other worker, so no loop depends on one."""

    def __init__(self, scheduler: str | None) -> None:
        self._scheduler = Scheduler()
        self._cluster = Cluster(scheduler, self._scheduler, self._vet) if scheduler else None
        self._threads = ThreadPoolExecutor(LEAST_WORKERS + 1, "streamopt")
        self._tasks: list[asyncio.Task[None]] = []
        self._names: set[str] = set()
        self._processes = 0

    @property
    def waiting(self) -> int:
        """Jobs that no worker has taken yet."""
        return len(self._scheduler.waiting)

    @property
    def trouble(self) -> str | None:
        """Why the cluster is not in use, if there is one and it is not."""
        return self._cluster.trouble if self._cluster else None

    async def ready(self) -> None:
        """Wait for the kernels here, and briefly for those on the cluster. No worker gets a job before it is warm."""
        await asyncio.shield(self._digest)
        if self._cluster:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SURVEY):
                    await self._cluster.surveyed.wait()
            self._cluster.surveyed.set()

    def jobs_of(self, name: str) -> QueuedJobs:
        """The queued jobs of the loop of this name. Worker processes are started as the fleet grows."""
        self._names.add(name)
        if not self._cluster and len(self._names) >= FLEET:
            while self._processes < 1 + max(LEAST_WORKERS, min(cores(), len(self._names) // LOOPS_A_PROCESS)):
                self._keep(self._run_process(reserved=not self._processes))
                self._processes += 1
        return QueuedJobs(self._scheduler)

    async def _open(self) -> None:
        if self._cluster:
            await self._cluster.connect()
            self._keep(self._cluster.run())
        self._digest = self._in_thread(warm_up)
        for place in range(LEAST_WORKERS + 1):
            self._keep(self._scheduler.serve(Worker(self._in_thread, reserved=not place, standby=True)))

    async def _close(self) -> None:
        if self._cluster:
            self._cluster.stop()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._cluster:
            await self._cluster.close()

    def _keep(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))

    def _in_thread(self, job: Job) -> asyncio.Future[Any]:
        return asyncio.wrap_future(self._threads.submit(job))

    async def _run_process(self, *, reserved: bool) -> None:
        while True:
            try:
                async with worker_process(niceness=0 if reserved else NICENESS) as do:
                    if objection := await self._vet(partial(do, LONGEST_TRIAL)):
                        log.warning("A worker process is not used: %s Then restart the service.", objection)
                        return
                    await self._scheduler.serve(Worker(partial(do, LONGEST_JOB), reserved=reserved))
            except (LostError, OSError) as error:
                log.warning("A worker process failed (%s). Its job is done again, and another is started.", error)
            await asyncio.sleep(RESPAWN)

    async def _vet(self, do: Callable[[Job], Awaitable[Any]]) -> str | None:
        """Why a worker might decide otherwise than this process would, with the remedy. Trying it also warms it."""
        ours = versions()
        try:
            theirs = await do(versions)
            if unlike := [name for name in ours if theirs.get(name) != ours[name]]:
                has, needs = (", ".join(f"{name} {side.get(name)}" for name in unlike) for side in (theirs, ours))
                return f"it has {has}. Install {needs} there."
            digest = await do(warm_up)
        except LostError:
            raise
        except Exception as error:
            return f"it cannot run streamopt ({error!r}). Install streamopt {ours['streamopt']} there."
        if digest != await asyncio.shield(self._digest):
            return "its digits differ from the service's. Give it the same build of streamopt and kind of processor."
        return None


@contextlib.asynccontextmanager
async def open_workers(scheduler: str | None = None) -> AsyncIterator[Workers]:
    """The workers of one service: those of the Dask `scheduler`, or else this machine's cores."""
    workers = Workers(scheduler)
    try:
        await workers._open()
        yield workers
    finally:
        await workers._close()
