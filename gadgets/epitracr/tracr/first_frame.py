"""The lines on which a slice group is calibrated, and the errors that are fitted to them."""

from dataclasses import dataclass, field

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, phasor, positions
from epitracr.data.kspace import KSpace
from epitracr.encoding.blocks import invert, with_diagonal
from epitracr.encoding.phase import Polynomial, corrections
from epitracr.encoding.readout import readout_operator
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import EchoSets
from epitracr.lazy import cached
from epitracr.tracr.slow_terms import SlowTerms

_MOST_SHOTS = 8
"""A block has two pixels for each shot. Beyond this, the shots' errors are put on the lines, which keeps it small."""


def segments_of(kspace: KSpace, rows: int | None = None) -> Segments:
    """Return the echo sets that the operator tells apart."""
    segments = Segments.of(kspace.echoes.ky, kspace.echoes.sets, rows or kspace.rows)
    return segments.by_polarity() if segments.shot[-1] >= _MOST_SHOTS else segments


def object_columns(magnitude: Real, count: int) -> Index:
    """Return up to `count` evenly spread columns of [band, y, x] that cross the object."""
    power = np.square(magnitude).sum(axis=(0, 1))
    crossing = np.flatnonzero(~(power < 0.02 * power.max()))
    return np.asarray(crossing[np.unique(np.linspace(0, len(crossing) - 1, count).round().astype(np.intp))])


@dataclass(frozen=True, eq=False)
class Phases:
    """All that is wrong with a frame."""

    errors: Real
    terms: SlowTerms = field(default_factory=SlowTerms.none)
    shots: Polynomial | None = None
    lag: float = 0.0

    def echo_sets(self, segments: Segments, width: int) -> EchoSets:
        """Return the sets with the slow terms, and without the shots' phases."""
        sets = EchoSets(segments, len(self.terms.shifts))
        return sets.with_odd_even_phase(self.terms.phase(segments.rows, positions(width)))


@dataclass(frozen=True, eq=False)
class FirstFrame:
    """A frame's lines from `mix_coils`, with the coils in order of strength."""

    kspace: KSpace
    segments: Segments
    mixed: Complex
    line_phase: Real | None = None
    """[line]: a known phase, which is taken off."""

    @property
    def width(self) -> int:
        return self.kspace.readout.width

    def hybrid(self, lag: float) -> Complex:
        hybrid = readout_operator(self.kspace.readout, lag)(self.mixed, self.kspace.echoes)
        return hybrid if self.line_phase is None else hybrid * phasor(-self.line_phase)[:, None, None]

    @cached
    def _latest(self) -> dict[float, Complex]:
        return {}

    def folded(self, lag: float) -> Complex:
        """Return [cell, x, set, coil]."""
        if lag not in self._latest:
            self._latest.clear()
            self._latest[lag] = self.segments.fold(self.hybrid(lag))
        return self._latest[lag]

    def coil_images(self, phases: Phases) -> Complex:
        """Return the corrected coil images [y, x, coil] of a single, unaccelerated slice."""
        segments, x = self.segments, positions(self.width)
        sets = phases.echo_sets(segments, self.width)
        sets = sets.with_shot_phase(None if phases.shots is None else phases.shots.on(segments.rows, x))
        unfolding: Complex = (sets.twiddle * corrections(phases.errors, x)[:, :, None]).swapaxes(2, 3)
        if sets.vary_along_y:
            unfolding = invert(with_diagonal(sets.coupling(), 1e-4)) @ unfolding.astype(np.complex64)
        return segments.scatter(unfolding @ self.folded(phases.lag))
