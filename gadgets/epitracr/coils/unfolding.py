"""From corrected, folded data to the picture."""

from functools import cached_property, lru_cache

import numpy as np

from epitracr.coils.sensitivities import WINDOW, interpolate, local_mean, node_grid
from epitracr.data.arrays import Complex, Real, phasor, positions, root_sum_of_squares, sum_of_squares
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import BentSets, Sense, apply, combine_sets, invert

SENSE_PENALTY = 1e-3

_FAR_WINDOW = 0.05
_FAR_WEIGHT = 0.03
_SET_LOADING = 0.5
_LOADING = 5e-4
"""What every pixel's covariance gets on its diagonal, as a share of the object's power."""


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


@lru_cache(maxsize=16)
def crop_matrix(size: int, new_size: int) -> Complex:
    """Return [new pixel, pixel]: keep the central `new_size` frequencies of an axis, and their energy."""
    k = np.arange(new_size) - new_size // 2
    to_k, back = phasor(-2 * np.pi * np.outer(k, positions(size))), phasor(2 * np.pi * np.outer(positions(new_size), k))
    return (back @ to_k) / np.float32(np.sqrt(size * new_size))


class Unfolder:
    """Makes images of `rows` rows. Without `weights` it gives the least-squares SENSE image."""

    def __init__(
        self, segments: Segments, rows: int, maps: Complex, weights: Complex | None, bend: Real | None
    ) -> None:
        self._segments, self._rows, self._maps = segments, rows, maps
        self._reader = Sense(segments, maps if weights is None else weights, SENSE_PENALTY, bend)
        self._twiddle = self._reader.sets.twiddle
        self._mixing: Complex | None = None
        """[cell, x, alias, alias]: what is left to unfold after the coils are combined."""
        if weights is None and segments.acceleration > 1:
            self._mixing = self._reader.inverse
        elif self._reader.sets.bend_along_y:
            self._unbend(by_sets=weights is not None and segments.acceleration == 1)

    def _unbend(self, *, by_sets: bool) -> None:
        """A phase along y lets the aliases leak into each other, which the sets and the maps can both undo.

        The sets need no model but amplify noise. With `by_sets`, they take most of the leak, and the maps the rest.
        """
        segments, bent = self._segments, self._reader.sets
        identity, coupling = np.eye(segments.period, dtype=np.float32), bent.coupling()
        if by_sets:
            evening = invert((coupling + np.float32(_SET_LOADING) * identity) / np.float32(1 + _SET_LOADING))
            self._twiddle, coupling = bent.twiddle @ evening.swapaxes(2, 3), evening @ coupling
        response = self._reader.readers.swapaxes(2, 3) @ segments.gather(self._maps).swapaxes(2, 3)
        self._mixing = invert(identity + response * (coupling - BentSets(segments, None).coupling()))

    def _aliases(self, folded: Complex, corrections: Complex) -> Complex:
        combined = combine_sets((folded @ self._reader.readers) * self._twiddle, corrections)
        return combined if self._mixing is None else apply(self._mixing, combined)

    def _cropped(self, aliases: Complex) -> Complex:
        image = self._segments.scatter(aliases)
        if len(image) == self._rows:
            return image
        return np.tensordot(crop_matrix(len(image), self._rows), image, axes=1)

    def image(self, folded: Complex, corrections: Complex) -> Complex:
        """Return [y, x] after `corrections` [x, set]."""
        return self._cropped(self._aliases(folded, corrections))

    @cached_property
    def _missing(self) -> Complex:
        """[cell, x, alias, alias]: what zero filling leaves out of a coil image."""
        return np.eye(self._segments.period, dtype=np.float32) - self._reader.sets.coupling()

    def _coil_aliases(self, folded: Complex, corrections: Complex) -> Complex:
        measured = self._reader.sets.coil_images(folded, corrections)
        if self._segments.acceleration == 1:
            return measured
        modelled = self._aliases(folded, corrections)[..., None] * self._segments.gather(self._maps)
        return measured + self._missing @ modelled

    def root_sum_of_squares(self, folded: Complex, corrections: Complex) -> Complex:
        """Return the root sum of squares of the coil images: the measured lines, with the skipped ones filled in."""
        return root_sum_of_squares(self._cropped(self._coil_aliases(folded, corrections))).astype(np.complex64)

    def lines(self, folded: Complex, corrections: Complex) -> Complex:
        """Return the measured hybrid lines as they would be without errors."""
        segments = self._segments
        return segments.lines(segments.twiddle[:, None].conj() @ self._coil_aliases(folded, corrections))

    def page(self, folded: Complex) -> Complex:
        """Return the RMS of each set's own image, which no phase between the sets can change (Kellman and McVeigh).

        The weights must unfold a whole period of aliases.
        """
        power = sum_of_squares(self._cropped(self._reader.project(folded).swapaxes(2, 3)))
        return np.asarray(np.sqrt(power / len(self._segments.sets)), np.complex64)
