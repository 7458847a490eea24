"""Fourier interpolation and cropping of images."""

from functools import lru_cache

import numpy as np

from epitracr.data.arrays import Complex, positions


def resample(image: Complex, shape: tuple[int, int], pitch: tuple[float, float]) -> Complex:
    """Return `image` on a grid of `shape` whose pixels are `pitch` old pixels apart, with pixel N // 2 kept in place.

    A negative pitch reverses the axis. What lies outside the old FOV is zero.
    """
    for axis, (size, step) in enumerate(zip(shape, pitch, strict=True)):
        old = image.shape[axis]
        if size > old or abs(abs(step) - 1) * size > 0.02:
            matrix = _interpolation(old, size, step)
            image = image @ matrix.T if axis else matrix @ image
        elif size < old or step < 0:
            image = image.take(round(step) * (np.arange(size) - size // 2) + old // 2, axis=axis, mode="wrap")
    return image


@lru_cache(maxsize=8)
def _interpolation(old: int, size: int, step: float) -> Complex:
    """Return the matrix [new pixel, old pixel], which leaves out the frequencies that the new grid cannot hold."""
    k = np.arange(old) - old // 2
    band = old / abs(step) / 2
    k = k[(k >= -band - 1e-6) & (k < band - 1e-6)]
    places = (np.arange(size) - size // 2) * step / old
    matrix = np.exp(2j * np.pi * np.outer(places, k)) @ np.exp(-2j * np.pi * np.outer(k, positions(old))) / old
    matrix[np.abs(places) > 0.5 + 1e-6] = 0
    return np.asarray(matrix, dtype=np.complex64)
