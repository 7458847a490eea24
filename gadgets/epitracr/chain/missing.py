"""Report the images of which no line arrived, and what the header states beyond what did."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from epitracr.chain.buffer import lost
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Confirmed, Frame, FrameKey, Notice
from epitracr.protocol import limits
from epitracr.protocol.pattern import listed


def report_missing(
    items: Iterable[Frame | Notice | Confirmed], description: ScanDescription
) -> Iterator[Frame | Notice | Confirmed]:
    """Report, when the stream ends, the images that other repetitions have and of which no line arrived."""
    present: defaultdict[tuple[int, int], int] = defaultdict(int)
    """By slice and contrast, one bit for each repetition."""
    for item in items:
        if isinstance(item, Frame) and item.role == "single-band":
            present.clear()
        elif not isinstance(item, Confirmed) and (key := item.key):
            group = item.group if isinstance(item, Frame) else None
            for number in [band.slice for band in group.bands] if group else [key.slice]:
                present[number, key.contrast] |= 1 << key.repetition
        yield item
    every = reduce(or_, present.values(), 0)
    for (number, contrast), bits in sorted(present.items()):
        for repetition in _bits(every & ~bits)[: limits.OPEN_FRAMES.most // len(present) + 1]:
            yield lost(FrameKey(repetition, number, contrast), "all its lines are missing")
    repetitions = _bits(every)
    if repetitions and (skipped := set(range(repetitions[0], repetitions[-1])).difference(repetitions)):
        yield Notice("warning", f"The series has gaps: no lines arrived for repetitions {listed(skipped)}.")


def _bits(number: int) -> list[int]:
    return [place for place, digit in enumerate(reversed(f"{number:b}")) if digit == "1"]
