"""Gives a `Scheduler` one worker for each thread of a Dask cluster, as Dask workers come and go."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from streamopt.engine.scheduler import Job, LostError, Scheduler, Worker
from streamopt.parallel import Outcome, connecting, submit

log = logging.getLogger(__name__)

Check = Callable[[Callable[[Job], Awaitable[Any]]], Awaitable[str | None]]

# All in seconds.
POLL = 0.5  # between looks at the list of workers
SILENCE = 5.0  # after which the Dask scheduler is taken to be gone
LONGEST_JOB, LONGEST_TRIAL = 15.0, 300.0  # a trial may have to compile
RETRIAL = 60.0  # of a worker that was refused


class Cluster:
    """A worker gets jobs once `check(do)` has tried it and found no fault.

    `trouble` says why there is no such worker. `surveyed` is set once the first workers have all been tried.
    """

    def __init__(self, url: str, scheduler: Scheduler, check: Check) -> None:
        self._url, self._scheduler, self._check = url, scheduler, check
        self._client: Any = None
        self._usable: dict[str, bool] = {}
        self._stopped = False
        self.trouble: str | None = None
        self.surveyed = asyncio.Event()

    async def connect(self) -> None:
        with connecting(self._url) as client:
            for name in ("distributed.client", "distributed.batched"):  # they print tracebacks for what `run` reports
                logging.getLogger(name).setLevel(logging.CRITICAL)
            self._client = client(asynchronous=True)
            await self._client

    def stop(self) -> None:
        """Call it before cancelling `run`, since Dask swallows a cancellation that comes while a client closes."""
        self._stopped = True

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(SILENCE):
                    await client.close()

    async def run(self) -> None:
        """Follow the Dask scheduler until cancelled, connecting again whenever it is lost."""
        while not self._stopped:
            try:
                if self._client is None:
                    await asyncio.sleep(POLL)
                    await self.connect()
                await self._follow()
            except* Exception:  # Dask has many ways to say so
                self._report("does not answer")
                self.surveyed.set()
            await self.close()

    async def _follow(self) -> None:
        in_use: dict[str, asyncio.Task[None]] = {}
        self._usable.clear()
        async with asyncio.TaskGroup() as tasks:
            while True:
                async with asyncio.timeout(SILENCE):
                    threads = await self._client.nthreads()
                for address in in_use.keys() - threads.keys():
                    log.warning("The Dask worker %s has gone. Its jobs are done again elsewhere.", address)
                    in_use.pop(address).cancel()
                    self._usable.pop(address, None)
                for address in threads.keys() - in_use.keys():
                    in_use[address] = tasks.create_task(self._use(address, threads[address]))
                if self._usable.keys() == threads.keys():
                    self.surveyed.set()
                if any(self._usable.values()):
                    self._report(None)
                elif self._usable or not threads:
                    self._report("has no usable workers")
                await asyncio.sleep(POLL)

    async def _use(self, address: str, threads: int) -> None:
        while True:
            remote = _DaskWorker(self._client, address)
            try:
                if fault := await self._check(partial(remote.do, LONGEST_TRIAL)):
                    log.warning("The Dask worker %s is not used: %s", address, fault)
                    self._usable[address] = False
                    await asyncio.sleep(RETRIAL)
                    continue
                async with asyncio.TaskGroup() as tasks:
                    for _ in range(threads):
                        tasks.create_task(self._scheduler.serve(Worker(partial(remote.do, LONGEST_JOB))))
                    self._usable[address] = True
            except* LostError as lost:
                log.warning("The Dask worker %s lost a job, which is done again: %s", address, lost.exceptions[0])
                self._usable[address] = False
            await asyncio.sleep(POLL)

    def _report(self, fault: str | None) -> None:
        trouble = fault and f"The Dask scheduler at {self._url} {fault}, so fits and searches run locally."
        if trouble != self.trouble:
            log.warning("%s", trouble or f"Fits and searches run on the Dask cluster at {self._url} again.")
        self.trouble = trouble


class _DaskWorker:
    """The one process that first answers at an address. Another that takes its place has not been tried."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._id: str | None = None

    async def do(self, seconds: float, job: Job) -> Any:
        try:
            future = submit(self._client, job, worker=self._address)
            try:
                async with asyncio.timeout(seconds):
                    outcome = Outcome.unpack(await future)
            finally:
                future.release()
        except TimeoutError:
            raise LostError(f"no answer in {seconds:g} s") from None
        except (Exception, asyncio.CancelledError) as failure:  # Dask cancels its futures when the scheduler goes
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise LostError(f"{type(failure).__name__}: {failure}") from None
        self._id = self._id or outcome.worker
        if outcome.worker != self._id:
            raise LostError("it was restarted")
        return outcome.result()
