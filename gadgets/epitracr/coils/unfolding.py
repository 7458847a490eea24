"""From corrected, folded data to the picture."""

from copy import copy

import numpy as np

from epitracr.coils.sensitivities import WINDOW, interpolate, local_mean, node_grid
from epitracr.data.arrays import Complex, Real, sum_of_squares
from epitracr.encoding.blocks import apply, invert, with_diagonal
from epitracr.encoding.resample import with_rows
from epitracr.encoding.sense import EchoSets, Projection, Sense, combine_sets
from epitracr.lazy import cached

SENSE_PENALTY = 1e-3
"""It holds the g-factor under 16, and dims a pixel that needs no unfolding by 0.1%."""

_FAR_WINDOW, _FAR_WEIGHT = 0.05, 0.03
"""The window's tail, which lets the weights serve an EPI image that lies a few pixels off its reference."""
_LOADING = 5e-4
"""What every pixel's covariance gets on its diagonal, as a share of the object's power: noise at an SNR of 45."""


def adaptive_weights(coil_images: Complex, maps: Complex, acceleration: int) -> Complex:
    """Return weights [y, x, coil] that unfold `acceleration` aliases and combine the coils.

    Each alias gets the share C (sum of C over the aliases)^-1 of the folded coil vector, where C
    is the local coil covariance of `coil_images`. As in GRAPPA, the shares add up to the measured
    data, so nothing is masked away, and the coils need not fit one map exactly.
    """
    if acceleration == 1:
        return maps
    rows, width, coils = maps.shape
    node_rows, node_columns = node_grid(rows, width)
    nodes = -(-node_rows // acceleration) * acceleration, node_columns
    covariance = np.empty((*nodes, coils, coils), np.complex64)
    for coil in range(coils):
        near = local_mean(coil_images * coil_images[..., coil, None].conj(), nodes, WINDOW)
        covariance[..., coil] = near + np.float32(_FAR_WEIGHT) * local_mean(near, nodes, _FAR_WINDOW)
    covariance /= np.percentile(np.einsum("...ii->...", covariance).real, 98) + 1e-30
    covariance += np.float32(_LOADING) * np.eye(coils, dtype=np.float32)
    aliases = covariance.reshape(acceleration, -1, *covariance.shape[1:])
    shares = (invert(aliases.sum(axis=0)) @ aliases).reshape(covariance.shape)
    weights = np.empty_like(maps)
    for coil in range(coils):
        weights[..., coil] = np.einsum("yxc,yxc->yx", interpolate(shares[:, :, coil], (rows, width)), maps)
    return acceleration * weights


class Unfolder:
    """Makes the least-squares image of an operator, or with `weights` [band, y, x, coil] the one that those give."""

    def __init__(self, sense: Sense, weights: Complex | None = None) -> None:
        self.sense = sense
        self._adaptive = weights is not None
        self._combiner = sense if weights is None else Sense(sense.sets, weights, 0.0)

    def with_sets(self, sets: EchoSets, *, least_squares: bool = False) -> "Unfolder":
        """Return the unfolder for other phases."""
        if sets is self.sense.sets:
            return self
        if least_squares or not self._adaptive:
            return Unfolder(self.sense.with_sets(sets))
        other = copy(self)
        other.sense, other._combiner = self.sense.with_sets(sets), self._combiner.with_sets(sets)
        other._response = self._response
        vars(other).pop("_unmixing", None)
        return other

    @cached
    def _response(self) -> Complex:
        return self._combiner.conjugate_maps.swapaxes(2, 3) @ self.sense.conjugate_maps.conj()

    @cached
    def _unmixing(self) -> Complex:
        """A phase along y lets the pixels of a block leak into each other, beyond what the weights undo."""
        leak = self.sense.sets.coupling() - EchoSets(self.sense.segments).coupling()
        return invert(with_diagonal(self._response * leak, 1.0))

    def pixels(self, data: Projection, corrections: Complex) -> Complex:
        """Return the image [cell, x, pixel] after `corrections` [x, set]."""
        data = data.under(self._combiner)
        if not self._adaptive:
            return data.image(corrections)
        combined = combine_sets(data.parts, corrections)
        return apply(self._unmixing, combined) if self.sense.sets.vary_along_y else combined

    def coil_images(self, folded: Complex, corrections: Complex, pixels: Complex) -> Complex:
        """Return [band, y, x, coil] of a single band: what was measured, and what `pixels` say of the rest."""
        sense = self.sense
        measured = sense.sets.zero_filled(folded, corrections)
        if not sense.unitary:
            modelled = pixels[..., None] * sense.conjugate_maps.swapaxes(2, 3).conj()
            measured += modelled - sense.sets.coupling() @ modelled
        return sense.segments.unstack(measured)

    def page(self, data: Projection, rows: int) -> Real:
        """Return [band, y, x]: the RMS of each set's own image, which no phase between the sets can change.

        This is PAGE (Kellman and McVeigh). The weights must unfold a whole period of aliases.
        """
        images = self.sense.segments.unstack(data.under(self._combiner).parts.swapaxes(2, 3))
        return np.asarray(np.sqrt(sum_of_squares(with_rows(images, rows)) / images.shape[-1]))
