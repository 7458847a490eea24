"""Where the runs of a study are reconstructed: on this machine, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from epitracr.chain.host import usable_cores
from epitracr.errors import InputError, UsageError

_Result = TypeVar("_Result")

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Pool:
    """An executor, and what a batch must know about it."""

    executor: Executor
    cores_for_each: Callable[[int], int] = lambda _: 1
    """Tells the cores of one run, if so many are due. A cluster has a run for each thread."""
    check: Callable[[], None] = lambda: None
    """Raises if no more results can come."""

    def as_completed(self, futures: Iterable[Future[_Result]]) -> Iterator[Future[_Result]]:
        waiting = set(futures)
        while waiting:
            done, waiting = wait(waiting, _POLL_SECONDS, FIRST_COMPLETED)
            finished = {future for future in done if not (future.cancelled() or future.exception())}
            yield from finished
            self.check()
            yield from done - finished


@contextmanager
def local_pool(jobs: int | None, workers: int | None) -> Iterator[Pool]:
    """Give threads, each of which waits for one process at a time. Together these take each core once."""
    cores = usable_cores()
    at_once = jobs or max(1, cores // (workers or 1))
    executor = ThreadPoolExecutor(at_once)
    try:
        yield Pool(executor, lambda due: max(1, cores // max(1, min(due, at_once))))
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def dask_pool(address: str) -> Iterator[Pool]:
    """Connect to a scheduler, which hands the run of a worker that dies to another."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('--scheduler needs Dask. Install the extra: pip install ".[dask]" in a checkout.') from None
    for name in ("distributed", "tornado", "asyncio"):  # They tell of a lost scheduler in tracebacks.
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    logging.getLogger("distributed.client").disabled = True
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as problem:
        raise UsageError(f"{address} is not a scheduler's address, such as tcp://127.0.0.1:8786: {problem}") from None
    except OSError:
        raise InputError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None

    def has_epitracr() -> bool:  # Dask sends a nested function whole, so this runs without epitracr.
        from importlib.util import find_spec

        return find_spec("epitracr") is not None

    def check() -> None:
        if client.status != "running":
            raise InputError(
                f"The Dask scheduler at {address} is gone. Finished runs are kept. Start it and the batch again."
            )

    try:
        if not all([client.run_on_scheduler(has_epitracr), *client.run(has_epitracr).values()]):
            raise InputError("The Dask scheduler and every worker need epitracr too. Install it there.")
        if not client.nthreads():
            logging.getLogger(__name__).warning("The scheduler has no workers yet. The runs wait for one.")
        yield Pool(client.get_executor(pure=False), check=check)
    finally:
        client.close(timeout=_CONNECT_SECONDS)
