"""Buffer the lines of each image, and pass them on the moment that the last one is in."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from epitracr.chain.faults import UntilFault
from epitracr.chain.restart import Restart
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.headers import Flag, flagged
from epitracr.protocol import limits
from epitracr.protocol.kinds import Kind
from epitracr.protocol.pattern import StatedLines, doubled_lines, falls_short, flaw, lattice, listed
from epitracr.protocol.stretches import Stretch
from epitracr.settings import Settings

_END = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
_PATTERNS = 16
"""How many line patterns are remembered for each contrast."""


@dataclass(eq=False)
class Bundle:
    """The lines of one image, in order of arrival."""

    key: FrameKey
    stretches: list[Stretch] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    embedded: set[int] = field(default_factory=set)
    size: int = 0
    """In bytes."""

    def add(self, stretch: Stretch, steps: list[int]) -> None:
        self.stretches.append(stretch)
        self.steps += steps
        self.size += stretch.lines.data.nbytes
        if stretch.kind is Kind.EMBEDDED:
            self.embedded.update(steps)

    @property
    def lines(self) -> range:
        """The evenly spaced lines that these span."""
        return lattice(self.steps, self.embedded)

    @property
    def ended(self) -> bool:
        return bool(flagged(self.stretches[-1].lines.head[-1:], _END)[0])


def _counted(stretch: Stretch) -> int:
    """Return the repetition as the sequence counts it, in which diffusion volumes may not differ."""
    return int(stretch.lines.head["idx"]["repetition"][0])


def lost(key: FrameKey, reason: str) -> Notice:
    return Notice("lost", f"No image for {key}: {reason}.", key)


def buffer(
    items: Iterable[Stretch | Notice | Restart], description: ScanDescription, settings: Settings
) -> Iterator[Bundle | Stretch | Notice]:
    """Yield a Bundle for each image that has every line once, and a `lost` Notice for any other."""
    images = None
    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Stretch) and item.kind in (Kind.IMAGE, Kind.EMBEDDED):
                images = images or _Buffer(StatedLines.of(description, item.lines.head, settings.scan))
                yield from images.add(item)
            elif isinstance(item, Restart):
                yield from images.restart() if images else ()
            else:
                yield item
        if images:
            yield from images.close(cut_short=source.fault is not None)


class _Buffer:
    """The unfinished images of a scan, and the line patterns learnt from the finished ones.

    An image is finished by a known pattern, or when the header makes that certain. Otherwise it is judged when its
    slice moves on. If it then contradicts the header, it waits for a second image to show which of the two is wrong.
    """

    def __init__(self, stated: StatedLines) -> None:
        self._stated = stated
        self._trust_header = True
        self._open: dict[FrameKey, Bundle] = {}
        self._doubtful: dict[int, Bundle] = {}
        """By contrast."""
        self._known: defaultdict[int, dict[range, list[int]]] = defaultdict(dict)
        """By contrast: the patterns, and the order in which their lines arrive."""
        self._past: dict[tuple[int, ...], int] = {}
        """For each image of a repetition, one bit for every repetition in which it was closed."""
        self._late: dict[tuple[int, ...], int] = {}
        """For each image of a repetition, the last repetition that was reported as faulty."""
        self._size = 0

    def add(self, stretch: Stretch) -> Iterator[Bundle | Notice]:
        key, steps = stretch.key, stretch.steps.tolist()
        bundle = self._open.get(key)
        if bundle is None:
            if self._past.get(key[1:], 0) >> key.repetition & 1:
                yield from self._report_late(stretch, steps)
                return
            yield from self._move_on(stretch)
            bundle = self._open[key] = Bundle(key)
            limits.OPEN_FRAMES.check(len(self._open))
        count = self._lines_to_finish(bundle, stretch, steps)
        taken = stretch.part(0, count or len(steps))
        bundle.add(taken, steps[:count])
        self._size += taken.lines.data.nbytes
        limits.WAITING_MEGABYTES.check(self._size / 1e6)
        if count is not None:
            self._remove(bundle)
            yield from self._accept(bundle)
            if count < len(steps):
                yield from self._report_late(stretch, steps[count:])
        elif len(bundle.steps) > 2 * limits.MATRIX.most:
            yield from self._judge(bundle)

    def restart(self) -> Iterator[Bundle | Notice]:
        """Judge the unfinished images, and let all come again."""
        while self._open:
            yield from self._judge(next(iter(self._open.values())))
        self._past.clear()
        self._late.clear()

    def close(self, *, cut_short: bool) -> Iterator[Bundle | Notice]:
        """Judge what is left when the stream ends."""
        while self._open:
            yield from self._judge(next(iter(self._open.values())), cut_short=cut_short)
        for bundle in self._doubtful.values():
            reason = self._stated.disagreement(bundle.lines)
            if bundle.ended and not cut_short:
                yield Notice("warning", f"Lines may be missing from {bundle.key}: {reason}.")
                yield bundle
            else:
                advice = "" if cut_short else ". If that is partial Fourier, correct the header's limits"
                yield lost(bundle.key, f"lines are missing: {reason}{advice}")

    def _lines_to_finish(self, bundle: Bundle, stretch: Stretch, steps: list[int]) -> int | None:
        """Return after how many of the stretch's lines the image is whole, if it is."""
        before, order = len(bundle.steps), bundle.steps + steps
        for known in self._known[stretch.key.contrast].values():
            if before < len(known) and order[: len(known)] == known[: len(order)]:
                return len(known) - before if len(order) >= len(known) else None
        embedded = bundle.embedded.union(steps) if stretch.kind is Kind.EMBEDDED else bundle.embedded
        seen = set(bundle.steps)
        for count, (step, ended) in enumerate(zip(steps, flagged(stretch.lines.head, _END).tolist(), strict=True), 1):
            seen.add(step)
            if len(seen) < before + count:
                break
            lines = lattice(seen, embedded)
            whole = len(lines) >= 4 and seen.issuperset(lines)
            if whole and self._is_final(stretch.key.contrast, lines, order, ended=ended):
                return count
        return None

    def _is_final(self, contrast: int, lines: range, order: list[int], *, ended: bool) -> bool:
        if lines in self._known[contrast]:
            return True
        if self._larger_pattern(contrast, lines) or not self._trust_header:
            return False
        doubtful = self._doubtful.get(contrast)
        if doubtful and ended and doubtful.lines == lines and lines.step <= self._stated.acceleration:
            return True
        return self._stated.agreement(lines, order, ended=ended).certain

    def _larger_pattern(self, contrast: int, lines: range) -> range | None:
        return next((known for known in self._known[contrast] if falls_short(lines, known)), None)

    def _move_on(self, stretch: Stretch) -> Iterator[Bundle | Notice]:
        """Close the earlier images of a slice that begins a new one. Shots may alternate between diffusion volumes."""
        key = stretch.key
        for old in [old for old in self._open if old.slice == key.slice]:
            bundle = self._open.get(old)
            if bundle and (_counted(bundle.stretches[0]) != _counted(stretch) or self._seems_whole(bundle, key)):
                yield from self._judge(bundle)

    def _seems_whole(self, bundle: Bundle, next_key: FrameKey) -> bool:
        """Shots may alternate between averages, sets or echoes, so a new one does not always end the one before."""
        if self._known[bundle.key.contrast] or bundle.key.contrast != next_key.contrast:
            return False
        lines, stated = bundle.lines, self._stated
        around_centre = lines[0] + lines.step < stated.centre < lines[-1] - lines.step
        return around_centre and lines.step <= stated.acceleration and not flaw(bundle.steps, lines)

    def _judge(self, bundle: Bundle, *, cut_short: bool = False) -> Iterator[Bundle | Notice]:
        """Decide on an image that will get no more lines."""
        self._remove(bundle)
        contrast, lines = bundle.key.contrast, bundle.lines
        doubtful = self._doubtful.get(contrast)
        rival = doubtful.lines if doubtful and falls_short(lines, doubtful.lines) else None
        if reason := flaw(bundle.steps, self._larger_pattern(contrast, lines) or rival or lines):
            yield self._lose(bundle.key, reason)
        elif self._stated.agreement(lines, bundle.steps, ended=False).plausible:
            yield from self._accept(bundle)
        elif cut_short:
            yield self._lose(bundle.key, f"lines are missing: {self._stated.disagreement(lines)}")
        elif not (doubtful or self._known[contrast]):
            self._doubtful[contrast] = bundle
        elif doubtful and falls_short(doubtful.lines, lines):
            yield self._lose(doubtful.key, flaw(doubtful.steps, lines) or "lines are missing")
            self._doubtful[contrast] = bundle
        else:
            if doubtful and lines.step > self._stated.acceleration:
                yield Notice("warning", f"The scan is taken as accelerated: {self._stated.disagreement(lines)}.")
            yield from self._accept(bundle)

    def _accept(self, bundle: Bundle) -> Iterator[Bundle | Notice]:
        """Pass a whole image on. If its pattern is new, learn it and pass on the others that it shows to be whole."""
        contrast = bundle.key.contrast
        known = self._known[contrast]
        if bundle.steps in known.values():
            yield bundle
            return
        lines = bundle.lines
        for smaller in [other for other in known if falls_short(other, lines)]:
            del known[smaller]
            yield Notice(
                "lost",
                f"Lines were missing from the images before {bundle.key}: only {len(smaller)} of {len(lines)} came. "
                "They were taken for partial Fourier and are less sharp. Leave them out of the series.",
            )
        if len(known) < _PATTERNS:
            known[lines] = bundle.steps
        ready = [bundle]
        if doubtful := self._doubtful.pop(contrast, None):
            if falls_short(doubtful.lines, lines):
                yield self._lose(doubtful.key, flaw(doubtful.steps, lines) or "lines are missing")
            else:
                ready.insert(0, doubtful)
        for other in list(self._open.values()):
            if other.key.contrast == contrast and other.lines == lines and not flaw(other.steps, lines):
                self._remove(other)
                ready.append(other)
        yield from sorted(ready, key=lambda whole: whole.key.repetition)

    def _remove(self, bundle: Bundle) -> None:
        key = bundle.key
        self._size -= self._open.pop(key).size
        self._past[key[1:]] = self._past.get(key[1:], 0) | 1 << key.repetition
        limits.IMAGES_PER_REPETITION.check(len(self._past))

    def _lose(self, key: FrameKey, reason: str) -> Notice:
        self._late[key[1:]] = key.repetition
        return lost(key, reason)

    def _report_late(self, stretch: Stretch, steps: list[int]) -> Iterator[Notice]:
        """Report, once for each image, lines that come after it was closed."""
        key = stretch.key
        expected = any(steps[0] in lines for lines in self._known[key.contrast])
        if self._late.get(key[1:]) == key.repetition or (stretch.kind is Kind.EMBEDDED and not expected):
            return
        self._late[key[1:]] = key.repetition
        if expected:
            yield Notice("lost", f"{key}: {doubled_lines(steps[:1])}. The image holds only those that came first.")
            return
        self._known[key.contrast].clear()
        self._trust_header = False
        yield Notice(
            "lost",
            f"{key}: the image is incomplete. Lines from {listed(steps[:1])} on arrived after the header had shown it "
            "to be whole. Correct the header's encoding limits and acceleration.",
        )
