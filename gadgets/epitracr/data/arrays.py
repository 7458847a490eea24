"""Axes, units and the arrays that enter the mathematics.

Axes
    Raw lines are [line, coil, sample], with samples in time order for both polarities.
    Hybrid lines, after the readout transform, are [line, x, coil].
    Images are [y, x]; coil images and coil maps are [y, x, coil].
    A slice group puts its slices first, as [band, y, x, ...]. Without multiband there is one band.
    Folded arrays (see `segmented`) are [cell, x, set, coil] for data and [cell, x, pixel, ...] for images,
    where a pixel is one alias of one band.

Units
    x and y are in fields of view (FOV) from the centre pixel N // 2. Along x that is the FOV
    without readout oversampling; along y it is the encoded FOV, phase oversampling included.
    kx, ky and delays are in k-space steps (cycles per FOV). Phases are in radians.

Echo sets
    Set = 2 * shot + (1 if reversed). The error of set g multiplies its hybrid lines by
    exp(i (phase[g] - 2 pi delay[g] x)). Set 0 is the reference and reads 0.
"""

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
