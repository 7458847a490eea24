"""One frame as its group's calibration sees it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from epitracr.data.arrays import Complex, Real, phasor, sum_of_squares
from epitracr.data.frame import Frame
from epitracr.data.kspace import KSpace
from epitracr.encoding.phase import Polynomial
from epitracr.encoding.readout import mix_coils
from epitracr.encoding.sense import Projection
from epitracr.lazy import cached
from epitracr.tracr import shot_phase
from epitracr.tracr.calibration import Calibration
from epitracr.tracr.damage import Inspection
from epitracr.tracr.navigators import navigator_errors
from epitracr.tracr.one_pass import ReducedCost
from epitracr.tracr.operators import Operators


def echoes_from_centre(frame: Frame) -> Real:
    """Return [line]: the echoes from the centre of k-space to each line."""
    echo = frame.kspace.echoes.echo
    return np.asarray(echo - echo[np.abs(frame.kspace.echoes.ky).argmin()], np.float64)


def line_phase(frame: Frame, drift: float) -> Real | None:
    """Return [line]: the phase of a frequency offset and of the blips that all bands share, or None without either."""
    phase = drift * echoes_from_centre(frame) if drift else None
    if frame.group is None or frame.group.shared_phase is None:
        return phase
    shared = frame.group.shared_phase[frame.kspace.echoes.ky + frame.kspace.rows // 2]
    return shared if phase is None else phase + shared


@dataclass(frozen=True, eq=False)
class Readouts:
    """A frame's lines in a group's virtual coils. This takes most of a step's time, and needs no earlier frame."""

    operators: Operators
    mixed: Complex
    inspection: Inspection
    hybrid: Complex
    navigators: Complex | None

    @classmethod
    def of(cls, kspace: KSpace, mixing: Complex, operators: Operators) -> Self:
        """Refuses a frame that allows no image."""
        mixed = mix_coils(kspace.echoes, mixing)
        inspection = operators.inspector.inspect(sum_of_squares(mixed))
        navigators = operators.nominal(mix_coils(echoes, mixing), echoes) if (echoes := kspace.navigators) else None
        return cls(operators, mixed, inspection, operators.transform(mixed, kspace.echoes), navigators)


@dataclass(frozen=True, eq=False)
class Observation:
    """Each array is computed when a method first asks for it."""

    frame: Frame
    calibration: Calibration
    operators: Operators
    readouts: Readouts
    inspection: Inspection
    navigator_lines: Complex | None
    drift: float
    """Radians from one echo to the next that are taken off the lines, against the first frame."""
    off_resonance: float
    """Likewise, the first frame's own."""
    guess: Real
    """The latest errors of its series."""
    calibrated: bool
    """Whether the group was calibrated on this frame."""
    usable: bool
    """Whether errors can be fitted to it. A damaged frame will do if there was no better one."""

    @cached
    def hybrid(self) -> Complex:
        """The hybrid lines, without any phase that is known."""
        phase = line_phase(self.frame, self.drift + self.off_resonance)
        return self.readouts.hybrid if phase is None else self.readouts.hybrid * phasor(-phase)[:, None, None]

    @cached
    def data(self) -> Projection:
        """All lines under the group's operator."""
        return Projection(self.operators.sense, self.operators.segments.fold(self.hybrid))

    @cached
    def _phased(self) -> dict[Polynomial | None, Projection]:
        return {}

    def with_shot_phase(self, phase: Polynomial | None) -> Projection:
        """Return `data` under the shots' phases. The fit and the image share it."""
        if phase not in self._phased:
            self._phased[phase] = shot_phase.with_shot_phase(self.data, phase)
        return self._phased[phase]

    @cached
    def fit_lines(self) -> Complex:
        return self.operators.fit_lines(self.hybrid, self.guess)

    @cached
    def cost(self) -> ReducedCost:
        """What the frame says about its errors."""
        sense = self.operators.fit_sense
        return ReducedCost.of(
            self.data if sense is self.operators.sense else Projection(sense, sense.segments.fold(self.fit_lines))
        )

    @property
    def is_diffusion_weighted(self) -> bool:
        return self.frame.diffusion is not None and self.frame.diffusion.b_value > 0

    def navigators(self) -> Real | None:
        """Return the errors that the frame's navigators show, if it has usable ones."""
        echoes = self.frame.kspace.navigators
        if echoes is None or self.navigator_lines is None:
            return None
        return navigator_errors(self.navigator_lines, echoes, self.operators.all_sets.sets)
