"""How well the coils tell the slices of a group apart: the noise that it costs, and the signal that strays."""

import numpy as np

from epitracr.data.arrays import Complex, Real, root_sum_of_squares
from epitracr.encoding.sense import Projection, Sense


def g_factor(sense: Sense) -> Real:
    """Return [band, y, x]: each pixel's noise over what it would be with the same lines and nothing to separate."""
    variance = np.einsum("...ij,...ji->...i", sense.inverse @ sense.normal(), sense.inverse).real
    return np.asarray(np.sqrt(np.maximum(sense.segments.unstack(variance), 0) / sense.segments.acceleration))


def leakage(sense: Sense, coil_images: Complex) -> Real:
    """Return [band, y, x]: what arrives from the other slices, as a share of the group's brightness.

    Each slice's `coil_images` [band, y, x, coil] are encoded alone and unfolded. They hold what its maps miss.
    """
    segments, period = sense.segments, sense.segments.period
    unchanged = np.ones((len(sense.x), len(segments.sets)), np.complex64)
    strayed = np.zeros(coil_images.shape[:3], np.complex64)
    for band, images in enumerate(coil_images):
        folded = sense.sets.twiddle[..., band * period : (band + 1) * period].conj() @ segments.gather(images)
        unfolded = segments.unstack(Projection(sense, folded).image(unchanged))
        unfolded[band] = 0
        strayed += unfolded
    magnitude = root_sum_of_squares(coil_images)
    return np.asarray(np.abs(strayed) / magnitude[magnitude >= 0.25 * np.percentile(magnitude, 99)].mean())
