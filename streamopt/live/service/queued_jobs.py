"""One loop's jobs, queued for the workers that all loops share."""

import time
from collections.abc import Callable

from streamopt.engine.scheduler import Request, Scheduler
from streamopt.live.retuner.jobs import Jobs, Result

DEFERRAL = 60.0  # seconds for which other loops' work goes before that of a restored loop


class QueuedJobs(Jobs):
    """A loop has one job at a time, so it occupies at most one worker, and cannot be urgent twice running."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._request: Request | None = None
        self._deferred_to: float | None = None

    def defer(self) -> None:
        """Deferred loops are finished one after another."""
        self._deferred_to = time.monotonic() + DEFERRAL

    def hurry(self) -> None:
        self._deferred_to = None
        if self._request:
            self._request.due = min(self._request.due, time.monotonic())

    async def run(self, job: Callable[[], Result], urgent: bool = False, slack: float = 0.0) -> Result:
        self._request = Request(job, self._deferred_to or time.monotonic() + slack, urgent and not self._deferred_to)
        try:
            return await self._scheduler.run(self._request)
        finally:
            self._request = None
