"""Rigid motion within a slice, by Gauss-Newton on the image's low spatial frequencies."""

from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Real

HEAD_RADIUS_MM = 50.0
"""Turns a rotation into the way that the cortex travels (Power et al., 2012)."""
_CYCLES = 12
"""Over the field of view. Up to here, a head that turns by 3 degrees still changes its image linearly."""
_STEPS = 3
"""From the best whole step of the coarse grid. A fourth moved no estimate by 0.01 mm."""


class Pose(NamedTuple):
    """Where an image lies against its template, all in millimetres."""

    x: float
    y: float
    turn: float
    """The arc at `HEAD_RADIUS_MM`."""
    error: float
    """The sum of the three standard deviations."""


class Template:
    """An image [y, x] against which later ones are measured."""

    def __init__(self, magnitude: Real, voxel_mm: Real) -> None:
        from scipy.ndimage import center_of_mass

        rows, columns = magnitude.shape
        high, wide = (min(_CYCLES, (size - 1) // 2) for size in (rows, columns))
        self._rows, self._columns = np.r_[0 : high + 1, -high:0], np.arange(wide + 1)
        self._fov = np.array([columns, rows]) * voxel_mm[:2]
        cycles = np.array(np.meshgrid(self._columns, self._rows))
        self._k = 2 * np.pi * cycles / self._fov[:, None, None]
        # The lowest frequencies hold the coils' shading, which stays behind when the head moves.
        self._weights = np.minimum(np.hypot(*cycles) / (_CYCLES / 2), 1.0)
        self._spectrum = self._low(magnitude)
        self.energy = float(np.sum(np.abs(self._spectrum) ** 2))

        middle = center_of_mass(np.square(magnitude, dtype=np.float64) + np.finfo(np.float32).tiny)
        y, x = (np.indices(magnitude.shape).T - middle).T * voxel_mm[1::-1, None, None]
        moved = -1j * self._k
        turned = (moved[1] * self._low(x * magnitude) - moved[0] * self._low(y * magnitude)) / HEAD_RADIUS_MM
        terms = np.array([*moved * self._spectrum, turned, self._spectrum]).reshape(4, -1).view(np.float64)
        self._terms, self._solve = terms, np.linalg.pinv(terms.T)

    def pose(self, magnitude: Real) -> Pose:
        spectrum = self._low(magnitude)
        spectrum *= np.sqrt(self.energy / (np.sum(np.abs(spectrum) ** 2) or 1.0))
        size = np.array([2 * len(self._columns) - 1, len(self._rows)])
        match = np.fft.irfft2(spectrum * self._spectrum.conj(), tuple(size[::-1]))
        peak = np.array(divmod(int(match.argmax()), int(size[0]))[::-1])
        shift = ((peak + size // 2) % size - size // 2) * self._fov / size
        for _ in range(_STEPS):
            values = (spectrum * np.exp(1j * (self._k[0] * shift[0] + self._k[1] * shift[1]))).ravel().view(np.float64)
            step = self._solve @ values
            shift += step[:2]
        noise = np.std(values - step @ self._terms)
        return Pose(shift[0], shift[1], step[2], float(noise * np.linalg.norm(self._solve[:3], axis=1).sum()))

    def _low(self, image: Real) -> Complex:
        along_x = np.fft.rfft(image)[:, self._columns]
        return np.ascontiguousarray(np.fft.fft(along_x, axis=0)[self._rows] * self._weights, np.complex128)
