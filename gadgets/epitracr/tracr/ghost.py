"""The ghost level: how much signal lies outside the object."""

import numpy as np

from epitracr.data.arrays import Mask, Real

_THRESHOLD = 0.15
"""Of the brightness: above the ghosts that a correction leaves, and below the scalp."""
_MARGIN = 1 / 32
"""Of the FOV, for ringing."""


def _grow(mask: Mask, pixels: int) -> Mask:
    """Dilate a mask by `pixels`, wrapping at the edges as an image does."""
    for step in range(pixels):
        along_y = mask | np.roll(mask, 1, 0) | np.roll(mask, -1, 0)
        seed = along_y if step % 2 else mask  # Crosses and squares in turn make an octagon.
        mask = along_y | np.roll(seed, 1, 1) | np.roll(seed, -1, 1)
    return mask


def object_mask(magnitude: Real) -> Mask:
    """Outline the object in an image [y, x] with little ghost: its dark interior and a small margin included."""
    bright = magnitude > _THRESHOLD * np.percentile(magnitude, 99)
    neighbours = sum(np.roll(bright, shift, axis).astype(np.int8) for shift in (-1, 1) for axis in (0, 1))
    bright &= neighbours >= 2
    enclosed = np.ones_like(bright)
    for axis in (0, 1):
        enclosed &= np.logical_or.accumulate(bright, axis)
        enclosed &= np.flip(np.logical_or.accumulate(np.flip(bright, axis), axis), axis)
    return _grow(enclosed, max(1, round(_MARGIN * max(magnitude.shape))))


def ghost_level(magnitude: Real, mask: Mask) -> float:
    """Return the RMS outside `mask` over the image's maximum, in percent, noise included; NaN if there is none."""
    outside, peak = magnitude[~mask], magnitude.max()
    if outside.size == 0 or not peak > 0:
        return float("nan")
    return float(100 * np.sqrt(np.mean(np.square(outside / peak))))
