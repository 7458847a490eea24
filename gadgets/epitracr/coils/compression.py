"""Coil compression: fewer, virtual coils at a measured loss of SNR."""

import bisect

import numpy as np

from epitracr.data.arrays import Complex, Mask, adjoint
from epitracr.encoding.sense import invert

_FEWEST = 8
"""Arrays this small are cheap enough as they are."""
_TESTED_COLUMNS = 32


def principal_coils(samples: Complex) -> tuple[Complex, float]:
    """Return orthonormal virtual coils [new coil, coil], strongest first, and the RMS length of `samples` [..., coil].

    Dead coils, and copies of others, are left out. Double precision copes with any scale of the signal.
    """
    flat = samples.reshape(-1, samples.shape[-1]).astype(np.complex128)
    values, vectors = np.linalg.eigh(flat.T @ flat.conj())
    live = max(1, int((values > 1e-12 * values[-1]).sum()))
    return adjoint(vectors[:, ::-1][:, :live]), float(np.sqrt(max(values.sum(), 0) / len(flat)))


def snr_loss(maps: Complex, inside: Mask, acceleration: int, coils: int) -> float:
    """Return the mean share of SENSE's SNR over `inside` that is lost if only the first `coils` are kept."""
    rows, width, _ = maps.shape
    columns = slice(None, None, max(1, width // _TESTED_COLUMNS))
    within = np.moveaxis(inside[:, columns].reshape(acceleration, rows // acceleration, -1), 0, 2)
    aliases = np.moveaxis(maps[:, columns].reshape(acceleration, *within.shape[:2], -1), 0, 2) * within[..., None]
    ridge = np.float32(1e-4) * np.eye(acceleration, dtype=np.float32)
    whole, kept = (
        np.einsum("...ii->...i", invert(part @ adjoint(part) + ridge)).real[within]
        for part in (aliases, aliases[..., :coils])
    )
    return float(1 - np.sqrt(whole / kept).mean()) if within.any() else 0.0


def compression(maps: Complex, inside: Mask, acceleration: int, loss: float) -> Complex:
    """Return the fewest virtual coils [new coil, coil] that cost at most the share `loss` of the SNR over `inside`."""
    coils = maps.shape[2]
    if coils <= _FEWEST or not loss or inside.sum() < coils:
        return np.eye(coils, dtype=np.complex64)
    basis = principal_coils(maps[inside])[0].astype(np.complex64)
    turned = maps @ basis.T
    counts = range(_FEWEST, len(basis))
    enough = bisect.bisect(counts, False, key=lambda count: snr_loss(turned, inside, acceleration, count) <= loss)
    return basis[: _FEWEST + enough]
