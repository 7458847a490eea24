"""The operators that a slice's calibration gives for one pattern of lines."""

from functools import cached_property

import numpy as np

from epitracr.coils.sensitivities import WINDOW, interpolate, support_penalty, unit_norm
from epitracr.coils.unfolding import Unfolder, adaptive_weights, crop_matrix
from epitracr.data.arrays import Complex, Real
from epitracr.data.kspace import KSpace
from epitracr.encoding.readout import readout_operator
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import Sense
from epitracr.tracr.autocalibration import LEAST_PENALTY, SUPPORT_LEVEL
from epitracr.tracr.calibration import Calibration
from epitracr.tracr.damage import Inspector
from epitracr.tracr.one_pass import corrections

_FEWEST_CELLS = 4
_FEWEST_COLUMNS = 8


class Operators:
    """Built once and used for every frame with the same lines.

    `truncate` is the share of k-space along each axis that the fit sees. `aliases` is the number
    of pixels that adaptive weights separate, or None for the SENSE image.
    """

    def __init__(
        self, calibration: Calibration, kspace: KSpace, segments: Segments, truncate: float, aliases: int | None
    ) -> None:
        self._calibration, self._rows, self._aliases = calibration, kspace.rows, aliases
        self.segments = segments
        self.readout = readout = kspace.readout
        self.operator = readout_operator(readout, calibration.fit.lag)
        self.inspector = Inspector(kspace)
        self.echo = kspace.echoes.echo
        self.echo_from_centre = self.echo - self.echo[np.abs(segments.ky).argmin()]
        self.truncated = truncate < 1
        self._fit_segments, self._fit_width = segments, readout.width
        if self.truncated:
            rows = min(max(round(truncate * kspace.rows), _FEWEST_CELLS * segments.period), segments.rows)
            self._central = (segments.ky >= -(rows // 2)) & (segments.ky <= (rows - 1) // 2)
            sets = kspace.echoes.sets[self._central]
            if len(np.unique(sets)) < len(segments.sets):
                self._central, sets, rows = np.ones_like(self._central), kspace.echoes.sets, segments.rows
            self._fit_segments = Segments.of(segments.ky[self._central], sets, rows)
            self._fit_width = min(max(round(truncate * readout.width), _FEWEST_COLUMNS), readout.width)

    def _maps(self, rows: int, width: int) -> Complex:
        maps = self._calibration.maps
        return maps if maps.shape[:2] == (rows, width) else unit_norm(interpolate(maps, (rows, width)))

    def _penalty(self, rows: int, width: int) -> Real:
        """Keep the outline wide enough for the blur of a coarse grid."""
        reach = max(WINDOW, 1 / min(rows, width))
        penalty = support_penalty(self._calibration.fit.magnitude, SUPPORT_LEVEL, reach=reach)
        return LEAST_PENALTY + interpolate(penalty.astype(np.complex64), (rows, width)).real

    def _sense(self, segments: Segments, width: int) -> Sense:
        shape = segments.rows, width
        return Sense(segments, self._maps(*shape), self._penalty(*shape), self._calibration.fit.bend.phase(*shape))

    @cached_property
    def whole_sense(self) -> Sense:
        """The model of all lines."""
        return self._sense(self.segments, self.readout.width)

    @cached_property
    def sense(self) -> Sense:
        """The model of the lines that `central` returns."""
        return self._sense(self._fit_segments, self._fit_width) if self.truncated else self.whole_sense

    @cached_property
    def masked_maps(self) -> Complex:
        """The maps of `sense`, zero outside the object as in the paper."""
        shape = self._fit_segments.rows, self._fit_width
        return self._maps(*shape) * (self._penalty(*shape) < 1)[..., None]

    def central(self, hybrid: Complex, errors: Real) -> Complex:
        """Return the truncated lines. Each set is cut about its own echo, which `errors` locate."""
        if not self.truncated:
            return hybrid
        member = self.segments.member[self._central]
        centred = hybrid[self._central] * corrections(errors, hybrid.shape[1]).T[member, :, None]
        cut = crop_matrix(hybrid.shape[1], self._fit_width) @ centred
        return cut * corrections(errors, self._fit_width).T[member, :, None].conj()

    @cached_property
    def _weights(self) -> Complex | None:
        if self._aliases is None:
            return None
        calibration, shape = self._calibration, (self.segments.rows, self.readout.width)
        seen = calibration.coil_images
        if seen is None:
            seen = calibration.maps * calibration.fit.magnitude[..., None]
        return adaptive_weights(interpolate(seen, shape), self._maps(*shape), self._aliases)

    def _unfolder(self, bend: Real | None) -> Unfolder:
        return Unfolder(
            self.segments, self._rows, self._maps(self.segments.rows, self.readout.width), self._weights, bend
        )

    @cached_property
    def unfolder(self) -> Unfolder:
        """Makes the corrected image."""
        return self._unfolder(self._calibration.fit.bend.phase(self.segments.rows, self.readout.width))

    @cached_property
    def plain_unfolder(self) -> Unfolder:
        """Makes an image without the slow terms."""
        return self._unfolder(None)
