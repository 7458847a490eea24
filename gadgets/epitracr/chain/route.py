"""Route lines by their flags: cut the stream into runs of one kind and one image, each with its navigators."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import pairwise

import numpy as np

from epitracr.data.arrays import Index, Mask
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.headers import ACQUISITION_HEAD, Flag, Records
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol import limits, scan


class Kind(IntEnum):
    """What a line is for."""

    IMAGE = 0
    EMBEDDED = 1
    """Both image and reference."""
    REFERENCE = 2
    NAVIGATOR = 3
    REFERENCE_NAVIGATOR = 4
    NOISE = 5
    DUMMY = 6
    OTHER = 7

    def __str__(self) -> str:
        names = {Kind.EMBEDDED: "image and reference", Kind.OTHER: "feedback, surface-coil or stabilisation"}
        return names.get(self, self.name.lower().replace("_", " "))


class NoImageLinesError(InputError):
    """The stream ended without a line from which an image could be made."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive lines of one image, reference or noise measurement. Where a run ends is chance."""

    kind: Kind
    key: FrameKey
    lines: Lines
    navigators: Lines | None = None
    """Those that came directly before these lines."""
    starts_shot: bool = False
    """Whether navigators or another slice came before these lines."""

    @property
    def steps(self) -> Index:
        """The phase-encode counter of each line."""
        return steps_of(self.lines.head)


_FIRST_KIND_BIT = 18
_KIND_BITS = 13
_OPAQUE_HEAD = np.dtype((np.void, ACQUISITION_HEAD.itemsize))
_COUNTERS = np.dtype(("<u2", (8,))), int(dict(ACQUISITION_HEAD.fields or {})["idx"][1])
_WRAP = 1 << 16


def _kind_table() -> Index:
    """Return the kind for every combination of the flags that decide it. The first rule that applies wins."""
    flags = np.arange(1 << _KIND_BITS) << _FIRST_KIND_BIT
    other = Flag.NAVIGATION | Flag.HP_FEEDBACK | Flag.RT_FEEDBACK | Flag.SURFACE_COIL
    other |= Flag.STABILISATION | Flag.STABILISATION_REFERENCE

    def has(flag: Flag) -> Mask:
        return np.asarray(flags & int(flag) != 0)

    rules = {
        Kind.NOISE: has(Flag.NOISE),
        Kind.DUMMY: has(Flag.DUMMY),
        Kind.REFERENCE_NAVIGATOR: has(Flag.PHASE_CORRECTION) & has(Flag.CALIBRATION),
        Kind.NAVIGATOR: has(Flag.PHASE_CORRECTION),
        Kind.OTHER: has(other),
        Kind.EMBEDDED: has(Flag.CALIBRATION_AND_IMAGING),
        Kind.REFERENCE: has(Flag.CALIBRATION),
    }
    return np.select(list(rules.values()), np.array(list(rules)), int(Kind.IMAGE)).astype(np.uint16)


_KIND_OF_FLAGS = _kind_table()
_KINDS = tuple(Kind)


def kinds_of(head: Records) -> Index:
    """Return the `Kind` of each line."""
    bits = (head["flags"] >> np.uint64(_FIRST_KIND_BIT)) & np.uint64((1 << _KIND_BITS) - 1)
    return np.asarray(_KIND_OF_FLAGS[bits])


def steps_of(head: Records) -> Index:
    """Return the phase-encode counter of each line."""
    return np.asarray(head["idx"]["kspace_encode_step_1"], dtype=np.intp)


def joined_heads(pieces: Sequence[Lines]) -> Records:
    """Copy the headers into one array. NumPy joins opaque records many times faster than structured ones."""
    return np.concatenate([piece.head.view(_OPAQUE_HEAD) for piece in pieces]).view(ACQUISITION_HEAD)


def joined(pieces: Sequence[Lines]) -> Lines:
    """Copy lines of one shape out of their read buffers."""
    paths = [piece.trajectory for piece in pieces if piece.trajectory is not None]
    whole = len(paths) == len(pieces) and len({path.shape[1:] for path in paths}) == 1
    data = np.concatenate([piece.data for piece in pieces])
    return Lines(joined_heads(pieces), data, np.concatenate(paths) if whole else None, pieces[-1].received)


def split(blocks: Iterable[Lines]) -> Iterator[tuple[Kind, FrameKey, Lines]]:
    """Cut blocks wherever the kind, the encoding space or a counter other than the line's changes."""
    for block in blocks:
        if not block.data.size:
            continue
        table = block.head.getfield(*_COUNTERS).copy()
        kinds = kinds_of(block.head)
        table[:, 0] = kinds + (block.head["encoding_space_ref"] << 3)
        # Siemens tells navigators apart by their average.
        table[(kinds == Kind.NAVIGATOR.value) | (kinds == Kind.REFERENCE_NAVIGATOR.value), 1:3] = 0
        cuts = (np.flatnonzero((table[1:] != table[:-1]).any(axis=1)) + 1).tolist()
        for start, stop in pairwise([0, *cuts, len(block)]):
            kind, _, average, slice_, contrast, phase, repetition, set_ = table[start].tolist()
            yield _KINDS[kind & 7], FrameKey(repetition, slice_, contrast, phase, set_, average), block[start:stop]


