"""Algebra on thousands of small matrices, one for each set of pixels that fold onto each other."""

import numpy as np

from epitracr.data.arrays import Complex, Real

_LARGEST_BY_HAND = 8
"""Up to this size LAPACK's overhead for each matrix costs more than the arithmetic."""
_VALUES_IN_CACHE = 1 << 15


def invert(matrices: Complex) -> Complex:
    """Invert [..., n, n]. Small ones must be positive definite or near the identity, as they get no pivoting."""
    size = matrices.shape[-1]
    if size > _LARGEST_BY_HAND:
        return np.asarray(np.linalg.inv(matrices), np.complex64)
    flat = matrices.reshape(-1, size, size)
    inverse, batch = np.empty(flat.shape, np.complex64), _VALUES_IN_CACHE // size**2
    for start in range(0, len(flat), batch):
        work = np.array(flat[start : start + batch].transpose(1, 2, 0), np.complex64, order="C")
        for pivot in range(size):  # Gauss-Jordan in place, on all matrices at once.
            column = work[:, pivot].copy()
            work[:, pivot], work[pivot, pivot] = 0, 1
            row = work[pivot] * (1 / column[pivot])
            work -= column[:, None] * row
            work[pivot] = row
        inverse[start : start + batch] = work.transpose(2, 0, 1)
    return inverse.reshape(matrices.shape)


def apply(matrices: Complex, vectors: Complex) -> Complex:
    """Multiply [..., i, j] by [..., j]."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def with_diagonal(matrices: Complex, diagonal: Real | float) -> Complex:
    """Return [..., n, n] with `diagonal` [..., n] added."""
    result = np.array(matrices, order="C")
    result.reshape(*result.shape[:-2], -1)[..., :: result.shape[-1] + 1] += diagonal
    return result
