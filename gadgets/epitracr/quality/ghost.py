"""Ghost figures that tell ghost from noise, for any number of shots and any acceleration.

A ghost moves along phase encode only, by a distance that depends on the sampling. So the whole
background above and below the object (its shadow) is searched, and the background beside the
object, where no ghost can fall, gives the noise.
"""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.tracr.ghost import ghost_level, object_mask

_THRESHOLDS = (0.0, 0.25, 0.35, 0.5)
_QUIETEST = 0.1
_FARTHEST_MOTION = 0.08
"""In fields of view: less than the distance of a ghost, which would otherwise draw the outline to itself."""


@dataclass(frozen=True)
class GhostFigures:
    """All in percent; NaN where the image has no background to measure."""

    level: float
    """RMS outside the object over the image's maximum, noise included."""
    ghost: float
    """RMS in the shadow, less the noise, over the object's RMS."""
    noise: float
    """RMS beside the object over the object's RMS."""


def outline(magnitude: Real) -> Mask:
    """Outline the object in an image [y, x] whose ghost may be bright.

    A ghost apart from a small object is a part of the outline with nothing bright in it, and is dropped.
    Those of a large object join it into a band through all rows, so the threshold rises until a row is free.
    """
    from scipy.ndimage import binary_propagation, median_filter

    smooth = median_filter(magnitude, 3, mode="wrap")
    magnitude = np.maximum(smooth - np.quantile(smooth, _QUIETEST), 0.0)  # Noise of many coils is a high floor.
    top = np.percentile(magnitude, 99)
    masks = [object_mask(np.where(magnitude > share * top, magnitude, 0.0)) for share in _THRESHOLDS]
    masks = [binary_propagation(mask & (magnitude > _THRESHOLDS[-1] * top), mask=mask) for mask in masks]
    return np.asarray(next((mask for mask in masks if not fills_every_row(mask)), masks[0]))


class MovingOutline:
    """The outline of a slice's first image, which follows the head. A margin for motion would hide nearby ghosts."""

    def __init__(self, magnitude: Real) -> None:
        self.first = outline(magnitude)
        self._spectrum = np.fft.rfft2(magnitude / (magnitude.max() or 1)).conj().astype(np.complex64)
        y, x = (np.abs(np.fft.fftfreq(size)) <= _FARTHEST_MOTION for size in magnitude.shape)
        self._near = y[:, None] & x

    def at(self, magnitude: Real) -> Mask:
        """Return the outline, moved by whole pixels to where it best fits a later image."""
        match = np.fft.irfft2(np.fft.rfft2(magnitude / (magnitude.max() or 1)) * self._spectrum, magnitude.shape)
        return np.roll(self.first, np.unravel_index(np.argmax(match * self._near), match.shape), (0, 1))


def fills_every_row(mask: Mask) -> bool:
    return bool(mask.any(axis=1).all())


def ghost_figures(magnitude: Real, mask: Mask) -> GhostFigures:
    """Measure an image [y, x] with phase encode along y. `mask` covers the object."""
    level = ghost_level(magnitude, mask)
    if np.isnan(level) or not magnitude[mask].any():
        return GhostFigures(level, np.nan, np.nan)
    power = np.square(magnitude / magnitude.max(), dtype=np.float64)
    occupied = np.asarray(mask.any(axis=0))
    signal, noise = power[mask].mean(), _noise_power(power, mask, occupied)
    shadow = power[~mask & occupied]
    ghost = np.sqrt(max(shadow.mean() - noise, 0.0) / signal) if shadow.size else np.nan
    return GhostFigures(level, float(100 * ghost), float(100 * np.sqrt(noise / signal)))


def _noise_power(power: Real, mask: Mask, occupied: Mask) -> float:
    """Return the mean power beside the object or, if it spans the readout, that of the quietest columns."""
    if not occupied.all():
        return float(power[:, ~occupied].mean())
    counts = np.sum(~mask, axis=0)
    columns = np.sum(power, axis=0, where=~mask)[counts > 0] / counts[counts > 0]
    return float(np.quantile(columns, _QUIETEST))
