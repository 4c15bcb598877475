"""How a loop's fits and searches are run."""

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


class Jobs:
    """Runs each job at once, in the calling thread. The service has a subclass that queues them for its workers."""

    def defer(self) -> None:
        """Let other loops' jobs go first, until `hurry`."""

    def hurry(self) -> None:
        """End a deferral."""

    async def run(self, job: Callable[[], Result], urgent: bool = False, slack: float = 0.0) -> Result:
        """An `urgent` job goes before all others. Those that come within `slack` seconds may go before this one."""
        return job()


def complete(work: Coroutine[Any, Any, None]) -> None:
    """Finish work that awaits only plain `Jobs`. It never suspends, so it needs no event loop and disturbs none."""
    try:
        work.send(None)
    except StopIteration:
        return
    raise RuntimeError("the work waits for an event loop")
