"""The readout transform: from raw lines to hybrid space (x, ky)."""

from functools import lru_cache

import numpy as np
import scipy.fft

from epitracr.data.arrays import Complex, Real, phasor
from epitracr.data.kspace import Echoes, Trajectory

_BUFFER_VALUES = 1 << 16
_EDGE_SAMPLES = 6
_FLAT_TOLERANCE = 0.02


def is_ramp_sampled(readout: Trajectory) -> bool:
    """Tell whether the samples are unevenly spaced in k."""
    steps = np.abs(np.diff(readout.k[0]))
    return bool(np.ptp(steps) > _FLAT_TOLERANCE * steps.max())


def _sampled_late(k: Real, lag: float) -> Real:
    """Return where the samples lie if they are taken late, less the shift of `lag` steps on the flat top.

    That shift is left to the delay of the echo set, so the lag only bends the ramps. A ramp is a
    parabola in k, and so is its continuation into the next echo.
    """
    index = np.arange(len(k))
    steps = np.diff(k)
    flat = float(steps[np.abs(steps).argmax()])
    time = index + lag / abs(flat)
    nearest = np.clip(np.rint(time).astype(int), 1, len(k) - 2)
    offset = time - nearest
    late: Real = k[nearest] + offset * (steps[nearest] + steps[nearest - 1] + offset * np.diff(steps)[nearest - 1]) / 2
    for edge, beyond in ((index[:_EDGE_SAMPLES], time < 0), (index[-_EDGE_SAMPLES:], time > index[-1])):
        if beyond.any():
            late[beyond] = np.polyval(np.polyfit(edge - edge[0], k[edge], 2), time[beyond] - edge[0])
    return late - flat * lag / abs(flat)


def _widths(k: Real) -> Real:
    """Return the stretch of k for which each sample stands. A stretch passed twice is shared."""
    order = np.argsort(k)
    ranked = k[order]
    edges = np.concatenate([[1.5 * ranked[0] - 0.5 * ranked[1]], (ranked[1:] + ranked[:-1]) / 2])
    edges = np.append(edges, 1.5 * ranked[-1] - 0.5 * ranked[-2])
    widths = np.empty(len(k))
    widths[order] = np.diff(edges)
    return widths


class ReadoutOperator:
    """The Fourier integral over k by quadrature. For a flat readout it is the unitary inverse DFT, cropped to the FOV.

    `lag` is a delay in time, in the k-space steps that the flat top covers meanwhile. The pixels at x and -x share
    their cosines and sines, so one real matrix serves both, at half the work of a complex one.
    """

    def __init__(self, readout: Trajectory, lag: float = 0.0) -> None:
        self._width, self._demodulation = readout.width, readout.demodulation
        self._waves: list[Real] = []
        """For each polarity [cosines and then sines of x >= 0, sample]."""
        self.noise_correlation = 0.0
        """Of neighbouring pixels. Ramps are sampled densely, which leaves less noise at the edge of k-space."""
        for nominal in np.asarray(readout.k, np.float64):
            k = _sampled_late(nominal, lag) if lag else nominal
            turns = np.outer(np.arange(readout.width // 2 + 1) / readout.width, k)
            waves = phasor(2 * np.pi * (turns - np.rint(turns)))
            weights = (_widths(k) / np.sqrt(readout.width)).astype(np.float32)
            self._waves.append(np.concatenate([waves.real, waves.imag]) * weights)
            self.noise_correlation += float(abs(waves[1] @ weights**2) / (weights @ weights)) / len(readout.k)

    def __call__(self, mixed: Complex, echoes: Echoes) -> Complex:
        """Transform the lines of `mix_coils` to hybrid lines [line, x, coil]."""
        samples, count, coils = mixed.shape
        hybrid = np.empty((count, self._width, coils), np.complex64)
        middle, forward = self._width // 2, np.count_nonzero(~echoes.reverse)
        for polarity, lines in enumerate((mixed[:, :forward], mixed[:, forward:])):
            if self._demodulation is not None:
                lines = np.multiply(lines, self._demodulation[polarity, :, None, None], dtype=np.complex64)
            sums = (self._waves[polarity] @ lines.reshape(samples, -1).view(np.float32)).view(np.complex64)
            even, odd = sums.reshape(2, middle + 1, *lines.shape[1:])
            odd *= 1j
            own = echoes.reverse == polarity
            hybrid[own, :middle] = (even - odd)[:0:-1].swapaxes(0, 1)
            hybrid[own, middle:] = (even + odd)[: self._width - middle].swapaxes(0, 1)
        return hybrid


_shared_operator = lru_cache(maxsize=16)(ReadoutOperator)


def readout_operator(readout: Trajectory, lag: float = 0.0) -> ReadoutOperator:
    """Return the operator for a lag. All slices try the same lags, and most keep none."""
    return _shared_operator(readout, lag)


def mix_coils(echoes: Echoes, mixing: Complex) -> Complex:
    """Apply `mixing` [new coil, coil] to raw lines and return [sample, line, new coil], forward lines first.

    In this order, all lines of a polarity are transformed by one matrix product.
    """
    _, coils, samples = echoes.blocks[0].shape
    mixed = np.empty((samples, len(echoes.ky), len(mixing)), np.complex64)
    at_once, done = max(1, _BUFFER_VALUES // (coils * samples)), 0
    reverse = np.split(echoes.reverse, np.cumsum([len(block) for block in echoes.blocks[:-1]], dtype=np.intp))
    for polarity in (False, True):
        for block, own in zip(echoes.blocks, reverse, strict=True):
            lines = np.flatnonzero(own == polarity)
            for start in range(0, len(lines), at_once):
                # Lines from a stream are not aligned in memory. They reach BLAS as a copy that stays in the cache.
                part = block[lines[start : start + at_once]]
                np.matmul(part.swapaxes(1, 2), mixing.T, out=mixed[:, done : done + len(part)].swapaxes(0, 1))
                done += len(part)
    return mixed


def to_kspace(hybrid: Complex) -> Complex:
    """Transform hybrid lines to Cartesian ones [line, coil, kx], with kx = 0 at sample width // 2."""
    lines = scipy.fft.fft(scipy.fft.ifftshift(hybrid.swapaxes(1, 2), axes=2), norm="ortho")
    return np.ascontiguousarray(scipy.fft.fftshift(lines, axes=2))
