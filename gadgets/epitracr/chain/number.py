"""Make each line's counter tell its place in k-space, where a converter has numbered the lines otherwise."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.chain.faults import UntilFault
from epitracr.data.arrays import Index, Mask
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey
from epitracr.data.messages import Lines
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of, stated_centre
from epitracr.protocol.kinds import Kind, kinds_of
from epitracr.protocol.pattern import StatedLines
from epitracr.protocol.stretches import joined, split, steps_of
from epitracr.protocol.trajectory import KyGrid, find_ky_grid, ky_of
from epitracr.settings import ScanSettings

_ENCODED = (Kind.IMAGE, Kind.EMBEDDED, Kind.REFERENCE)
_FIRST_LINES = 4
"""The lines that show the unit of ky. No image has fewer, so none waits for them."""


def number_lines(blocks: Iterable[Lines], description: ScanDescription, overrides: ScanSettings) -> Iterator[Lines]:
    """Number the lines by the trajectory's ky, unless the settings speak of the counters.

    The centre line keeps the number that the header gives it, so others may become negative.
    """
    if overrides.acceleration:
        return (_spread(block, description, overrides) for block in blocks)
    return _by_trajectory(blocks, description) if overrides.centre_line is None else iter(blocks)


def _spread(block: Lines, description: ScanDescription, overrides: ScanSettings) -> Lines:
    """Open the gaps between the image lines of an accelerated scan that was numbered without them."""
    imaging = kinds_of(block.head) == Kind.IMAGE
    if not imaging.any():
        return block
    stated = StatedLines.of(description, block.head[imaging], overrides)
    return _with_steps(block, stated.centre + (steps_of(block.head) - stated.centre) * stated.spread, imaging)


def _with_steps(lines: Lines, steps: Index, where: Mask) -> Lines:
    if np.array_equal(steps[where], steps_of(lines.head)[where]):
        return lines
    head = lines.head.copy()
    head["idx"]["kspace_encode_step_1"][where] = steps[where]
    return replace(lines, head=head)


def _by_trajectory(blocks: Iterable[Lines], description: ScanDescription) -> Iterator[Lines]:
    numbering = _Numbering(description)
    with UntilFault(blocks) as source:
        for block in source:
            yield from numbering.add(block)
        yield from numbering.release()


class _Numbering:
    """Holds the first lines of each encoding space back until they show the grid of ky."""

    def __init__(self, description: ScanDescription) -> None:
        self._description = description
        self._grids: dict[int, KyGrid | None] = {}
        """By encoding space."""
        self._first: defaultdict[tuple[int, tuple[int, ...], FrameKey], list[Lines]] = defaultdict(list)
        """The lines of each image in a space without a grid, by space, shape and counters."""
        self._held: list[tuple[Lines, bool]] = []
        """Each with whether it has a ky."""

    def add(self, block: Lines) -> Iterator[Lines]:
        plain = block.trajectory is None or block.trajectory.shape[2] < 2
        for kind, key, lines in [(Kind.OTHER, FrameKey(0, 0), block)] if plain else split([block]):
            self._held.append((lines, kind in _ENCODED))
            enough = not self._first
            if kind in _ENCODED and _space(lines) not in self._grids:
                first = self._first[_space(lines), lines.data.shape[1:], key]
                first.append(lines)
                enough = sum(map(len, first)) >= _FIRST_LINES
            if enough or len(self._held) > limits.OPEN_FRAMES.most:
                yield from self.release()

    def release(self) -> Iterator[Lines]:
        """Find the grids from the images that have the most lines, and pass on what is held."""
        for pieces in sorted(self._first.values(), key=lambda pieces: -sum(map(len, pieces))):
            if _space(pieces[0]) not in self._grids:
                lines = joined(pieces)[:_FIRST_LINES]
                encoding = encoding_of(self._description, lines.head)
                self._grids[_space(lines)] = find_ky_grid(lines, steps_of(lines.head), encoding)
        self._first.clear()
        held, self._held = self._held, []
        return (self._numbered(lines) if encoded else lines for lines, encoded in held)

    def _numbered(self, lines: Lines) -> Lines:
        grid, ky = self._grids[_space(lines)], ky_of(lines)
        if grid is None or ky is None:
            return lines
        known = np.abs(ky * grid.unit) <= limits.MATRIX.most
        steps = stated_centre(self._description, lines.head) + grid.steps(np.where(known, ky, 0))
        return _with_steps(lines, steps, known)


def _space(lines: Lines) -> int:
    return int(lines.head["encoding_space_ref"][0])
