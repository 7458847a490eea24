"""Recognise a simultaneous multi-slice scan, and give each frame its slice group or its reference.

No converter says that a scan is multiband, and Siemens' writes the single-band reference like a first repetition.
So the frames are provisional until a slice comes again and shows whether it is still alone.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import TypeAlias

from epitracr.chain.buffer import lost
from epitracr.chain.faults import UntilFault
from epitracr.chain.reference import References
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Confirmed, Frame, FrameKey, Notice
from epitracr.data.headers import Flag, flagged
from epitracr.data.slice_group import Band, SliceGroup
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of, stated_factor
from epitracr.protocol.multiband.overlap import slices_overlap
from epitracr.protocol.multiband.search import Search
from epitracr.protocol.multiband.stack import SliceEncoding, Stack
from epitracr.protocol.pattern import doubled_lines
from epitracr.protocol.stretches import steps_of
from epitracr.settings import Settings

FOUND = "Simultaneous multi-slice: "
_MOST_PASSES = 4
"""The first volumes may be without RF, or spoilt."""
_Output: TypeAlias = Frame | Notice | Confirmed


class _Lookahead:
    """A stream whose items can be read ahead, one pass over the slices at a time."""

    def __init__(self, items: Iterable[Frame | Notice]) -> None:
        self._stream = iter(items)
        self.held: deque[Frame | Notice] = deque()
        self._next: list[Frame] = []
        self._size = 0

    def read_pass(self) -> Iterator[Frame]:
        """Hold and yield frames, until a slice comes again."""
        seen: set[tuple[int, int]] = set()
        for item in chain([self._next.pop()] if self._next else [], self._stream):
            if isinstance(item, Frame) and item.key[1:3] in seen:
                self._next.append(item)
                return
            self.held.append(item)
            if isinstance(item, Frame):
                seen.add((item.key.slice, item.key.contrast))
                self._size += sum(block.nbytes for block in item.kspace.echoes.blocks)
                limits.WAITING_MEGABYTES.check(self._size / 1e6)
                yield item

    @property
    def upcoming(self) -> Frame | None:
        """The frame that ended the last pass."""
        return next(iter(self._next), None)

    def release(self) -> Iterator[Frame | Notice]:
        while self.held:
            yield self.held.popleft()

    def rest(self) -> Iterator[Frame | Notice]:
        yield from self.release()
        while self._next:
            yield self._next.pop()
        yield from self._stream


class SliceGrouper:
    """The gadget. A collapsed frame leaves it with its group, or not at all."""

    def __init__(self, description: ScanDescription, settings: Settings, references: References) -> None:
        self._description, self._settings, self._references = description, settings.multiband, references
        self._stated_slices = 0
        self._first: list[Frame] = []
        """The frames that have gone on before it was known what they are."""

    def __call__(self, items: Iterable[Frame | Notice]) -> Iterator[_Output]:
        with UntilFault(items) as source:
            stream = _Lookahead(source)
            encoding = None if self._settings.factor == 1 else (yield from self._recognise(stream))
            if encoding and encoding.factor > 1:
                yield from self._multiband(encoding, stream.rest())
            else:
                yield from self._single_band(stream.rest())

    def _recognise(self, stream: _Lookahead) -> Generator[_Output, None, SliceEncoding | None]:
        """Read ahead until it is known how the slices are encoded."""
        frames: dict[int, Frame] = {}
        for frame in stream.read_pass():
            if not frames:
                self._read_header(frame)
            frames.setdefault(frame.key.slice, frame)
            # Collapsed frames cover at most half of the slices that have a reference.
            if self._first or 2 * len(frames) > len(self._references) or self._is_flagged(frame):
                alone = len(frames) == self._stated_slices == 1 and not self._settings.factor
                for item in stream.release():
                    if isinstance(item, Frame):
                        item = yield from self._with_reference(item if alone else replace(item, role="provisional"))
                        self._first.append(item)
                    yield item
        if not frames:
            return None
        if not self._first:
            stack = yield from self._references.bands(next(iter(frames.values())))
            return self._against_references(stream, stack, list(frames.values()))
        encoding = self._against_first_pass(stream) if stream.upcoming and len(frames) > 1 else None
        if not (encoding and encoding.factor > 1):
            yield from self._check_single(list(frames.values()))
        return encoding

    def _read_header(self, frame: Frame) -> None:
        encoding = encoding_of(self._description, frame.heads)
        self._stated_slices = encoding.count("slice")
        if not self._settings.factor and (factor := stated_factor(self._description, encoding)) > 1:
            self._settings = self._settings.model_copy(update={"factor": factor})

    def _is_flagged(self, frame: Frame) -> bool:
        return bool(self._settings.factor and flagged(frame.heads, Flag.SINGLE_BAND).all())

    def _against_references(self, stream: _Lookahead, bands: list[Band], frames: list[Frame]) -> SliceEncoding | None:
        """Decide on frames that cover at most half of the reference's slices."""
        as_stated = len(frames) == self._stated_slices
        fraction = len(self._references) % len(frames) == 0
        expected = bool(self._settings.factor or (fraction and not as_stated))
        must_explain = expected or not (as_stated or stream.upcoming)
        evidence = f"{len(self._references)} slices have a reference, but only {len(frames)} are imaged"
        return self._search(stream, bands, frames, evidence if must_explain else "", expected=expected)

    def _against_first_pass(self, stream: _Lookahead) -> SliceEncoding | None:
        """Decide whether the first pass was a single-band reference, from the slices that come again."""
        bands = {
            frame.key.slice: Band(frame.key.slice, frame.heads[:1].copy(), 0.0, frame.kspace, frame.reference)
            for frame in reversed(self._first)
            if frame.key.contrast == self._first[0].key.contrast
        }
        again = stream.upcoming
        expected = bool(self._settings.factor or (again and again.key in {frame.key for frame in self._first}))
        if again and not expected:
            encoding = Search(Stack(list(bands.values())), [again], self._settings).find(expected=False)
            if not encoding or encoding.factor == 1:
                return None
        frames = self._next_pass(stream, len(bands))
        if 2 * len(frames) > len(bands):
            return None
        evidence = f"after {len(bands)} slices, only {len(frames)} come again"
        return self._search(stream, list(bands.values()), frames, evidence, expected=expected)

    def _next_pass(self, stream: _Lookahead, slices: int) -> list[Frame]:
        """Return each slice's first frame, but no more than show that most slices come."""
        frames: dict[int, Frame] = {}
        for frame in stream.read_pass():
            frames.setdefault(frame.key.slice, frame)
            if 2 * len(frames) > slices:
                break
        return list(frames.values())

    def _search(
        self, stream: _Lookahead, bands: list[Band], frames: list[Frame], evidence: str, *, expected: bool
    ) -> SliceEncoding | None:
        """Try pass after pass. If there is `evidence` of multiband, refuse frames that nothing explains."""
        least = 1.0
        for passes in range(1, _MOST_PASSES + 1 if bands else 0):
            search = Search(Stack(bands), frames, self._settings)
            if (encoding := search.find(expected=expected, whole=stream.upcoming is not None)) or not evidence:
                return encoding
            least = min(least, search.unexplained)
            if not stream.upcoming or passes == _MOST_PASSES:
                break
            frames = self._next_pass(stream, len(bands))
            if 2 * len(frames) > len(bands) and not self._settings.factor:
                return None
        if not evidence:
            return None
        best = f"the best leaves {least:.0%} unexplained" if least < 1 else "none fits their counts and positions"
        raise InputError(
            f"This seems to be a simultaneous multi-slice scan: {evidence}. But no encoding of the reference's "
            f"{len(bands)} slices explains the lines: {best}. Check that the reference is whole and belongs to this "
            "scan, and any multiband settings. If the scan is not multiband, set multiband.factor=1."
        )

    def _check_single(self, frames: list[Frame]) -> Iterator[_Output]:
        """Refuse frames that are collapsed although nothing came that could separate them."""
        factor, count, stated = self._settings.factor, len(frames), self._stated_slices
        if all(map(self._is_flagged, frames)):
            yield from (replace(frame, role="single-band", diffusion=None) for frame in self._first)
            raise InputError("The simultaneous multi-slice scan has its single-band reference, but no collapsed image.")
        if factor:
            evidence = f"is a simultaneous multi-slice scan (factor {factor})"
        elif 2 * count <= stated and slices_overlap([frame.kspace for frame in frames]):
            evidence = (
                f"seems to be a simultaneous multi-slice scan: only {count} of {stated} slices arrive, and the coils "
                "show several in each"
            )
        else:
            return
        raise InputError(
            f"This {evidence}, but no reference of all its slices is followed by collapsed images. "
            "Give the reference with --reference. If the scan is not multiband, set multiband.factor=1."
        )

    def _with_reference(self, frame: Frame) -> Generator[Notice, None, Frame]:
        reference = yield from self._references.of(frame)
        return frame if reference is None else replace(frame, reference=reference)

    def _single_band(self, items: Iterable[Frame | Notice]) -> Iterator[_Output]:
        sent = {frame.key for frame in self._first}
        if any(frame.role == "provisional" for frame in self._first):
            yield Confirmed()
        self._first.clear()
        for item in items:
            if isinstance(item, Notice):
                yield item
            elif item.key in sent:
                doubled = doubled_lines(steps_of(item.heads[:1]).tolist())
                yield Notice("lost", f"{item.key}: {doubled}. The image holds only those that came first.")
            else:
                yield (yield from self._with_reference(item))

    def _multiband(self, encoding: SliceEncoding, items: Iterable[Frame | Notice]) -> Iterator[_Output]:
        yield Notice("info", f"{FOUND}{encoding}.")
        if encoding.rival is not None:
            yield Notice(
                "warning",
                f"The CAIPI shift is uncertain: {encoding.rival / encoding.acceleration} FOV fits the lines about as "
                "well. A wrong one moves and mixes the slices. Set multiband.shift from the protocol.",
            )
        encoding = yield from self._send_reference(encoding)
        groups: dict[int, SliceGroup] = {}
        """By the counter of their lines."""
        for item in items:
            if isinstance(item, Notice):
                yield from _for_each_band(item, groups.get(item.key.slice) if item.key else None)
                continue
            counter = item.key.slice
            if counter not in groups:
                number = encoding.stack.group_of(item, encoding.groups, encoding.label)
                taken = {group.bands[0].slice for group in groups.values()}
                if number is None or encoding.stack.slices[number].slice in taken:
                    yield lost(item.key, "its lines belong to no group of the reference's slices")
                    continue
                groups[counter] = encoding.group(number, item.kspace)
                encoding.stack.forget_references(slice(number, None, encoding.groups))
            yield replace(item, group=groups[counter])

    def _send_reference(self, encoding: SliceEncoding) -> Generator[Frame, None, SliceEncoding]:
        """Send the first pass again as what it is, and return the encoding with references that have no blips."""
        plain = encoding.with_plain_references()
        places = {band.slice: place for place, band in enumerate(encoding.stack.slices)}
        frames, self._first = deque(self._first), []
        while frames:
            frame = frames.popleft()
            place = places.get(frame.key.slice)
            if place is not None:
                kspace = plain.stack.slices[place].single_band
                if frame.kspace is not encoding.stack.slices[place].single_band or kspace is None:
                    kspace = encoding.without_blips(frame.kspace, place)
                yield replace(frame, kspace=kspace, role="single-band", diffusion=None)
        encoding.stack.forget_references()
        return plain


def _for_each_band(notice: Notice, group: SliceGroup | None) -> Iterator[Notice]:
    """Say of every slice what was said of their collapsed frame."""
    if group is None or notice.key is None:
        yield notice
        return
    for band in group.bands:
        key: FrameKey = notice.key._replace(slice=band.slice)
        yield replace(notice, text=notice.text.replace(str(notice.key), str(key)), key=key)
