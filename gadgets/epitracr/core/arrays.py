"""Axes, units and the arrays that enter the mathematics.

Axes
    Raw lines are [line, coil, sample], with samples in time order for both polarities.
    Hybrid lines, after the readout transform, are [line, x, coil].
    Images are [y, x]; coil images and coil maps are [y, x, coil].
    Folded arrays (see `segmented`) are [cell, x, set, coil] for data and [cell, x, alias, ...] for pixels.

Units
    x and y are in fields of view (FOV) from the centre pixel N // 2. Along x that is the FOV
    without readout oversampling; along y it is the encoded FOV, phase oversampling included.
    kx, ky and delays are in k-space steps (cycles per FOV). Phases are in radians.

Echo sets
    Set = 2 * shot + (1 if reversed). The error of set g multiplies its hybrid lines by
    exp(i (phase[g] - 2 pi delay[g] x)). Set 0 is the reference and reads 0.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Real: TypeAlias = NDArray[np.floating[Any]]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def positions(size: int) -> Real:
    """Return the pixel positions along one axis, in FOVs from pixel `size // 2`."""
    return (np.arange(size) - size // 2) / size


def phasor(angle: Real) -> Complex:
    """Return exp(i angle) in single precision."""
    turned = np.asarray(angle, np.float32)
    result = np.empty(turned.shape, np.complex64)
    result.real, result.imag = np.cos(turned), np.sin(turned)
    return result


def adjoint(matrices: Complex) -> Complex:
    """Return the conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def energy(values: Complex) -> float:
    """Return the sum of squared magnitudes. Rows are summed apart, which keeps single precision accurate."""
    rows = np.ascontiguousarray(values).view(values.real.dtype).reshape(len(values), 1, -1)
    return float((rows @ rows.swapaxes(1, 2)).sum(dtype=np.float64))


def sum_of_squares(coils: Complex) -> Real:
    """Return the power, summed over the last axis."""
    parts = np.ascontiguousarray(coils).view(coils.real.dtype)
    return np.asarray(np.einsum("...c,...c->...", parts, parts))


def root_sum_of_squares(coils: Complex) -> Real:
    """Combine the last axis."""
    return np.sqrt(sum_of_squares(coils))


@dataclass(frozen=True, eq=False)
class Readout:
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

    @property
    def sets(self) -> Index:
        """The echo set of each line."""
        return 2 * self.shot.astype(np.intp) + self.reverse

    @property
    def by_polarity(self) -> Index:
        """The numbers of the forward lines, and then of the reversed ones."""
        return np.argsort(self.reverse, kind="stable")

    @property
    def echo(self) -> Index:
        """The place of each line in its shot's train, from 0."""
        return np.asarray(np.tril(self.shot[:, None] == self.shot, -1).sum(axis=1), np.intp)


@dataclass(frozen=True, eq=False)
class Encoded:
    """All that was measured for one image, or for the fully sampled reference of one slice."""

    echoes: Echoes
    """Each ky once, evenly spaced."""
    readout: Readout
    rows: int
    """Pixels across the encoded FOV along y: every ky lies in -(rows // 2) .. (rows - 1) // 2."""
    navigators: Echoes | None = None
    ky_step: float = 1.0
    """A reference's ky step, in steps of the scan that it serves: that scan's FOV over its own."""
