"""Drop a last volume that lacks images, which is what a scan leaves that is stopped by hand."""

from collections.abc import Iterable, Iterator

from epitracr.chain.faults import UntilFault
from epitracr.data.frame import Notice
from epitracr.data.result import Result


def without_partial_volume(items: Iterable[Result | Notice]) -> Iterator[Result | Notice]:
    """Hold back the latest volume, and the notices of its lost images, until a later one begins."""
    latest, held = -1, list[Result | Notice]()
    earlier: set[tuple[int, ...]] = set()
    with UntilFault(items) as source:
        for item in source:
            if item.key is None or item.key.repetition < latest or (isinstance(item, Result) and item.single_band):
                earlier |= _places([item])
                yield item
                continue
            if item.key.repetition > latest:
                earlier |= _places(held)
                yield from held
                latest, held = item.key.repetition, []
            held.append(item)
        if missing := earlier - (found := _places(held)):
            count = f"{len(found)} of {len(found | missing)}"
            yield Notice("info", f"The last volume, repetition {latest}, has {count} images and is dropped.")
        else:
            yield from held


def _places(items: list[Result | Notice]) -> set[tuple[int, ...]]:
    """Return the counters of the images within their volume."""
    return {item.key[1:] for item in items if isinstance(item, Result) and not item.single_band}
