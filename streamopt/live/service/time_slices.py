"""How a loop with a backlog shares the event loop, and the GIL, with the others."""

import asyncio
import time

TIME_SLICE = 0.001  # seconds of work on a backlog, before other tasks get theirs
REST = 0.008  # seconds between turns while another loop waits for a fit or a search


class TimeSlices:
    """`busy` is shared by all loops, and names those that are in the middle of an input."""

    def __init__(self, loop: str, busy: set[str]) -> None:
        self._loop, self.busy = loop, busy

    @property
    def contested(self) -> bool:
        return len(self.busy) > (self._loop in self.busy)

    def rest(self) -> float:
        return REST if self.contested else 0.0

    async def give_way(self, began: float) -> float:
        """End a turn that `began` at a monotonic time, if it has lasted. Returns when the present turn began."""
        if time.monotonic() - began < TIME_SLICE:
            return began
        await asyncio.sleep(self.rest())
        return time.monotonic()
