"""Raw lines with their places in k-space."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Index, Mask, Real
from epitracr.lazy import cached


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Where the samples of a line lie. One object serves a whole scan, so operators are cached by identity."""

    k: Real
    """[polarity, sample]: nominal kx of forward (0) and reversed (1) lines."""
    width: int
    """Pixels across the FOV at the acquired resolution."""
    demodulation: Complex | None = None
    """[polarity, sample]: factors that move an off-centre FOV to x = 0."""


@dataclass(frozen=True, eq=False)
class Echoes:
    """Raw lines in order of arrival."""

    blocks: tuple[Complex, ...]
    """complex64 [line, coil, sample], in the pieces in which they were read: joining them costs a copy."""
    ky: Index
    """[line]: steps from the centre of k-space."""
    reverse: Mask
    """[line]"""
    shot: Index
    """[line]: counted from 0 in order of arrival. A navigator has the shot that it precedes."""
    places: Index | None = None
    """[line]: `echo`, where the trains had more lines than these, such as those of an embedded reference."""

    @cached
    def sets(self) -> Index:
        """The echo set of each line."""
        return 2 * self.shot.astype(np.intp) + self.reverse

    @cached
    def by_polarity(self) -> Index:
        """The numbers of the forward lines, and then of the reversed ones."""
        return np.argsort(self.reverse, kind="stable")

    @cached
    def echo(self) -> Index:
        """The place of each line in its shot's train, from 0."""
        return places_in_shots(self.shot) if self.places is None else self.places


def places_in_shots(shot: Index, skipped: Index | int = 0) -> Index:
    """Count the echoes of each shot from 0, in order of arrival. Before each line, `skipped` others were read."""
    order = np.argsort(shot, kind="stable")
    elapsed = np.cumsum((np.ones(len(shot), np.intp) + skipped)[order])
    places = np.empty(len(shot), np.intp)
    places[order] = elapsed - elapsed[np.searchsorted(shot[order], shot[order])]
    return places


@dataclass(frozen=True, eq=False)
class KSpace:
    """All that was measured for one image, or for the fully sampled reference of one slice."""

    echoes: Echoes
    """Each ky once, evenly spaced."""
    readout: Trajectory
    rows: int
    """Pixels across the encoded FOV along y: every ky lies in -(rows // 2) .. (rows - 1) // 2."""
    navigators: Echoes | None = None
    ky_step: float = 1.0
    """A reference's ky step, in steps of the scan that it serves: that scan's FOV over its own."""
    ky_shift: int = 0
    """What was taken off every ky so that lines with a centre off the middle fit the rows."""
