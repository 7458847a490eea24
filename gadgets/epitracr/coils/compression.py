"""Coil compression: fewer, virtual coils at a measured loss of SNR."""

import bisect

import numpy as np

from epitracr.data.arrays import Complex, Mask, Real, adjoint
from epitracr.encoding.blocks import invert, with_diagonal

_FEWEST = 8
"""Arrays this small are cheap enough as they are."""
_TESTED_COLUMNS = 32
"""The loss is a mean over a smooth map, so a few columns give it."""


def principal_coils(samples: Complex, whitening: Complex | None = None) -> tuple[Complex, float]:
    """Return orthonormal virtual coils [new coil, coil], strongest first, and the RMS length of `samples` [..., coil].

    Dead coils, and copies of others, are left out. Double precision copes with any scale of the signal.
    """
    flat = samples.reshape(-1, samples.shape[-1]).astype(np.complex128)
    covariance = flat.T @ flat.conj()
    values, vectors = np.linalg.eigh(covariance if whitening is None else whitening @ covariance @ adjoint(whitening))
    live = max(1, int((values > 1e-12 * values[-1]).sum()))
    return adjoint(vectors[:, ::-1][:, :live]), float(np.sqrt(max(values.sum(), 0) / len(flat)))


def compression(maps: Complex, inside: Mask, acceleration: int, loss: float) -> Complex:
    """Return the fewest virtual coils [new coil, coil] that cost at most the share `loss` of SENSE's mean SNR.

    `maps` is [band, y, x, coil], and `inside` [band, y, x] the object. Separating the bands counts as unfolding does.
    """
    _, _, width, coils = maps.shape
    if coils <= _FEWEST or not loss or inside.sum() < coils:
        return np.eye(coils, dtype=np.complex64)
    columns = slice(None, None, max(1, width // _TESTED_COLUMNS))
    basis = principal_coils(maps[inside])[0].astype(np.complex64)
    within = np.moveaxis(inside[:, :, columns].reshape(len(maps) * acceleration, -1), 0, 1)
    aliases = np.moveaxis(maps[:, :, columns].reshape(*within.shape[::-1], coils) @ basis.T, 0, 1) * within[..., None]
    aliases, within = aliases[within.any(axis=1)], within[within.any(axis=1)]

    def variance(count: int) -> Real:
        normal = with_diagonal(aliases[..., :count] @ adjoint(aliases[..., :count]), 1e-4)
        return np.asarray(np.einsum("...ii->...i", invert(normal)).real[within])

    whole, counts = variance(len(basis)), range(_FEWEST, len(basis))
    enough = bisect.bisect(counts, False, key=lambda count: 1 - np.sqrt(whole / variance(count)).mean() <= loss)
    return basis[: _FEWEST + enough]
