"""Let a gadget finish what it holds when the gadget before it fails."""

from collections.abc import Iterable, Iterator
from types import TracebackType
from typing import Generic, Self, TypeVar

from epitracr.errors import InputError

_Item = TypeVar("_Item")


class UntilFault(Generic[_Item]):
    """Iterates up to an InputError as if it were the end, and raises it on leaving the `with` block."""

    def __init__(self, items: Iterable[_Item]) -> None:
        self._items = items
        self.fault: InputError | None = None

    def __iter__(self) -> Iterator[_Item]:
        try:
            yield from self._items
        except InputError as fault:
            self.fault = fault

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        # A second InputError is an effect of the first, which names the cause.
        if self.fault is not None and (error is None or isinstance(error, InputError)):
            raise self.fault
