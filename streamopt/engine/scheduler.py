"""Assigns jobs to workers by priority. Jobs are pure, so one that is lost with its worker is simply run again."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

Job = Callable[[], Any]

STALL = 1.0  # seconds on one job, after which a worker is not counted on for others
MOST_LOSSES = 2  # of one job, which then goes to a standby worker


class LostError(Exception):
    """A worker could not finish a job, through no fault of the job's."""


@dataclass(eq=False)
class Request:
    """A queued job. `urgent` ones go first, then the soonest `due` on the monotonic clock, which may change."""

    job: Job
    due: float
    urgent: bool = False
    losses: int = 0
    result: asyncio.Future[Any] = field(default_factory=asyncio.Future)


@dataclass(eq=False)
class Worker:
    """Runs one job at a time.

    A `reserved` worker takes only urgent requests. A `standby` worker works only while no other can be counted on.
    """

    do: Callable[[Job], Awaitable[Any]]
    reserved: bool = False
    standby: bool = False
    request: Request | None = None
    began: float = 0.0
    assigned: asyncio.Event = field(default_factory=asyncio.Event)


class Scheduler:
    """A queue of requests, and the workers that serve it."""

    def __init__(self) -> None:
        self.waiting: list[Request] = []
        self._workers: list[Worker] = []

    async def run(self, request: Request) -> Any:
        self.waiting.append(request)
        self._assign()
        try:
            return await request.result
        finally:
            if request in self.waiting:
                self.waiting.remove(request)

    async def serve(self, worker: Worker) -> None:
        """Give `worker` work until it is cancelled or raises `LostError`. Its current request is queued again."""
        self._workers.append(worker)
        self._workers.sort(key=lambda worker: (worker.standby, not worker.reserved))
        try:
            while True:
                self._assign()
                await worker.assigned.wait()
                worker.assigned.clear()
                assert worker.request
                await self._work(worker, worker.request)
                worker.request = None
        finally:
            self._workers.remove(worker)
            if worker.request and not worker.request.result.done():
                worker.request.losses += 1
                self.waiting.append(worker.request)
            self._assign()

    async def _work(self, worker: Worker, request: Request) -> None:
        stalled = asyncio.get_running_loop().call_later(1.1 * STALL, self._assign)
        try:
            value = await worker.do(request.job)
        except LostError:
            raise
        except Exception as error:
            if not request.result.done():
                request.result.set_exception(error)
        else:
            if not request.result.done():
                request.result.set_result(value)
        finally:
            stalled.cancel()

    def _assign(self) -> None:
        now = time.monotonic()
        usual = (worker for worker in self._workers if not worker.standby and not worker.reserved)
        stalled = all(worker.request and now - worker.began > STALL for worker in usual)
        for worker in self._workers:
            if worker.request or not self.waiting:
                continue
            fitting = (
                request
                for request in self.waiting
                if (request.urgent or not worker.reserved)
                and (worker.standby if request.losses >= MOST_LOSSES else stalled or not worker.standby)
            )
            if request := min(fitting, key=lambda request: (not request.urgent, request.due), default=None):
                self.waiting.remove(request)
                worker.request, worker.began = request, now
                worker.assigned.set()
