"""Cut the stream into stretches of one kind and one image, each with its navigators."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np

from epitracr.data.arrays import Index
from epitracr.data.description import Diffusion
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.headers import ACQUISITION_HEAD, Records
from epitracr.data.messages import Lines
from epitracr.protocol import limits
from epitracr.protocol.diffusion import counter_of
from epitracr.protocol.kinds import Kind, kinds_of

_OPAQUE_HEAD = np.dtype((np.void, ACQUISITION_HEAD.itemsize))
_COUNTERS = np.dtype(("<u2", (8,))), int(dict(ACQUISITION_HEAD.fields or {})["idx"][1])
_KINDS = tuple(Kind)
_NAVIGATORS = (Kind.NAVIGATOR, Kind.REFERENCE_NAVIGATOR, Kind.NAVIGATION)
_IS_NAVIGATOR = np.isin(_KINDS, _NAVIGATORS)
_MOST_NAVIGATION = 16
"""Sequences have 2 or 3 echoes for the ghost. Many more lines with the navigation flag are an image of the motion."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive lines of one image, reference or noise measurement. Where a stretch ends is chance."""

    kind: Kind
    key: FrameKey
    lines: Lines
    navigators: Lines | None = None
    """Those that came directly before these lines."""
    starts_shot: bool = False
    """Whether navigators or another slice came before these lines."""
    diffusion: Diffusion | None = None
    dummy_lines: int = 0
    """Of each slice and echo, before the series began."""
    skipped: int = 0
    """The lines of the reference alone that came directly before these. Within a train they take time too."""

    @property
    def steps(self) -> Index:
        """The phase-encode counter of each line."""
        return steps_of(self.lines.head)

    def part(self, start: int, stop: int) -> Self:
        """Return some of the lines. The navigators stay with the first."""
        if start:
            return replace(self, lines=self.lines[start:stop], navigators=None, starts_shot=False, skipped=0)
        return self if stop == len(self.lines) else replace(self, lines=self.lines[:stop])


def steps_of(head: Records) -> Index:
    """Return the phase-encode counter of each line. It is read as signed, for lines that were numbered by their ky."""
    return head["idx"]["kspace_encode_step_1"].astype(np.int16).astype(np.intp)


def joined_heads(pieces: Sequence[Lines]) -> Records:
    """Copy the headers into one array. NumPy joins opaque records many times faster than structured ones."""
    return np.concatenate([piece.head.view(_OPAQUE_HEAD) for piece in pieces]).view(ACQUISITION_HEAD)


def joined(pieces: Sequence[Lines]) -> Lines:
    """Copy lines of one shape out of their read buffers."""
    paths = [piece.trajectory for piece in pieces if piece.trajectory is not None]
    whole = len(paths) == len(pieces) and len({path.shape[1:] for path in paths}) == 1
    data = np.concatenate([piece.data for piece in pieces])
    return Lines(joined_heads(pieces), data, np.concatenate(paths) if whole else None, pieces[-1].received)


def split(blocks: Iterable[Lines], also: str | None = None) -> Iterator[tuple[Kind, FrameKey, Lines]]:
    """Cut blocks wherever the kind, the encoding space or a counter of the image changes, or the counter `also`."""
    for block in blocks:
        if not block.data.size:
            continue
        table = block.head.getfield(*_COUNTERS).copy()
        kinds = kinds_of(block.head)
        table[:, 0] = kinds + (block.head["encoding_space_ref"] << 4)
        # Siemens tells navigators apart by their average.
        table[_IS_NAVIGATOR[kinds], 1:3] = 0
        changes = (table[1:] != table[:-1]).any(axis=1)
        if also:
            changes |= np.diff(counter_of(block.head, also)) != 0
        cuts = (np.flatnonzero(changes) + 1).tolist()
        for start, stop in pairwise([0, *cuts, len(block)]):
            kind, _, average, slice_, contrast, phase, repetition, set_ = table[start].tolist()
            yield _KINDS[kind & 15], FrameKey(repetition, slice_, contrast, phase, set_, average), block[start:stop]


@dataclass
class _Navigators:
    """The latest navigators of one slice and contrast."""

    kind: Kind
    repetition: int
    pieces: list[Lines] = field(default_factory=list)
    growing: bool = True
    used_by: set[bool] = field(default_factory=set)
    """True for the reference and False for the image."""

    def serve(self, lines: Lines, *, reference: bool) -> bool:
        """Tell whether they belong to the shot of these lines. The navigation flag also marks lines of other uses."""
        if reference in self.used_by or (self.kind is Kind.REFERENCE_NAVIGATOR and not reference):
            return False
        if self.kind is not Kind.NAVIGATION:
            return True
        steps = [step for piece in self.pieces for step in steps_of(piece.head).tolist()]
        alike = all(piece.data.shape[1:] == lines.data.shape[1:] for piece in self.pieces)
        return alike and 2 <= len(steps) <= _MOST_NAVIGATION and len(set(steps)) == 1


class ShotMarker:
    """Hands navigators to the lines that follow them, and marks where a new excitation is certain."""

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int], _Navigators] = {}
        self._slice: dict[bool, int] = {}

    def mark(self, kind: Kind, key: FrameKey, lines: Lines) -> Iterator[Stretch | Notice]:
        """Take in one stretch, and yield it if it holds image or reference lines."""
        if kind in (Kind.OTHER, Kind.NOISE):
            return
        group = self._latest.get((key.slice, key.contrast))
        if kind in _NAVIGATORS:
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
        if group and group.serve(lines, reference=reference):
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
        if kind is Kind.NAVIGATION and group and group.kind is not kind:
            return  # The scan has navigators under the flag for phase correction.
        if not (group and group.growing and (group.kind, group.repetition) == (kind, key.repetition)):
            group = self._latest[key.slice, key.contrast] = _Navigators(kind, key.repetition)
            limits.OPEN_FRAMES.check(len(self._latest))
        count = sum(map(len, group.pieces))
        if kind is not Kind.NAVIGATION:
            limits.NAVIGATORS.check(count + len(lines))
        elif count > _MOST_NAVIGATION:
            return
        group.pieces.append(lines)
