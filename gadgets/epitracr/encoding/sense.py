"""The encoding operator of a slice group: from its images to the folded data of every echo set.

    folded[set, coil] = sum over band and alias of conj(twiddle[set, pixel]) maps[pixel, coil] image[pixel]

The pixels of one sum form a block. A slice's CAIPI shift is in its maps, so the operator's images are shifted too.
"""

from copy import copy

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, adjoint, phasor, positions
from epitracr.encoding.blocks import invert, with_diagonal
from epitracr.encoding.segmented import Segments
from epitracr.lazy import cached


class EchoSets:
    """How the echo sets fold one coil's image, with the phases that they carry besides their errors."""

    def __init__(self, segments: Segments, bands: int = 1) -> None:
        self.segments = segments
        self.twiddle: Complex = np.tile(segments.twiddle[:, None], bands)
        """[cell, x or 1, set, pixel]"""
        self.vary_along_y = False

    def with_phase(self, phase: Real | None, carried: Index) -> "EchoSets":
        """Add to each set the phase [kind, band, y, x] of the kind that `carried` [set] names, or none for -1."""
        if phase is None:
            return self
        factors = np.ones((*self.twiddle.shape[:1], phase.shape[-1], len(phase) + 1, self.twiddle.shape[3]), "F")
        for kind, one in enumerate(phase):
            factors[:, :, kind] = phasor(-self.segments.stack(one))
        other = copy(self)
        other.twiddle = self.twiddle * factors.take(carried, axis=2)
        other.vary_along_y = self.vary_along_y or bool((phase != phase[:, :, :1]).any())
        return other

    def with_odd_even_phase(self, phase: Real | None) -> "EchoSets":
        """Add a phase [band, y, x] to the reversed sets."""
        return self.with_phase(None if phase is None else phase[None], self.segments.reverse.astype(np.intp) - 1)

    def with_shot_phase(self, phase: Real | None) -> "EchoSets":
        """Add a phase [shot, band, y, x] to all shots but the first."""
        return self.with_phase(phase, self.segments.shot - 1)

    def columns(self, chosen: Index) -> "EchoSets":
        """Keep some columns."""
        other = copy(self)
        other.twiddle = self.twiddle if self.twiddle.shape[1] == 1 else self.twiddle[:, chosen]
        return other

    def coupling(self, chosen: Index | slice = slice(None)) -> Complex:
        """Return [cell, x or 1, pixel, pixel]: how the chosen sets mix the pixels."""
        twiddle = self.twiddle[:, :, chosen]
        weighted = twiddle.conj() * self.segments.share[chosen, None]
        if twiddle.shape[2] > 2:
            return twiddle.swapaxes(2, 3) @ weighted
        total = twiddle[:, :, 0, :, None] * weighted[:, :, 0, None]
        if twiddle.shape[2] == 2:
            total += twiddle[:, :, 1, :, None] * weighted[:, :, 1, None]
        return total

    def zero_filled(self, folded: Complex, corrections: Complex) -> Complex:
        """Return coil images [cell, x, pixel, coil] after `corrections` [x, set]."""
        return (self.twiddle * corrections[:, :, None]).swapaxes(2, 3) @ folded


