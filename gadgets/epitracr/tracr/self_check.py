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

UNEXPLAINED_LIMIT, ARTEFACT_LIMIT = 12.0, 6.5
"""The percentages from which either figure alone calls for a look. The real scans reach 5 and 3.2."""
BAD = 2.5
"""An image is bad at this many times the limits."""

_PAIRS = 6
"""Of columns. A fault that matters reaches across the object."""
_UNFOLDED_NOISE = 0.05
"""The correlation of neighbouring pixels that noise may have beyond the readout's, as from a receiver's filter."""
_GAP, _GAP_WEIGHT = 1 / 16, 0.5
"""The height in FOVs of the gap between the head's front and back. Ghosts are twice as strong there as overall."""
_FEWEST_PIXELS = 30
"""A few pixels in the corners say little about the picture."""
_MOVED = 2.0
"""Percent: above this the object is outlined anew, in case it has only moved."""
_SAME_AREA = 1.15
"""An outline that has grown by more has taken in a ghost."""


def _beyond_noise(product: Real | float, power: Real | float, count: Real | int, correlation: float) -> Real:
    """Return the energy that is no noise, from the summed products of `count` neighbours and their energy."""
    chance = np.minimum(correlation + _UNFOLDED_NOISE + 2 / np.sqrt(count + 1), 0.9)
    return np.asarray(np.maximum(product - chance * power, 0) / (1 - chance))


def grade(unexplained: float, artefact: float) -> Literal["good", "check", "bad"]:
    """Judge the two figures, whose shares of their limits add. One that could not be measured is NaN, and passes."""
    share = sum(one for one in (unexplained / UNEXPLAINED_LIMIT, artefact / ARTEFACT_LIMIT) if one > 0)
    return "bad" if share > BAD else "check" if share > 1 else "good"


class Residual:
    """Encodes a few columns of an image again, and compares them with the lines."""

    def __init__(self, sense: Sense, magnitude: Real, readout: Trajectory) -> None:
        left = object_columns(magnitude[..., :-1], _PAIRS + 2)
        left = left[1:-1] if len(left) > 2 else left
        self._columns = np.concatenate([left, left + 1])
        self._sets, self._sense = sense.sets, sense.columns(self._columns)
        self._correlation = readout_operator(readout).noise_correlation

    def _signal(self, lines: Complex) -> float:
        left, right = lines[:, : lines.shape[1] // 2], lines[:, lines.shape[1] // 2 :]
        return float(_beyond_noise(float(abs(np.vdot(left, right))), energy(lines) / 2, left.size, self._correlation))

    def unexplained(self, sets: EchoSets, pixels: Complex, hybrid: Complex, errors: Real) -> float:
        """Return the RMS that `pixels` [cell, x, pixel] leave of `hybrid` lines, in percent of the signal's."""
        sense = self._sense if sets is self._sets else self._sense.with_sets(sets.columns(self._columns))
        measured = hybrid.take(self._columns, 1) * corrections(errors, sense.x).T[sense.segments.member, :, None]
        left = measured - sense.segments.lines(sense.forward(pixels.take(self._columns, 1)[:, :, None]))
        misfit = self._signal(left)
        return float(100 * np.sqrt(misfit / max(energy(measured - left) / 2 + misfit, 1e-30)))


def _gap(magnitude: Real) -> Mask:
    """Return the darkest rows of [y, x], in the darker two fifths of the object's columns.

    A head leaves these empty even if it touches the edges of the FOV. A ghost that is so strong that it is outlined
    along with the object does not.
    """
    rows, power = len(magnitude), np.square(magnitude)
    offsets = np.arange(max(2, round(_GAP * rows)))
    own = (np.argmin(sum(np.roll(power.sum(axis=1), -offset) for offset in offsets)) + offsets) % rows
    columns = np.flatnonzero(power.sum(axis=0) >= 0.2 * power.sum(axis=0).max())
    gap = np.zeros(magnitude.shape, np.bool_)
    gap[own[:, None], columns[np.argsort(power[own][:, columns].sum(axis=0))[: len(columns) * 2 // 5]]] = True
    return gap


class Background:
    """Measures what lies beside the object in a group's images [band, y, x], as their first `magnitude` outlines it."""

    def __init__(self, magnitude: Real, readout: Trajectory) -> None:
        masks = np.stack([object_mask(image) for image in magnitude])
        regions = np.stack([~masks, [_gap(image) for image in magnitude]], axis=1)
        self._readout, self._area = readout, masks.sum()
        self._regions = regions.reshape(len(masks), 2, -1).astype(np.float32)
        self._count = self._regions.sum(axis=2)
        self._correlation = readout_operator(readout).noise_correlation

    def _sums(self, values: Real | Complex) -> Real:
        """Return [band, region]."""
        parts = values.view(np.float32).reshape(len(values), self._regions.shape[2], -1)
        return np.asarray(np.linalg.norm(self._regions @ parts, axis=2))

    def ghost(self, power: Real) -> Real:
        """Return [band]: `ghost_level` from the images' power."""
        peak = power.max(axis=(1, 2)) * self._count[:, 0]
        return np.asarray(100 * np.sqrt(self._sums(power)[:, 0] / np.where(peak > 0, peak, np.nan)))

    def _artefact(self, images: Complex, power: Real) -> Real:
        powers = self._sums(power)
        signal = _beyond_noise(
            self._sums(images * np.roll(images, 1, 2).conj()), powers, self._count, self._correlation
        )
        brightness = (power.sum() - powers[:, 0].sum()) / max(self._area, 1)
        levels = signal / np.maximum(self._count, _FEWEST_PIXELS) / max(brightness, 1e-30)
        return np.asarray(100 * np.sqrt(np.maximum(levels[:, 0], _GAP_WEIGHT**2 * levels[:, 1])))

    def artefact(self, images: Complex, power: Real) -> Real:
        """Return [band]: the RMS beyond the noise, in percent of the object's."""
        figures = self._artefact(images, power)
        if (figures > _MOVED).any():
            again = Background(np.sqrt(power), self._readout)
            if again._area <= _SAME_AREA * self._area:
                return np.minimum(figures, again._artefact(images, power))
        return figures
