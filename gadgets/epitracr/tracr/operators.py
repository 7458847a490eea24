"""The operators that a group's calibration gives for one pattern of lines."""

import numpy as np

from epitracr.coils.sensitivities import WINDOW, interpolate, unit_norm
from epitracr.coils.unfolding import SENSE_PENALTY, Unfolder, adaptive_weights
from epitracr.data.arrays import Complex, Index, Real, positions
from epitracr.data.kspace import Echoes, KSpace
from epitracr.encoding.phase import corrections
from epitracr.encoding.readout import readout_operator
from epitracr.encoding.resample import crop_matrix
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import EchoSets, Sense
from epitracr.errors import InputError
from epitracr.lazy import cached
from epitracr.settings import Settings
from epitracr.tracr.autocalibration import FIT_COLUMNS, LEAST_PENALTY, outline_penalty
from epitracr.tracr.calibration import Calibration
from epitracr.tracr.damage import Inspector
from epitracr.tracr.first_frame import object_columns, segments_of
from epitracr.tracr.navigators import nearest_sets
from epitracr.tracr.self_check import Residual

_FEWEST_CELLS = 4
_FEWEST_COLUMNS = 8
"""Truncation stops here: a coarser image has no outline."""


def _on_grid(values: Complex, shape: tuple[int, int]) -> Complex:
    return values if values.shape[1:3] == shape else np.stack([interpolate(band, shape) for band in values])


def _fovs_per_drift(echoes: Echoes) -> float:
    """Return the shift along y that a radian from one echo to the next causes; 0 if the shots disagree on it."""
    order = np.argsort(echoes.shot, kind="stable")
    within = np.diff(echoes.shot[order]) == 0
    slopes = np.diff(echoes.echo[order])[within] / np.diff(echoes.ky[order])[within]
    return -float(np.median(slopes)) / (2 * np.pi) if len(slopes) and abs(np.sign(slopes).mean()) == 1 else 0.0


