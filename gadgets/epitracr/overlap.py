"""Read and write on threads of their own while the caller computes.

Signals reach only the main thread, so Ctrl-C never tears a write. Both threads are daemons, so that a stalled pipe
cannot keep the program from ending. They meet only in `SimpleQueue`s, which an interrupt cannot leave locked.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Generic, TypeVar

T = TypeVar("T")

_READER_PATIENCE_SECONDS = 0.5
_WAKE_SECONDS = 0.2


@dataclass(frozen=True)
class _End:
    error: BaseException | None = None


def _take(queue: SimpleQueue[T]) -> T:
    """Wait in short spells, since a signal that the system hands to another thread ends no wait."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=_WAKE_SECONDS)


class _Channel(Generic[T]):
    """A bounded queue from one thread to another. Its end always fits in, and carries the sender's error."""

    def __init__(self, depth: int) -> None:
        self._items: SimpleQueue[T | _End] = SimpleQueue()
        self._room: SimpleQueue[None] = SimpleQueue()
        self._abandoned = False
        for _ in range(depth):
            self._room.put(None)

    def put(self, item: T) -> bool:
        """Wait for room. Return False if nobody will take the item."""
        if not self._abandoned:
            _take(self._room)
            self._items.put(item)
        return not self._abandoned

    def end(self, error: BaseException | None = None) -> None:
        self._items.put(_End(error))

    def abandon(self) -> None:
        self._abandoned = True
        self._room.put(None)

    def __iter__(self) -> Iterator[T]:
        while not isinstance(item := _take(self._items), _End):
            self._room.put(None)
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
    done: SimpleQueue[None] = SimpleQueue()

    def drain() -> None:
        try:
            for item in channel:
                write(item)
        except BaseException as error:
            errors.append(error)
            channel.abandon()
        done.put(None)

    def put(item: T) -> None:
        if not channel.put(item):
            raise errors[0]

    def finish(timeout: float | None = None) -> None:
        channel.end()
        with suppress(Empty):
            done.put(done.get(timeout=timeout))
        if errors:
            raise errors[0]

    Thread(target=drain, name="write", daemon=True).start()
    try:
        try:
            yield put
        except Exception:
            finish()
            raise
        finish()
    except KeyboardInterrupt:
        finish(patience)
        raise
