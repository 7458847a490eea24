"""Let slice groups work side by side, and give their results in the order of the frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from typing import TypeAlias, TypeVar

from epitracr.chain.groups import Done, Groups, Lesson, Name, Task
from epitracr.chain.host import Host
from epitracr.chain.processes import ProcessWorker
from epitracr.chain.threads import ThreadWorker
from epitracr.data.frame import Notice
from epitracr.overlap import read_ahead
from epitracr.tracr.slice_group import Context

_Output = TypeVar("_Output")
_Other = TypeVar("_Other")
_Worker: TypeAlias = ThreadWorker[_Output] | ProcessWorker[_Output]

_TASKS_PER_WORKER = 3
"""Enough to find another group's frame behind the echoes of one slice. More would only take memory."""


def in_order(
    items: Iterable[Task | _Other], context: Context[_Output], host: Host, groups: int | None = None
) -> Iterator[Sequence[_Output | Notice | _Other]]:
    """Yield what each task gives as soon as it and all before it are done, even while the next is slow to come.

    Other items keep their place. More workers than the scan has `groups` are not started.
    """
    alone = host.cores() == 1
    if groups == 1 and not alone:  # A thread for one small group only makes it take turns with the reader.
        for item in (rest := iter(items)):
            if isinstance(item, Task):
                alone, items = not item.split, chain([item], rest)
                break
            yield [item]
        else:
            return
    if alone:
        yield from _in_this_thread(items, Groups(context))
        return
    with ExitStack() as stack:
        count = min(host.cores(), groups or host.cores())
        workers = [
            stack.enter_context(closing(_worker(Groups(context), fork=host.fork and count > 1))) for _ in range(count)
        ]
        for result in stack.enter_context(
            read_ahead(_handed_out(items, workers, host), depth=_TASKS_PER_WORKER * count)
        ):
            yield result.result().outputs if isinstance(result, Future) else [result]


def _in_this_thread(
    items: Iterable[Task | _Other], groups: Groups[_Output]
) -> Iterator[Sequence[_Output | Notice | _Other]]:
    for item in items:
        if isinstance(item, Task):
            outputs, lesson = groups.run(item)
            if lesson is not None:
                groups.learn(item.name, lesson)
            yield outputs
        else:
            yield [item]


def _worker(groups: Groups[_Output], *, fork: bool) -> _Worker[_Output]:
    try:
        return ProcessWorker(groups) if fork else ThreadWorker(groups)
    except OSError:  # The system has no room for another process.
        return ThreadWorker(groups)


def _handed_out(
    items: Iterable[Task | _Other], workers: Sequence[_Worker[_Output]], host: Host
) -> Iterator[Future[Done[_Output]] | _Other]:
    """A group stays with its worker. Tasks wait only for earlier ones, and each worker keeps their order."""
    places: dict[Name, _Worker[_Output]] = {}
    running: deque[Future[Done[_Output]]] = deque()

    def teach(name: Name, done: Future[Done[_Output]]) -> None:
        lesson = None if done.cancelled() or done.exception() else done.result().lesson
        for worker in workers:
            worker.learn(name, lesson or Lesson())

    for item in items:
        if not isinstance(item, Task):
            yield item
            continue
        while len(running) >= (host.cores() if host.is_shared() else _TASKS_PER_WORKER * len(workers)):
            wait([running.popleft()])
        first = item.name not in places
        running.append(done := places.setdefault(item.name, workers[len(places) % len(workers)]).submit(item))
        if first:
            done.add_done_callback(partial(teach, item.name))
        yield done
