"""The one judgement of an image, by what does not depend on the fit's own cost.

It has two figures: the signal that the image leaves unexplained in the lines, and the ghosts and aliasing beside the
object. Noise must not count in either, and its level is seldom known. But noise is new in every pixel along the
readout, and artefacts are not, so both figures come from the product of neighbouring pixels.
"""

from typing import Literal

import numpy as np

from epitracr.data.arrays import Complex, Mask, Real, energy
from epitracr.data.kspace import Trajectory
from epitracr.encoding.phase import corrections
from epitracr.encoding.readout import readout_operator
from epitracr.encoding.sense import EchoSets, Sense
from epitracr.tracr.first_frame import object_columns
from epitracr.tracr.ghost import object_mask

UNEXPLAINED_LIMITS = (15.0, 30.0)
ARTEFACT_LIMITS = (5.0, 15.0)
"""The percentages above which an image is to be checked, and is bad."""

_PAIRS = 6
"""Of columns. A fault that matters reaches across the object."""
_UNFOLDED_NOISE = 0.05
"""The correlation of neighbouring pixels that noise may have beyond the readout's, as from a receiver's filter."""
_MOVED = 2.0
"""Percent: above this the object is outlined anew, in case it has only moved."""
_SAME_AREA = 1.15
"""An outline that has grown by more has taken in a ghost."""


def _beyond_noise(product: Real, power: Real, count: Real, correlation: float) -> Real:
    """Return the energy that is no noise, from the summed products of `count` neighbours and their energy."""
    chance = np.minimum(correlation + _UNFOLDED_NOISE + 2 / np.sqrt(count + 1), 0.9)
    return np.asarray(np.maximum(product - chance * power, 0) / (1 - chance))


def grade(unexplained: float, artefact: float) -> Literal["good", "check", "bad"]:
    """Judge the two figures. One that could not be measured is NaN, and passes."""
    if unexplained > UNEXPLAINED_LIMITS[1] or artefact > ARTEFACT_LIMITS[1]:
        return "bad"
    return "check" if unexplained > UNEXPLAINED_LIMITS[0] or artefact > ARTEFACT_LIMITS[0] else "good"


class Residual:
    """Encodes a few columns of an image again, and compares them with the lines."""

    def __init__(self, sense: Sense, magnitude: Real, readout: Trajectory) -> None:
        left = object_columns(magnitude[..., :-1], _PAIRS + 2)
        left = left[1:-1] if len(left) > 2 else left
        self._columns = np.concatenate([left, left + 1])
        self._sets, self._sense = sense.sets, sense.columns(self._columns)
        self._correlation = readout_operator(readout).noise_correlation

    def _signal(self, lines: Complex) -> float:
        left, right = np.split(lines, 2, axis=1)
        figures = abs(np.vdot(left, right)), energy(lines) / 2, left.size
        return float(_beyond_noise(*map(np.asarray, figures), self._correlation))

    def unexplained(self, sets: EchoSets, pixels: Complex, hybrid: Complex, errors: Real) -> float:
        """Return the RMS that `pixels` [cell, x, pixel] leave of `hybrid` lines, in percent of the signal's."""
        sense = self._sense if sets is self._sets else self._sense.with_sets(sets.columns(self._columns))
        measured = hybrid.take(self._columns, 1) * corrections(errors, sense.x).T[sense.segments.member, :, None]
        left = measured - sense.segments.lines(sense.forward(pixels.take(self._columns, 1)[:, :, None]))
        misfit = self._signal(left)
        return float(100 * np.sqrt(misfit / max(energy(measured - left) / 2 + misfit, 1e-30)))


class Background:
    """Measures what lies beside the object in the images [band, y, x] of a group."""

    def __init__(self, masks: Mask, readout: Trajectory) -> None:
        self._readout, self._area = readout, masks.sum()
        self._outside = (~masks).reshape(len(masks), 1, -1).astype(np.float32)
        self._count = self._outside.sum(axis=(1, 2))
        self._correlation = readout_operator(readout).noise_correlation

    def _sum(self, values: Real | Complex) -> Real:
        return np.abs(self._outside @ values.reshape(len(values), -1, 1)).ravel()

    def ghost(self, power: Real) -> Real:
        """Return [band]: `ghost_level` from the images' power."""
        peak = power.max(axis=(1, 2)) * self._count
        return np.asarray(100 * np.sqrt(self._sum(power) / np.where(peak > 0, peak, np.nan)))

    def _artefact(self, images: Complex, power: Real) -> Real:
        outside = self._sum(power)
        signal = _beyond_noise(
            self._sum(images * np.roll(images, 1, 2).conj()), outside, self._count, self._correlation
        )
        brightness = (power.sum() - outside.sum()) / max(self._area, 1)
        # A few pixels in the corners say nothing about the picture.
        count = np.where(self._count > 0.03 * power[0].size, self._count, np.nan)
        return np.asarray(100 * np.sqrt(signal / count / max(brightness, 1e-30)))

    def artefact(self, images: Complex, power: Real) -> Real:
        """Return [band]: the RMS beyond the noise, in percent of the object's. NaN if the object fills the FOV."""
        figures = self._artefact(images, power)
        if (figures > _MOVED).any():
            masks = np.stack([object_mask(image) for image in np.abs(images)])
            if masks.sum() <= _SAME_AREA * self._area:
                return np.fmin(figures, Background(masks, self._readout)._artefact(images, power))
        return figures
