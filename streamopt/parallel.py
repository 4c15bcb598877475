"""What benchmarks and live loops share to run jobs on more cores, here or on a Dask cluster.

This module must not import NumPy, which reads the variables of `ONE_THREAD` on import.
"""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

from streamopt.errors import InputError, missing_extra

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def connecting(scheduler: str) -> Iterator[Callable[..., Any]]:
    """Gives a maker of Dask clients for `scheduler`. A failure to connect inside the block becomes an `InputError`."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        yield partial(distributed.Client, scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address.") from None


class Outcome(NamedTuple):
    """What a job returned or raised, and the id of the Dask worker process that ran it."""

    worker: str
    value: Any
    error: Exception | None

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        return cls(*pickle.loads(packed))

    def result(self) -> Any:
        if self.error:
            raise self.error
        return self.value


def submit(client: Any, job: Callable[[], Any], *, worker: str | None = None) -> Any:
    """Run `job` on the Dask worker at the address `worker`, or on any. Returns a future of a packed `Outcome`."""
    import cloudpickle

    def call(packed: bytes) -> bytes:  # nested, so that it is sent whole and the Dask scheduler needs no streamopt
        from distributed import get_worker

        try:
            return pickle.dumps((get_worker().id, pickle.loads(packed)(), None))
        except Exception as error:
            return pickle.dumps((get_worker().id, None, error))

    return client.submit(call, cloudpickle.dumps(job), workers=[worker] if worker else None, pure=False)
