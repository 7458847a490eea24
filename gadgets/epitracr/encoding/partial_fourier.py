"""Fill the missing side of k-space along y from the symmetry of an image with a smooth phase.

Both methods take a zero-filled image [y, x] and the lowest and highest ky that were measured.
"""

import numpy as np
from scipy import fft

from epitracr.data.arrays import Complex, Real

_POCS_ROUNDS = 8


def homodyne(image: Complex, low: int, high: int) -> Complex:
    """Count the unpaired lines twice and keep what is in phase with the centre (Noll et al., IEEE TMI 1991)."""
    ky, spectrum = _spectrum(image)
    phase = _smooth_phase(ky, spectrum, low, high)
    side = 1 if high > -low else -1
    weight = 1 + np.sign(side * ky) * (1 - _paired(ky, low, high))
    return np.asarray((fft.ifft(spectrum * weight, axis=0) * phase.conj()).real * phase, dtype=np.complex64)


def pocs(image: Complex, low: int, high: int) -> Complex:
    """Alternate between the centre's phase and the measured lines (Haacke et al., JMR 1991)."""
    ky, spectrum = _spectrum(image)
    phase = _smooth_phase(ky, spectrum, low, high)
    measured = (ky >= low) & (ky <= high)
    for _ in range(_POCS_ROUNDS):
        guess = fft.fft((image * phase.conj()).real * phase, axis=0)
        image = fft.ifft(np.where(measured, spectrum, guess), axis=0)
    return image


def _spectrum(image: Complex) -> tuple[Real, Complex]:
    rows = len(image)
    return np.rint(fft.fftfreq(rows) * rows).astype(np.float32)[:, None], fft.fft(image, axis=0)


def _paired(ky: Real, low: int, high: int) -> Real:
    """Return a window that is 1 on the lines that were measured on both sides, and falls off over their outer third."""
    distance = 1 - np.abs(ky) / (min(-low, high) + 1)
    return np.asarray(np.sin(np.pi / 2 * np.clip(3 * distance, 0, 1)) ** 2)


def _smooth_phase(ky: Real, spectrum: Complex, low: int, high: int) -> Complex:
    """Return unit phasors from the lines that were measured on both sides."""
    return np.asarray(np.exp(1j * np.angle(fft.ifft(spectrum * _paired(ky, low, high), axis=0))), dtype=np.complex64)