class Sense:
    """The operator A, with (A^H A + penalty) inverted for each block.

    `maps` is [band, y, x, coil] with unit norm. `penalty` [band, y, x] regularises: it is small in the object and may
    be large outside.
    """

    def __init__(self, sets: EchoSets, maps: Complex, penalty: Real | float) -> None:
        self.sets, self.segments = sets, sets.segments
        self.bands, self.x = len(maps), positions(maps.shape[2])
        self.conjugate_maps: Complex = np.ascontiguousarray(adjoint(self.segments.stack(maps)))
        """[cell, x, coil, pixel]"""
        self.penalty = self._stacked(penalty)
        self._few: tuple[Index, Sense] | None = None
        """The latest result of `columns`, which every frame of a series asks for again."""

    def _stacked(self, penalty: Real | float) -> Real:
        return self.segments.stack(np.broadcast_to(np.float32(penalty), (self.bands, self.segments.rows, len(self.x))))

    def _copy(self, *stale: str) -> "Sense":
        other = copy(self)
        other._few = None
        for name in ("inverse", *stale):
            vars(other).pop(name, None)
        return other

    def with_sets(self, sets: EchoSets) -> "Sense":
        """Return the operator of the same maps under other phases."""
        if sets is self.sets:
            return self
        other = self._copy()
        other.sets = sets
        if not other.unitary:
            other.gram = self.gram
        return other

    def with_penalty(self, penalty: Real | float) -> "Sense":
        """Return the same operator with another penalty."""
        other = self._copy("pixels")
        other.penalty = self._stacked(penalty)
        if not self.unitary:
            other.gram = self.gram
        return other

    def columns(self, chosen: Index) -> "Sense":
        """Keep some columns. Each is a problem of its own, so a few serve to fit a smooth phase."""
        if self._few is not None and self._few[0] is chosen:
            return self._few[1]
        other = self._copy("gram", "pixels")
        self._few = chosen, other
        other.sets, other.x = self.sets.columns(chosen), self.x[chosen]
        other.conjugate_maps, other.penalty = self.conjugate_maps.take(chosen, 1), self.penalty.take(chosen, 1)
        return other

    @property
    def aliases(self) -> int:
        """How many pixels the coils alone must separate."""
        return self.bands * self.segments.acceleration

    @property
    def unitary(self) -> bool:
        """Whether A^H A is the identity."""
        return self.aliases == 1 and not self.sets.vary_along_y

    @cached
    def pixels(self) -> float:
        """The number of pixels that the penalty leaves free."""
        return float(np.sum(1 / (1 + self.segments.acceleration * self.penalty)))

    @cached
    def gram(self) -> Complex:
        """[cell, x, pixel, pixel]: the inner products of the coil vectors."""
        return self.conjugate_maps.swapaxes(2, 3) @ self.conjugate_maps.conj()

    def normal(self, chosen: Index | slice = slice(None)) -> Complex:
        """Return A^H A [cell, x, pixel, pixel] of the chosen sets."""
        return self.gram * self.sets.coupling(chosen)

    @cached
    def inverse(self) -> Complex:
        """(A^H A + penalty)^-1, [cell, x, pixel, pixel]."""
        return invert(with_diagonal(self.normal(), self.penalty))

    def forward(self, images: Complex) -> Complex:
        """Return A f [cell, x, set, coil] for images [cell, x, set or 1, pixel]."""
        return ((self.sets.twiddle * images.conj()) @ self.conjugate_maps.swapaxes(2, 3)).conj()

    def solve(self, parts: Complex) -> Complex:
        """Apply `inverse` to [cell, x, any, pixel]."""
        if self.unitary:
            return parts * (1 / (1 + self.penalty))[:, :, None, :]
        return parts @ self.inverse.swapaxes(2, 3)


class Projection:
    """Folded data [cell, x, set, coil] as an operator sees them. The fit and the image share each step."""

    def __init__(self, sense: Sense, folded: Complex) -> None:
        self.sense, self.folded = sense, folded

    def under(self, sense: Sense) -> "Projection":
        """Return the same data for another operator. One of the same maps needs no second pass over them."""
        if sense is self.sense:
            return self
        other = Projection(sense, self.folded)
        if sense.conjugate_maps is self.sense.conjugate_maps:
            other.combined = self.combined
        return other

    def columns(self, chosen: Index) -> "Projection":
        """Keep some columns."""
        return Projection(self.sense.columns(chosen), self.folded.take(chosen, 1))

    @cached
    def combined(self) -> Complex:
        """[cell, x, set, pixel]: the one pass over the coils."""
        return self.folded @ self.sense.conjugate_maps

    @cached
    def parts(self) -> Complex:
        """A^H y for each set, [cell, x, set, pixel]."""
        return self.combined * self.sense.sets.twiddle

    @cached
    def solved(self) -> Complex:
        """Each set's share of the least-squares image, [cell, x, set, pixel]."""
        return self.sense.solve(self.parts)

    def image(self, corrections: Complex) -> Complex:
        """Return the least-squares image [cell, x, pixel] after `corrections` [x, set]."""
        if "solved" in vars(self):
            return combine_sets(self.solved, corrections)
        return self.sense.solve(combine_sets(self.parts, corrections)[:, :, None])[:, :, 0]


def combine_sets(parts: Complex, corrections: Complex) -> Complex:
    """Sum [cell, x, set, pixel] over the sets, each multiplied by `corrections` [x, set]."""
    if parts.shape[2] > 2:
        return np.asarray((corrections[:, None] @ parts)[:, :, 0])
    total = parts[:, :, 0] * corrections[:, :1]
    if parts.shape[2] == 2:
        total += parts[:, :, 1] * corrections[:, 1:]
    return total
