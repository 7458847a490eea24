"""The SENSE model of one slice in folded form, and the evidence that it draws from a frame."""

from functools import cached_property

import numpy as np

from epitracr.data.arrays import Complex, Real, adjoint, energy, phasor
from epitracr.encoding.segmented import Segments
from epitracr.tracr.one_pass import Evidence


def invert(matrices: Complex) -> Complex:
    """Invert many small matrices. LAPACK's overhead would dominate the most common size."""
    if matrices.shape[-1] != 2:
        return np.asarray(np.linalg.inv(matrices), np.complex64)
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    inverse = np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[..., None]
    return np.asarray(inverse.reshape(matrices.shape), np.complex64)


def apply(matrices: Complex, vectors: Complex) -> Complex:
    """Multiply [..., i, j] by [..., j]."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


class BentSets:
    """How the echo sets fold one coil's image when the reversed ones carry the phase `bend` [y, x]."""

    def __init__(self, segments: Segments, bend: Real | None) -> None:
        self._segments = segments
        self.twiddle: Complex = segments.twiddle[:, None]
        """[cell, x or 1, set, alias]"""
        self.bend_along_y = bend is not None and bool(np.ptp(bend, axis=0).any())
        if bend is not None:
            unbend = segments.gather(phasor(-bend))[:, :, None, :]
            self.twiddle = np.where(segments.reverse[:, None], self.twiddle * unbend, self.twiddle)

    def coupling(self, weights: Real | float = 1.0) -> Complex:
        """Return [cell, x or 1, alias, alias]: how the sets, with `weights` [set], mix the aliases."""
        share = (self._segments.share * weights).astype(np.float32)
        return (self.twiddle * share[:, None]).swapaxes(2, 3) @ self.twiddle.conj()

    def coil_images(self, folded: Complex, corrections: Complex) -> Complex:
        """Return [cell, x, alias, coil] after `corrections` [x, set]: exact without acceleration, else zero-filled."""
        unfolding = (self.twiddle * corrections[:, :, None]).swapaxes(2, 3)
        if self.bend_along_y and self._segments.acceleration == 1:
            unfolding = (
                invert(self.coupling() + np.float32(1e-4) * np.eye(self._segments.period, dtype=np.float32)) @ unfolding
            )
        return unfolding @ folded


class Sense:
    """The operator A from an image to the folded data of every set, with (A^H A + penalty) inverted per cell.

    `maps` is [y, x, coil] with unit norm. `penalty` [y, x] regularises: it is small in the object
    and may be large outside. `bend` [y, x] is a phase that the reversed sets carry besides their
    delay and phase.
    """

    def __init__(self, segments: Segments, maps: Complex, penalty: Real | float, bend: Real | None = None) -> None:
        self.segments = segments
        self.width = maps.shape[1]
        self.readers: Complex = np.ascontiguousarray(adjoint(segments.gather(maps)))
        """[cell, x, coil, alias]: the conjugate maps."""
        self.penalty = segments.gather(np.broadcast_to(np.float32(penalty), maps.shape[:2]))
        self.sets = BentSets(segments, bend)
        self.separable = segments.acceleration == 1 and not self.sets.bend_along_y
        """Whether A^H A is the identity."""

    @cached_property
    def _gram(self) -> Complex:
        return self.readers.swapaxes(2, 3) @ self.readers.conj()

    def normal(self, weights: Real | float = 1.0) -> Complex:
        """Return A^H A [cell, x, alias, alias] for the sets with `weights` [set]."""
        return self._gram * self.sets.coupling(weights)

    @cached_property
    def inverse(self) -> Complex:
        """(A^H A + penalty)^-1, [cell, x, alias, alias]."""
        return invert(self.normal() + self.penalty[..., None] * np.eye(self.segments.period, dtype=np.float32))

    def project(self, folded: Complex) -> Complex:
        """Return A^H y for each set, [cell, x, set, alias]: the one pass over the data."""
        projections = folded @ self.readers
        projections *= self.sets.twiddle
        return projections

    def solve(self, projections: Complex) -> Complex:
        """Return each set's part of the least-squares image, [cell, x, set, alias]."""
        if self.separable:
            return projections * (1 / (1 + self.penalty))[:, :, None, :]
        return projections @ self.inverse.swapaxes(2, 3)

    def image(self, projections: Complex, corrections: Complex) -> Complex:
        """Return the least-squares image [cell, x, alias] after `corrections` [x, set]."""
        return self.solve(combine_sets(projections, corrections)[:, :, None])[:, :, 0]

    @property
    def maps(self) -> Complex:
        """[cell, x, alias, coil]"""
        return adjoint(self.readers)

    @cached_property
    def _pixels(self) -> float:
        return float(np.sum(1 / (1 + self.segments.acceleration * self.penalty)))

    def q(self, projections: Complex) -> Complex:
        """Return Q [x, set, set]."""
        sets = projections.shape[2]
        left, right = (
            np.moveaxis(part, 0, 2).reshape(self.width, sets, -1) for part in (projections, self.solve(projections))
        )
        q = (left.conj() @ right.swapaxes(1, 2)).astype(np.complex128)
        return (q + adjoint(q)) / 2

    def evidence(self, folded: Complex, projections: Complex) -> Evidence:
        """Return what a frame says about its errors."""
        segments = self.segments
        filled = len(segments.ky) * segments.acceleration / segments.rows
        samples = len(segments.ky) * self.width * folded.shape[3]
        freedom = max(samples - filled * self._pixels, 0.05 * samples)
        return Evidence(self.q(projections), energy(folded), freedom, filled * self._pixels)


def combine_sets(parts: Complex, corrections: Complex) -> Complex:
    """Sum [cell, x, set, alias] over the sets, each multiplied by `corrections` [x, set]."""
    total = parts[:, :, 0] * corrections[:, 0, None]
    for number in range(1, parts.shape[2]):
        total += parts[:, :, number] * corrections[:, number, None]
    return total
