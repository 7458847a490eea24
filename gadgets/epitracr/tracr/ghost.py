"""The ghost level: how much signal lies outside the object."""

import numpy as np

from epitracr.data.arrays import Mask, Real

_THRESHOLD = 0.15
_MARGIN = 1 / 32
_RISE = 3.0
_LEAST_RISE = 5.0
"""A background must grow by the factor `_RISE`, and by so many percent of the maximum, to bring a warning."""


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


class Background:
    """Watches what lies outside the object in the images of one slice."""

    def __init__(self, mask: Mask) -> None:
        self._mask = mask
        self._first: tuple[float, float] | None = None

    def measure(self, magnitude: Real) -> tuple[float, tuple[str, ...]]:
        """Return the ghost level, and a warning if it is far above the first image's other than by a loss of signal."""
        level, peak = ghost_level(magnitude, self._mask), float(magnitude.max())
        first_level, first_peak = self._first = self._first or (level, peak)
        if level > first_level + _LEAST_RISE and level * min(peak, first_peak) > _RISE * first_level * first_peak:
            return level, ("The background is far brighter than in the first image. Check for motion or spikes.",)
        return level, ()
