"""Notice where a scan's first repetition begins again, as it does after a multiband scan's unflagged reference."""

from collections import Counter
from collections.abc import Iterable, Iterator

from epitracr.chain.faults import UntilFault
from epitracr.data.frame import FrameKey, Notice
from epitracr.protocol.kinds import Kind
from epitracr.protocol.stretches import Stretch

_FEWEST_LINES = 4
"""No image has fewer. A line that comes again sooner is a double."""


class Restart:
    """Says that the lines to come have the counters of images that are finished."""


def mark_restart(items: Iterable[Stretch | Notice]) -> Iterator[Stretch | Notice | Restart]:
    """Mark the place from which at most half of the slices come again.

    If more come again, that is a loop without a counter. Their lines wait until it is known which it is.
    """
    with UntilFault(items) as source:
        stream = iter(source)
        starts: dict[FrameKey, int] = {}
        counts = Counter[FrameKey]()
        for item in stream:
            if isinstance(item, Notice) or item.kind is not Kind.IMAGE:
                yield item
                continue
            key, steps = item.key, item.steps.tolist()
            if key.repetition != next(iter(starts), key).repetition:
                yield item
                break
            start, early = starts.setdefault(key, steps[0]), max(0, _FEWEST_LINES - counts[key])
            place = steps.index(start, early) if start in steps[early:] else len(steps)
            counts[key] += place
            if place:
                yield item.part(0, place)
            if place < len(steps):
                yield from _second_pass(item.part(place, len(steps)), stream, counts)
                break
        yield from stream


def _second_pass(
    first: Stretch, stream: Iterator[Stretch | Notice], before: Counter[FrameKey]
) -> Iterator[Stretch | Notice | Restart]:
    slices, again, lines = {key.slice for key in before}, {first.key.slice}, len(first.lines)
    held: list[Stretch | Notice] = [first]
    while 2 * len(again) <= len(slices) and again <= slices and lines < before.total():
        if (item := next(stream, None)) is None:
            break
        held.append(item)
        if isinstance(item, Stretch) and item.kind is Kind.IMAGE:
            if item.key.repetition != first.key.repetition:
                break
            again.add(item.key.slice)
            lines += len(item.lines)
    if 2 * len(again) <= len(slices) and again <= slices and lines >= _FEWEST_LINES:
        yield Restart()
    held.reverse()
    while held:
        yield held.pop()
