"""A worker process on this machine, which takes pickled jobs through a pipe and ends when its parent does.

`multiprocessing` would import the caller's main module again, and an unguarded one would start a second service.
"""

import asyncio
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from streamopt.engine.scheduler import Job, LostError
from streamopt.parallel import ONE_THREAD


@contextlib.asynccontextmanager
async def worker_process(*, niceness: int) -> AsyncIterator[Callable[[float, Job], Awaitable[Any]]]:
    """Gives a function that has the process do one job within so many seconds."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as process; process.work({niceness})"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        process_group=0 if os.name == "posix" else None,  # Ctrl-C is for the parent
    )

    def exchange(job: Job) -> Any:
        assert process.stdin and process.stdout
        try:
            pickle.dump(pickle.dumps(job), process.stdin)
            process.stdin.flush()
            value, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise LostError(f"process {process.pid} has ended") from None
        if error:
            raise error
        return value

    async def do(seconds: float, job: Job) -> Any:
        try:
            async with asyncio.timeout(seconds):
                return await asyncio.wrap_future(thread.submit(exchange, job))
        except TimeoutError:
            raise LostError(f"process {process.pid} gave no answer in {seconds:g} s") from None

    # asyncio's own subprocesses are missing from the event loop that MQTT needs on Windows.
    with contextlib.suppress(BrokenPipeError), process, ThreadPoolExecutor(1) as thread:
        try:
            yield do
        finally:
            process.kill()


def work(niceness: int) -> None:
    jobs: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    if hasattr(os, "nice"):
        os.nice(niceness)
    threading.Thread(target=listen, daemon=True).start()
    answer: tuple[Any, Exception | None]
    while True:
        try:
            answer = pickle.loads(jobs.get())(), None
        except Exception as error:
            answer = None, error
        with contextlib.suppress(BrokenPipeError):
            pickle.dump(answer, answers)
            answers.flush()
