"""Fourier interpolation, cropping and displacement of images."""

from functools import lru_cache

import numpy as np
import scipy.fft

from epitracr.data.arrays import Complex, Real, phasor, positions

_NEGLIGIBLE = 0.003
"""The size, at the highest frequency, of the first term that a Taylor series leaves out."""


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


@lru_cache(maxsize=16)
def crop_matrix(size: int, new_size: int) -> Complex:
    """Return [new pixel, pixel]: keep the central `new_size` frequencies of an axis, and their energy."""
    k = np.arange(new_size) - new_size // 2
    to_k, back = phasor(-2 * np.pi * np.outer(k, positions(size))), phasor(2 * np.pi * np.outer(positions(new_size), k))
    return (back @ to_k) / np.float32(np.sqrt(size * new_size))


def with_rows(images: Complex, rows: int) -> Complex:
    """Crop the frequencies of [band, y, ...] to `rows` rows."""
    if images.shape[1] == rows:
        return images
    cropped = crop_matrix(images.shape[1], rows) @ images.reshape(*images.shape[:2], -1)
    return cropped.reshape(len(images), rows, *images.shape[2:])


def _frequencies(images: Complex) -> Real:
    """Return 2 pi ky, to go with axis 1."""
    return np.reshape(
        2 * np.pi * scipy.fft.fftfreq(images.shape[1], 1 / images.shape[1]), (-1,) + (1,) * (images.ndim - 2)
    )


def slope_along_y(images: Complex) -> Complex:
    """Return the derivative of [any, y, ...] by y in FOVs."""
    spectrum = scipy.fft.fft(images, axis=1) * (1j * _frequencies(images)).astype(np.complex64)
    return np.asarray(scipy.fft.ifft(spectrum, axis=1, overwrite_x=True))


def moved_back(images: Complex, shifts: Real, warp: Real | None = None) -> Complex:
    """Undo a displacement along y of [band, y, x, ...], in FOVs: `shifts` [band], and a small `warp` [band, y, x].

    What the warp had piled up is spread out again.
    """
    rows, k = images.shape[1], _frequencies(images)
    whole = np.rint(shifts * rows)
    if warp is None and np.abs(shifts * rows - whole).max() < 1e-4:
        if not whole.any():
            return images
        return np.stack([np.roll(image, -int(by), axis=0) for image, by in zip(images, whole, strict=True)])
    spectrum = scipy.fft.fft(images, axis=1) * phasor(shifts.reshape(-1, *(1,) * k.ndim) * k)
    result: Complex = scipy.fft.ifft(spectrum, axis=1)
    if warp is None:
        return result
    warp = warp.reshape(*warp.shape, *(1,) * (images.ndim - 3))
    reach = np.pi * rows * float(np.abs(warp).max())
    order, size, factor = 1, reach, warp
    while size > _NEGLIGIBLE:
        spectrum *= (1j * k / rows).astype(np.complex64)
        result += scipy.fft.ifft(spectrum, axis=1) * (rows * factor)
        order += 1
        size, factor = size * reach / order, factor * warp * (rows / order)
    result *= 1 + rows * np.gradient(warp, axis=1)
    return result
