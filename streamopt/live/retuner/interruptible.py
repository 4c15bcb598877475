"""Marks the moments at which a supervisor waits for a job, and so may be interrupted."""

from collections.abc import Callable

from streamopt.live.retuner.jobs import Jobs, Result


class Interruptible(Jobs):
    """Numbers a supervisor's `jobs` from 1, and calls `on_job` as each begins. `running` is its number, or 0."""

    def __init__(self, jobs: Jobs, on_job: Callable[[], None]) -> None:
        self._jobs, self._on_job = jobs, on_job
        self.running = self._count = 0

    def defer(self) -> None:
        self._jobs.defer()

    def hurry(self) -> None:
        self._jobs.hurry()

    async def run(self, job: Callable[[], Result], urgent: bool = False, slack: float = 0.0) -> Result:
        self.running = self._count = self._count + 1
        try:
            self._on_job()
            return await self._jobs.run(job, urgent, slack)
        finally:
            self.running = 0
