"""The readout transform: from raw lines to hybrid space (x, ky)."""

from functools import lru_cache

import numpy as np
import scipy.fft

from epitracr.core.arrays import Complex, Echoes, Index, Readout, Real, phasor, positions

_BUFFER_VALUES = 1 << 15
_EDGE_SAMPLES = 6
_FLAT_TOLERANCE = 0.02


def is_ramp_sampled(readout: Readout) -> bool:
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


def _widths(k: Real, reach: float) -> Real:
    """Return the stretch of k within +-`reach` for which each sample stands. A stretch passed twice is shared."""
    order = np.argsort(k)
    ranked = k[order]
    edges = np.concatenate([[1.5 * ranked[0] - 0.5 * ranked[1]], (ranked[1:] + ranked[:-1]) / 2])
    edges = np.append(edges, 1.5 * ranked[-1] - 0.5 * ranked[-2])
    widths = np.empty(len(k))
    widths[order] = np.diff(np.clip(edges, -reach, reach))
    return widths


def readout_operator(readout: Readout, width: int, lag: float = 0.0) -> Complex:
    """Return [polarity, x, sample]: the Fourier integral over k by quadrature.

    For a flat readout this is the unitary inverse DFT, cropped to the FOV. `lag` is a delay in
    time, in the k-space steps that the flat top covers meanwhile.
    """
    operators = []
    for nominal in np.asarray(readout.k, np.float64):
        k = _sampled_late(nominal, lag) if lag else nominal
        reach = np.inf if width >= readout.width else width / 2
        turns = np.outer(positions(width), k)
        operators.append(phasor(2 * np.pi * (turns - np.rint(turns))) * (_widths(k, reach) / np.sqrt(width)))
    operator = np.stack(operators)
    if readout.demodulation is not None:
        operator *= readout.demodulation[:, None, :]
    return operator.astype(np.complex64)


@lru_cache(maxsize=8)
def nominal_operator(readout: Readout, width: int) -> Complex:
    """Return `readout_operator` without a lag, shared by all slices."""
    return readout_operator(readout, width)


def mix_coils(echoes: Echoes, mixing: Complex) -> Complex:
    """Apply `mixing` [new coil, coil] to raw lines and return [line, sample, new coil]."""
    _, coils, samples = echoes.blocks[0].shape
    mixed = np.empty((len(echoes.ky), samples, len(mixing)), np.complex64)
    # Lines from a stream are not aligned in memory. They reach BLAS through a buffer that stays in the cache.
    buffer = np.empty((max(1, _BUFFER_VALUES // (coils * samples)), coils, samples), np.complex64)
    done = 0
    for block in echoes.blocks:
        for start in range(0, len(block), len(buffer)):
            part = buffer[: len(block) - start]
            part[...] = block[start : start + len(buffer)]
            np.matmul(part.swapaxes(1, 2), mixing.T, out=mixed[done : done + len(part)])
            done += len(part)
    return mixed


def _as_slice(index: Index) -> slice | Index:
    """Return evenly rising indices as a slice, which selects without a copy."""
    step = int(index[1] - index[0]) if len(index) > 1 else 1
    if step > 0 and (np.diff(index) == step).all():
        return slice(int(index[0]), int(index[-1]) + 1, step)
    return index


def to_hybrid(mixed: Complex, echoes: Echoes, operator: Complex) -> Complex:
    """Transform the lines of `mix_coils` to hybrid lines [line, x, coil]."""
    hybrid = np.empty((len(mixed), operator.shape[1], mixed.shape[2]), np.complex64)
    sets = echoes.sets
    for number in np.unique(sets):
        lines = _as_slice(np.flatnonzero(sets == number))
        if isinstance(lines, slice):
            np.matmul(operator[number % 2], mixed[lines], out=hybrid[lines])
        else:
            hybrid[lines] = operator[number % 2] @ mixed[lines]
    return hybrid


def to_kspace(hybrid: Complex) -> Complex:
    """Transform hybrid lines to Cartesian ones [line, coil, kx], with kx = 0 at sample width // 2."""
    lines = scipy.fft.fft(scipy.fft.ifftshift(hybrid.swapaxes(1, 2), axes=2), norm="ortho")
    return np.ascontiguousarray(scipy.fft.fftshift(lines, axes=2))