def route(description: ScanDescription, blocks: Iterable[Lines]) -> Iterator[Stretch | Notice]:
    """Yield the runs of image, reference and noise lines, and set the rest aside.

    Lines that are both image and reference come twice: as REFERENCE, then as EMBEDDED.
    """
    shots, images = ShotMarker(), _ImageLines(description)
    counts: Counter[Kind] = Counter()
    for kind, key, lines in split(blocks):
        counts[kind] += len(lines)
        if kind is Kind.NOISE:
            yield Stretch(kind, key, lines)
        elif kind not in (Kind.IMAGE, Kind.EMBEDDED):
            yield from shots.mark(kind, key, lines)
        elif images.admit(lines):
            if kind is Kind.EMBEDDED:
                yield from shots.mark(Kind.REFERENCE, key, lines)
            yield from shots.mark(kind, images.unwrapped(key), lines)
    if images.strays:
        yield Notice("warning", f"{images.strays} lines of another encoding space are no reference and were left out.")
    if images.space is None:
        held = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()) if kind is not Kind.IMAGE)
        raise NoImageLinesError(
            "The scan has no image lines"
            + (f", only these: {held}. " if held else ". ")
            + "If it is a noise or reference measurement, give it with --noise or --reference beside the EPI scan."
        )


class _ImageLines:
    """Checks the image lines against the header and each other."""

    def __init__(self, description: ScanDescription) -> None:
        self._description = description
        self._partition = 0
        self._repetition = 0
        self.space: int | None = None
        self.strays = 0

    def admit(self, lines: Lines) -> bool:
        """Tell whether a run belongs to the encoding space of the EPI images. Refuse what is not 2D."""
        head = lines.head
        space, partition = int(head["encoding_space_ref"][0]), int(head["idx"]["kspace_encode_step_2"][0])
        if self.space is None:
            encoding = scan.encoding_of(self._description, head)
            if scan.says_epi(encoding) or not any(map(scan.says_epi, self._description.encodings)):
                scan.check_header(self._description, encoding)
                self.space = space
                only = encoding.limits.get("kspace_encoding_step_2")
                self._partition = partition if only and partition in (only.minimum, only.centre) else 0
        if space != self.space:
            self.strays += len(lines)
            return False
        if partition != self._partition:
            raise InputError(scan.NO_3D)
        return True

    def unwrapped(self, key: FrameKey) -> FrameKey:
        """Let the repetition count on where its 16 bits wrap."""
        laps = max(0, round((self._repetition - key.repetition) / _WRAP))
        self._repetition = key.repetition + laps * _WRAP
        return key._replace(repetition=self._repetition) if laps else key


@dataclass
class _Navigators:
    """The latest navigators of one slice and contrast."""

    kind: Kind
    repetition: int
    pieces: list[Lines] = field(default_factory=list)
    growing: bool = True
    used_by: set[bool] = field(default_factory=set)
    """True for the reference and False for the image."""


class ShotMarker:
    """Hands navigators to the lines that follow them, and marks where a new excitation is certain."""

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int], _Navigators] = {}
        self._slice: dict[bool, int] = {}

    def mark(self, kind: Kind, key: FrameKey, lines: Lines) -> Iterator[Stretch | Notice]:
        """Take in one run, and yield it if it holds image or reference lines."""
        if kind in (Kind.OTHER, Kind.NOISE):
            return
        group = self._latest.get((key.slice, key.contrast))
        if kind in (Kind.NAVIGATOR, Kind.REFERENCE_NAVIGATOR):
            self._keep(group, kind, key, lines)
            return
        if group:
            group.growing = False
        if kind is Kind.DUMMY:
            return
        limits.COILS.check(lines.data.shape[1])
        limits.SAMPLES.check(lines.data.shape[2])
        reference = kind is Kind.REFERENCE
        starts_shot, self._slice[reference] = self._slice.get(reference) != key.slice, key.slice
        navigators = None
        if group and reference not in group.used_by and (reference or group.kind is Kind.NAVIGATOR):
            group.used_by.add(reference)
            starts_shot = True
            fitting = [piece for piece in group.pieces if piece.data.shape[1:] == lines.data.shape[1:]]
            navigators = joined(fitting) if fitting else None
            group.pieces = [navigators] if navigators else group.pieces
        if navigators and not np.isfinite(navigators.data.view(np.float32)).all():
            navigators = None
            yield Notice("warning", f"{key}: navigators with non-finite samples were left out.")
        yield Stretch(kind, key, lines, navigators, starts_shot)

    def _keep(self, group: _Navigators | None, kind: Kind, key: FrameKey, lines: Lines) -> None:
        if not (group and group.growing and (group.kind, group.repetition) == (kind, key.repetition)):
            group = self._latest[key.slice, key.contrast] = _Navigators(kind, key.repetition)
            limits.OPEN_FRAMES.check(len(self._latest))
        group.pieces.append(lines)
        limits.NAVIGATORS.check(sum(map(len, group.pieces)))
