"""Report the images of which no line arrived, and what the header states beyond what did."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from epitracr.chain.buffer import lost
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Confirmed, Frame, FrameKey, Notice
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import stated_counts
from epitracr.protocol.pattern import listed


def report_missing(
    items: Iterable[Frame | Notice | Confirmed], description: ScanDescription
) -> Iterator[Frame | Notice | Confirmed]:
    """Report, when the stream ends, the images that other repetitions have and of which no line arrived."""
    present: defaultdict[tuple[int, int], int] = defaultdict(int)
    """By slice and contrast, one bit for each repetition."""
    of_reference = 0
    for item in items:
        if isinstance(item, Frame) and item.role == "single-band":
            present.clear()
            of_reference |= 1 << item.key.repetition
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
    if present:
        slices, echoes = (len(set(counter)) for counter in zip(*present, strict=True))
        arrived = {"repetition": (every | of_reference).bit_count(), "slice": slices, "contrast": echoes}
        yield from _short_of(stated_counts(description), arrived)


def _short_of(stated: dict[str, int], arrived: dict[str, int]) -> Iterator[Notice]:
    for counter, name in {"repetition": "repetitions", "slice": "slices", "contrast": "echoes"}.items():
        if arrived[counter] < stated.get(counter, 0):
            text = f"The header states {stated[counter]} {name}, and {arrived[counter]} arrived. "
            if counter == "slice" and stated[counter] % arrived[counter] == 0:
                text += "If the scan is multiband, each image holds several slices: give its --reference."
            else:
                text += "Check that the scan ran to its end and was exported whole."
            yield Notice("warning", text, incomplete=True)


def _bits(number: int) -> list[int]:
    return [place for place, digit in enumerate(reversed(f"{number:b}")) if digit == "1"]