class Operators:
    """Built once and used for every frame with the same lines."""

    def __init__(self, calibration: Calibration, kspace: KSpace, settings: Settings) -> None:
        self._calibration, self._settings = calibration, settings
        self.readout, self.width = kspace.readout, kspace.readout.width
        self.transform = readout_operator(self.readout, calibration.fit.phases.lag)
        self.nominal = readout_operator(self.readout)
        """Without the lag."""
        self.inspector = Inspector(kspace)
        self.all_sets = Segments.of(kspace.echoes.ky, kspace.echoes.sets, kspace.rows)
        """Each has its errors."""
        self.segments = segments_of(kspace)
        """The sets of the image's operator, which are fewer for many shots."""
        self.many_shots = len(self.segments.sets) < len(self.all_sets.sets)
        self.truncated = settings.correction.truncate < 1 and not self.many_shots
        self._fit_segments, self._fit_width = self.all_sets, self.width
        if self.truncated:
            self._truncate(kspace, settings.correction.truncate)
        self.fovs_per_drift = _fovs_per_drift(kspace.echoes)
        self._page = settings.correction.method == "page"
        if self._page and (coils := len(calibration.mixing)) < self.all_sets.period:
            raise InputError(
                f"PAGE must separate {self.all_sets.period} ghosts and aliases, and the scan has only {coils} working "
                "coil(s). Use correction.method=tracr."
            )
        if self._page:
            self.segments, self.many_shots = self.all_sets, False

    def _truncate(self, kspace: KSpace, share: float) -> None:
        segments = self.segments
        rows = min(max(round(share * kspace.rows), _FEWEST_CELLS * segments.period), segments.rows)
        self._central = (segments.ky >= -(rows // 2)) & (segments.ky <= (rows - 1) // 2)
        sets = kspace.echoes.sets[self._central]
        if len(np.unique(sets)) < len(segments.sets):
            self._central, sets, rows = np.ones_like(self._central), kspace.echoes.sets, segments.rows
        self._fit_segments = Segments.of(segments.ky[self._central], sets, rows)
        self._fit_width = min(max(round(share * self.width), _FEWEST_COLUMNS), self.width)

    def _maps(self, shape: tuple[int, int]) -> Complex:
        maps = self._calibration.maps
        return maps if maps.shape[1:3] == shape else unit_norm(_on_grid(maps, shape))

    def _penalty(self, shape: tuple[int, int]) -> Real:
        """Keep the outline wide enough for the blur of a coarse grid."""
        penalty = outline_penalty(self._calibration.fit.magnitude, max(WINDOW, 1 / min(shape)))
        return _on_grid(penalty.astype(np.complex64), shape).real

    def _sense(self, segments: Segments, width: int) -> Sense:
        shape = segments.rows, width
        return Sense(self._calibration.fit.phases.echo_sets(segments, width), self._maps(shape), self._penalty(shape))

    @cached
    def sense(self) -> Sense:
        """The model of all lines, with the object's outline."""
        return self._sense(self.segments, self.width)

    @cached
    def calibration_errors(self) -> Real:
        """[set, 2]: the calibration's errors, for these sets."""
        errors, sets = self._calibration.fit.phases.errors, self._calibration.sets
        found: Real = errors[nearest_sets(self.all_sets.sets, sets)]
        return found - found[:1]

    @cached
    def columns(self) -> Index:
        """A few that cross the object."""
        return object_columns(self._calibration.fit.magnitude, FIT_COLUMNS)

    @cached
    def fit_sense(self) -> Sense:
        """The model of the lines that `fit_lines` returns."""
        if not (self.truncated or self.many_shots):
            return self.sense
        sense = self._sense(self._fit_segments, self._fit_width)
        return sense.columns(self.columns) if self.many_shots else sense

    def fit_lines(self, hybrid: Complex, errors: Real) -> Complex:
        """Return the lines from which the errors are fitted. Truncation cuts each set about its own echo."""
        if not self.truncated:
            return hybrid[:, self.columns] if self.many_shots else hybrid
        member = self.segments.member[self._central]
        centred = hybrid[self._central] * corrections(errors, positions(self.width)).T[member, :, None]
        cut = crop_matrix(self.width, self._fit_width) @ centred
        return cut * corrections(errors, positions(self._fit_width)).T[member, :, None].conj()

    @cached
    def masked_sense(self) -> Sense:
        """`fit_sense` with maps that are zero outside the object, as in the paper."""
        shape = self._fit_segments.rows, self._fit_width
        sense = Sense(EchoSets(self._fit_segments), self._maps(shape) * (self._penalty(shape) < 1)[..., None], 0.0)
        return sense.columns(self.columns) if self.many_shots else sense

    @cached
    def unfolder(self) -> Unfolder:
        """Makes the corrected image. Only a multiband group needs the outline for that."""
        sense, calibration = self.sense, self._calibration
        aliases = self.segments.period if self._page else sense.aliases
        if sense.bands > 1:
            return Unfolder(sense)
        if aliases == 1:
            return Unfolder(sense.with_penalty(LEAST_PENALTY))
        if self._settings.output.combine == "sense" and not self._page:
            return Unfolder(sense.with_penalty(SENSE_PENALTY))
        shape, seen = (self.segments.rows, self.width), calibration.coil_images
        seen = calibration.maps * calibration.fit.magnitude[..., None] if seen is None else seen
        weights = adaptive_weights(_on_grid(seen, shape)[0], self._maps(shape)[0], aliases)
        return Unfolder(sense.with_penalty(SENSE_PENALTY), weights[None])

    @cached
    def plain_unfolder(self) -> Unfolder:
        """Makes an image without the slow terms."""
        return self.unfolder.with_sets(EchoSets(self.segments, self.sense.bands))

    @cached
    def residual(self) -> Residual:
        return Residual(self.unfolder.sense, self._calibration.fit.magnitude, self.readout)
