"""Count the slices of each repetition, to notice multiband scans and images of which no line arrived."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

from epitracr.chain.buffer import lost
from epitracr.chain.faults import UntilFault
from epitracr.chain.route import Kind, Stretch
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.errors import InputError
from epitracr.protocol import limits, scan
from epitracr.protocol.pattern import listed


def refuse_multiband(items: Iterable[Stretch | Notice], description: ScanDescription) -> Iterator[Stretch | Notice]:
    """Hold image lines back until they cover more than half of the slices that have a reference.

    No converter fills in the header's multiband element. A multiband scan shows only in that it images a fraction
    of the slices that it calibrates, and its collapsed slices must not go out before that is ruled out.
    """
    calibrated: set[int] = set()
    imaged: set[int] = set()
    held: list[Stretch | Notice] = []
    repetition, size, stated = None, 0, None
    with UntilFault(items) as source:
        stream = iter(source)
        for item in stream:
            if isinstance(item, Stretch) and item.kind is Kind.REFERENCE:
                calibrated.add(item.key.slice)
            elif isinstance(item, Stretch) and item.kind is not Kind.NOISE:
                # A slice that moves on to its next repetition has seen all the others go by.
                again = item.key.repetition != repetition and item.key.slice in imaged
                repetition = item.key.repetition
                imaged.add(item.key.slice)
                stated = scan.encoding_of(description, item.lines.head).limits.get("slice")
                if again or 2 * len(imaged) > len(calibrated):
                    held.append(item)
                    break
            if not imaged:
                yield item
                continue
            held.append(item)
            size += item.lines.data.nbytes if isinstance(item, Stretch) else 0
            limits.WAITING_MEGABYTES.check(size / 1e6)
        as_stated = stated is not None and len(imaged) == stated.maximum - stated.minimum + 1
        if _is_fraction(len(imaged), len(calibrated)) and not as_stated:
            evidence = f"{len(calibrated)} slices have a reference, but only {len(imaged)} are imaged"
            if source.fault is None:
                raise InputError(f"This seems to be a simultaneous multi-slice scan: {evidence}. {scan.NO_MULTIBAND}")
            yield Notice("warning", f"The scan ends too early to rule out simultaneous multi-slice: {evidence}.")
        held.reverse()
        while held:
            yield held.pop()
        yield from stream


def _is_fraction(part: int, whole: int) -> bool:
    return 0 < part < whole and whole % part == 0


def report_absent(items: Iterable[Stretch | Notice]) -> Iterator[Stretch | Notice]:
    """Report, when the stream ends, the images that other repetitions have and of which no line arrived."""
    present: defaultdict[tuple[int, int], int] = defaultdict(int)
    """By slice and contrast, one bit for each repetition."""
    last = None
    for item in items:
        if isinstance(item, Stretch) and item.kind in (Kind.IMAGE, Kind.EMBEDDED) and item.key != last:
            if last and item.key.repetition == last.repetition + 1:
                _check_not_collapsed(present, last.repetition)
            last = item.key
            present[last.slice, last.contrast] |= 1 << last.repetition
        yield item
    every = reduce(or_, present.values(), 0)
    for (number, contrast), bits in sorted(present.items()):
        for repetition in _bits(every & ~bits)[: limits.OPEN_FRAMES.most // len(present) + 1]:
            yield lost(FrameKey(repetition, number, contrast), "all its lines are missing")
    repetitions = _bits(every)
    if repetitions and (skipped := set(range(repetitions[0], repetitions[-1])).difference(repetitions)):
        yield Notice("warning", f"The series has gaps: no lines arrived for repetitions {listed(skipped)}.")


def _check_not_collapsed(present: dict[tuple[int, int], int], repetition: int) -> None:
    """Siemens' converter drops the flag of multiband references, which then look like a first, complete repetition."""
    if repetition != 2:
        return
    first, second, third = ({key[0] for key, bits in present.items() if bits >> index & 1} for index in range(3))
    if second == third and _is_fraction(len(second), len(first)):
        raise InputError(
            f"This seems to be a simultaneous multi-slice scan: after {len(first)} slices in its first repetition it "
            f"has only {len(second)}. Discard the later images, which are collapsed. {scan.NO_MULTIBAND}"
        )


def _bits(number: int) -> list[int]:
    return [place for place, digit in enumerate(reversed(f"{number:b}")) if digit == "1"]
