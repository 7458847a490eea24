"""Gauss-Newton for phases that cannot be put on the data, because they vary along y or from slice to slice.

A phase p on some echo sets changes their signal by A_g (i p f). The image takes up what it can of that, so the
curvature is that of N_g - N_g (A^H A + penalty)^-1 N_h, with N_g = A_g^H A_g (variable projection).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, adjoint
from epitracr.encoding.blocks import apply
from epitracr.encoding.phase import Basis
from epitracr.encoding.sense import Projection, combine_sets

_RIDGE = 1e-6
"""As a share of the whole curvature: above single precision's rounding, and far below any term that the data show."""


class Quadratic(NamedTuple):
    """A step c changes the cost by `c hessian c - 2 gradient c`."""

    hessian: Real
    gradient: Real

    def about(self, weights: Real) -> "Quadratic":
        """Return the model for whole weights in place of a step from `weights`, made safe to solve."""
        ridge = _RIDGE * np.trace(self.hessian) / np.sqrt(len(weights)) + 1e-30
        return Quadratic(self.hessian + ridge * np.eye(len(weights)), self.gradient + self.hessian @ weights)

    def best(self, chosen: Index) -> Real:
        """Return the best values of the chosen unknowns, with all others 0."""
        values = np.zeros(len(self.gradient))
        values[chosen] = np.linalg.solve(self.hessian[np.ix_(chosen, chosen)], self.gradient[chosen])
        return values


def linearise(data: Projection, corrections: Complex, groups: Sequence[Index], basis: Basis) -> Quadratic:
    """Return the model for a polynomial phase on each group of sets. The unknowns are [group, band, term]."""
    sense, period = data.sense, data.sense.segments.period
    image = data.image(corrections)
    normals = [sense.normal(sets) for sets in groups]
    residuals = [
        combine_sets(data.parts[:, :, sets], corrections[:, sets]) - apply(normal, image)
        for sets, normal in zip(groups, normals, strict=True)
    ]
    size, count = image.shape[-1], len(groups) * sense.bands
    stacked = np.concatenate(normals, axis=2)
    curvature = -(stacked @ sense.inverse) @ adjoint(stacked)
    for place, normal in enumerate(normals):
        curvature[..., place * size : (place + 1) * size, place * size : (place + 1) * size] += normal
    images = np.tile(image, len(groups))
    curvature *= images[..., None, :]
    coupled = (images.conj()[..., None] * curvature).real.reshape(-1, count * period, count, period)
    slopes = (images.conj() * np.concatenate(residuals, axis=2)).imag.reshape(-1, count, period)

    terms = sense.segments.stack(basis.values(sense.segments.rows, sense.x))
    terms = np.tile(terms.reshape(len(coupled), sense.bands, period, -1), (1, len(groups), 1, 1))
    right = (np.ascontiguousarray(coupled.swapaxes(1, 2)) @ terms).reshape(len(terms), count, count, period, -1)
    left = terms.transpose(1, 3, 0, 2).reshape(count, terms.shape[-1], -1)
    hessian = left @ right.transpose(2, 0, 3, 1, 4).reshape(count, left.shape[-1], -1)
    gradient = left @ slopes.swapaxes(0, 1).reshape(count, -1, 1)
    hessian = hessian.reshape(gradient.size, -1).astype(np.float64)
    return Quadratic((hessian + hessian.T) / 2, gradient.ravel().astype(np.float64))
