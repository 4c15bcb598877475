"""What the long-running commands share: a clean stop, and a running account on the terminal."""

import asyncio
import os
import signal
import sys
from collections.abc import Coroutine
from typing import Any

Job = Coroutine[Any, Any, None]

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
SWITCH = 0.0005  # seconds that the event loop waits for a busy thread after each system call; Python's default is 0.005


def until_stopped(job: Job) -> None:
    """Run `job` to its end. On Ctrl-C or SIGTERM, cancel it, let it clean up, and end the process."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # MQTT needs a selector on Windows too
        loop = runner.get_loop()
        task = loop.create_task(job)

        def stop(*_: object) -> None:
            for number in STOP_SIGNALS:  # a second signal must not cut the clean-up short
                signal.signal(number, signal.SIG_IGN)
            loop.call_soon_threadsafe(task.cancel)

        before = {number: signal.signal(number, stop) for number in STOP_SIGNALS}
        usual = sys.getswitchinterval()
        sys.setswitchinterval(SWITCH)
        try:
            loop.run_until_complete(task)
        except asyncio.CancelledError:
            # The job has closed all it owned. An ordinary exit would wait for a thread that is still compiling.
            sys.stdout.flush()
            os._exit(0)
        finally:
            sys.setswitchinterval(usual)
            for number, handler in before.items():
                signal.signal(number, handler)


async def together(*jobs: Job) -> None:
    """Run jobs until the first ends, then stop the rest. Its error, if any, is raised as it is."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()


def say(text: str) -> None:
    print(printable(text), flush=True)


def printable(text: str) -> str:
    """One line, with nothing in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
