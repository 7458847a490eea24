"""Run jobs side by side, and give their results in order.

The workers are threads: NumPy leaves the interpreter free while it computes, the frames need no copying, and nothing
depends on fork.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from epitracr.chain.host import Host, usable_cores
from epitracr.overlap import read_ahead

_Result = TypeVar("_Result")

_JOBS_PER_WORKER = 3
"""Enough to find another group's frame behind the echoes of one slice. More would only take memory."""


class Job(NamedTuple, Generic[_Result]):
    """Jobs of one lane run one after the other. A job may wait for the first job of a lane that began before it."""

    lane: Hashable
    run: Callable[[], _Result]


class _Lanes(Generic[_Result]):
    def __init__(self, pool: ThreadPoolExecutor, room: Callable[[], int]) -> None:
        self._pool, self._room = pool, room
        self._latest: dict[Hashable, Future[None]] = {}
        self._running: deque[Future[None]] = deque()

    def submit(self, job: Job[_Result]) -> Future[_Result]:
        while len(self._running) >= self._room():
            wait([self._running.popleft()])
        result, done = Future[_Result](), Future[None]()

        def run() -> None:
            try:
                result.set_result(job.run())
            except BaseException as error:
                result.set_exception(error)
            done.set_result(None)

        def start(_: object = None) -> None:
            with suppress(RuntimeError):  # The pool has closed, as nobody waits for the result any more.
                self._pool.submit(run)

        before, self._latest[job.lane] = self._latest.get(job.lane), done
        self._running.append(done)
        if before is None:
            start()
        else:
            before.add_done_callback(start)
        return result


def in_order(jobs: Iterable[Job[_Result]], host: Host) -> Iterator[_Result]:
    """Yield each result as soon as it and all before it are there, even while the next job is slow to come."""
    workers = host.workers or usable_cores()
    if workers == 1:
        yield from (job.run() for job in jobs)
        return

    def room() -> int:
        scans = host.scans() if host.scans else 1
        return _JOBS_PER_WORKER * workers if scans <= 1 else max(1, min(workers, usable_cores() // scans))

    pool = ThreadPoolExecutor(workers, "correct")
    try:
        with read_ahead(map(_Lanes[_Result](pool, room).submit, jobs), depth=_JOBS_PER_WORKER * workers) as results:
            yield from (result.result() for result in results)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
