"""Runs an experiment's jobs in this process, in worker processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from typing import Any

from streamopt.errors import InputError
from streamopt.parallel import ONE_THREAD, Outcome, connecting, cores, submit

log = logging.getLogger(__name__)

Finished = Generator[tuple[int, Any], None, None]


def distribute(
    work: Callable[[Any], Any], jobs: Sequence[Any], *, workers: int | None, scheduler: str | None
) -> Finished:
    """Yield (i, work(jobs[i])) as each finishes. Closing the generator abandons the rest."""
    if not jobs:
        return
    if scheduler:
        yield from _on_cluster(work, jobs, scheduler)
    elif (count := min(workers or cores(), len(jobs))) > 1:
        yield from _in_processes(work, jobs, count)
    else:
        yield from enumerate(map(work, jobs))


def _in_processes(work: Callable[[Any], Any], jobs: Sequence[Any], count: int) -> Finished:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _serve)
    try:
        with _inherited():
            places = {pool.submit(work, job): place for place, job in enumerate(jobs)}
        for future in as_completed(places):
            yield places.pop(future), future.result()
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. Finished runs are kept: run again, with fewer workers if memory ran out. "
            'A script must start its experiment under `if __name__ == "__main__":`.'
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


@contextmanager
def _inherited() -> Iterator[None]:
    """Processes started here use one BLAS thread, and leave Ctrl-C to their parent even while they import."""
    before = dict(os.environ)
    os.environ.update(ONE_THREAD)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}) if os.name == "posix" else None
    try:
        yield
    finally:
        for name in ONE_THREAD:
            del os.environ[name]
        os.environ.update(before)
        if mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _on_cluster(work: Callable[[Any], Any], jobs: Sequence[Any], scheduler: str) -> Finished:
    with connecting(scheduler) as connect:
        client = connect()
    import distributed

    with client:
        if not client.nthreads():
            log.warning("Waiting for a worker. Start one with: dask worker %s", scheduler)
        places = {submit(client, partial(work, job)): place for place, job in enumerate(jobs)}
        try:
            for future in distributed.as_completed(places, loop=client.loop):
                yield places.pop(future), Outcome.unpack(future.result()).result()
                future.release()
        except ImportError as error:
            raise InputError(f"A worker cannot do a run: {error}. Install the same streamopt there.") from None
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise InputError(f"The cluster lost a run: {error} Finished runs are kept; run again.") from None
