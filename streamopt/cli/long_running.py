"""What the long-running commands share: a prompt stop, and a running account on the terminal."""

import asyncio
import contextlib
import ctypes
import faulthandler
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, NoReturn

log = logging.getLogger(__name__)

Job = Coroutine[Any, Any, None]

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
PATIENCE, LAST_WORD = 4.0, 0.5  # seconds for the clean-up, and then to say that it was cut short
SWITCH = 0.0005  # seconds that the event loop waits for a busy thread after each system call; Python's default is 0.005


@contextlib.contextmanager
def stoppable(stop: Callable[[], object] = lambda: _end(0)) -> Iterator[None]:
    """In this block, Ctrl-C or SIGTERM calls `stop`, and the process ends in `PATIENCE`, or at a second signal."""

    def on_signal(*_: object) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        timer = threading.Timer(PATIENCE, _give_up)
        timer.daemon = True
        timer.start()
        with contextlib.suppress(OSError):  # this timer needs no GIL; its tracebacks are not wanted
            faulthandler.dump_traceback_later(PATIENCE + LAST_WORD, exit=True, file=os.open(os.devnull, os.O_WRONLY))
        stop()

    before = {number: signal.signal(number, on_signal) for number in STOP_SIGNALS}
    _catch_only_once()
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _catch_only_once() -> None:
    """Python's handlers wait for the GIL. With glibc, a repeated signal ends the process even if they never get it."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "sysv_signal"):
        libc.sysv_signal.argtypes, libc.sysv_signal.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
        ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
        for number in STOP_SIGNALS:
            libc.sysv_signal(number, ctypes.pythonapi.PyOS_getsig(number))


def _give_up() -> None:
    log.error("The clean-up has taken %g s, so the rest is skipped.", PATIENCE, extra={"kind": "fatal"})
    _end(1)


def _end(status: int) -> NoReturn:
    """An ordinary exit would wait for a thread that is still compiling. Child processes end when their pipes close."""
    try:
        sys.stdout.flush()
    finally:
        os._exit(status)


def until_stopped(job: Job) -> None:
    """Run `job` to its end. On Ctrl-C or SIGTERM, cancel it, let it clean up, and end the process."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # MQTT needs a selector on Windows too
        loop = runner.get_loop()
        task = loop.create_task(job)
        usual = sys.getswitchinterval()
        sys.setswitchinterval(SWITCH)
        with stoppable(lambda: loop.call_soon_threadsafe(task.cancel)):
            try:
                with contextlib.suppress(asyncio.CancelledError):
                    loop.run_until_complete(task)
            finally:
                sys.setswitchinterval(usual)
            if task.cancelling():
                _end(0)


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
