"""Where the runs of a study are reconstructed: on this machine, or on a Dask cluster."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

from epitracr.errors import InputError, UsageError

_CONNECT_SECONDS = 10


@contextmanager
def local_pool(jobs: int | None) -> Iterator[Executor]:
    """Give threads, each of which waits for one process at a time. By default there is one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(jobs or cores)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_pool(address: str) -> Iterator[Executor]:
    """Connect to a scheduler, which hands the run of a worker that dies to another."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('--scheduler needs Dask. Install the extra: pip install ".[dask]" in a checkout.') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as problem:
        raise UsageError(f"{address} is not a scheduler's address, such as tcp://127.0.0.1:8786: {problem}") from None
    except OSError:
        raise InputError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
    with client:
        if not client.nthreads():
            logging.getLogger(__name__).warning("The scheduler has no workers yet. The runs wait for one.")
        yield client.get_executor(pure=False)
