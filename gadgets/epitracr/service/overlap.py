"""Read and write on threads of their own while the caller computes.

Signals reach only the main thread, so Ctrl-C never tears a write. Both threads are daemons, so that a stalled pipe
cannot keep the program from ending.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from threading import Event, Semaphore, Thread
from typing import Generic, TypeVar

T = TypeVar("T")

_READER_PATIENCE_SECONDS = 0.5


@dataclass(frozen=True)
class _End:
    error: BaseException | None = None


class _Channel(Generic[T]):
    """A bounded queue from one thread to another. Its end always fits in, and carries the sender's error."""

    def __init__(self, depth: int) -> None:
        self._items: SimpleQueue[T | _End] = SimpleQueue()
        self._room = Semaphore(depth)
        self._abandoned = False

    def put(self, item: T) -> bool:
        """Wait for room. Return False if nobody will take the item."""
        if not self._abandoned:
            self._room.acquire()
            self._items.put(item)
        return not self._abandoned

    def end(self, error: BaseException | None = None) -> None:
        self._items.put(_End(error))

    def abandon(self) -> None:
        self._abandoned = True
        self._room.release()

    def __iter__(self) -> Iterator[T]:
        while not isinstance(item := self._items.get(), _End):
            self._room.release()
            yield item
        if item.error is not None:
            raise item.error


@contextmanager
def read_ahead(items: Iterable[T], *, depth: int) -> Iterator[Iterator[T]]:
    """Give the same items, then the same error, fetched up to `depth` ahead."""
    channel = _Channel[T](depth)

    def read() -> None:
        try:
            all(map(channel.put, items))
        except BaseException as error:
            channel.end(error)
        else:
            channel.end()

    reader = Thread(target=read, name="read", daemon=True)
    reader.start()
    try:
        yield iter(channel)
    finally:
        channel.abandon()
        reader.join(_READER_PATIENCE_SECONDS)


@contextmanager
def write_behind(
    write: Callable[[T], None], *, depth: int, patience: float | None = None
) -> Iterator[Callable[[T], None]]:
    """Give a function that queues items for `write`, and raises its error if it has failed.

    Leaving waits until all is written; after an interrupt, for at most `patience` seconds.
    """
    channel = _Channel[T](depth)
    errors: list[BaseException] = []
    done = Event()

    def drain() -> None:
        try:
            for item in channel:
                write(item)
        except BaseException as error:
            errors.append(error)
            channel.abandon()
        done.set()

    def put(item: T) -> None:
        if not channel.put(item):
            raise errors[0]

    Thread(target=drain, name="write", daemon=True).start()
    timeout = None
    try:
        yield put
    except KeyboardInterrupt:
        timeout = patience
        raise
    finally:
        channel.end()
        try:
            done.wait(timeout)
        except KeyboardInterrupt:
            done.wait(patience)
            raise
        if errors:
            raise errors[0]
