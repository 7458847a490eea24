"""The state of a slice group over a run, and the step that takes it from one frame to the next.

A group is the slices of one excitation: one slice, unless the scan is multiband. Once it is calibrated, its steps
depend on no other group.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.frame import Frame, Notice
from epitracr.data.kspace import KSpace
from epitracr.settings import Settings
from epitracr.tracr import methods, shot_phase
from epitracr.tracr.calibration import Calibration, Plan, Sample, Sources, calibrate, unshifted
from epitracr.tracr.damage import Inspection, UnusableFrameError
from epitracr.tracr.field import Field, FieldTracker, Timing
from epitracr.tracr.navigators import FrequencyTracker, navigator_lines
from epitracr.tracr.observation import Observation, Readouts, line_phase
from epitracr.tracr.operators import Operators
from epitracr.tracr.outcome import Outcome, judge, notices_of
from epitracr.tracr.picture import Picture, aligned, shot_weights, unfold
from epitracr.tracr.self_check import Background
from epitracr.tracr.tracking import Estimate

_Output = TypeVar("_Output")

_MUCH_STRONGER = 10.0
_NOISY = 0.05
"""A calibration frame of which this share is noise gives way to one with `_MUCH_STRONGER` times its energy."""
_PATTERNS = 8
"""The patterns of lines whose operators are kept. A scan has one or two, and each damaged frame may add one."""


@dataclass
class Series:
    """What one echo, phase and set of a group has learnt from its sound frames."""

    estimate: Estimate | None = None
    field: FieldTracker | None = None


@dataclass
class GroupState:
    """All that a slice group keeps."""

    calibration: Calibration
    shape: tuple[int, int, int]
    """Rows, columns and coils."""
    sample: Inspection
    """Of the frame that it was calibrated on."""
    frequency: FrequencyTracker
    """It outlives a calibration, so that the series does not jump."""
    background: Background
    series: dict[tuple[int, int, int, bytes], Series] = field(default_factory=dict)
    operators: dict[bytes, Operators] = field(default_factory=dict)
    frames: int = 0
    """The usable ones so far."""
    passed: bool = False
    """Whether the frame that it was calibrated on passed the self-check."""
    noisy: bool = False
    reference_sent: KSpace | None = None

    @property
    def sound(self) -> bool:
        return self.sample.has_signal and not self.sample.damage

    @property
    def settled(self) -> bool:
        """Whether no later frame can replace the calibration."""
        return self.sound and self.passed and not self.noisy

    def series_of(self, frame: Frame, operators: Operators) -> Series:
        key = frame.key.contrast, frame.key.phase, frame.key.set, operators.all_sets.sets.tobytes()
        return self.series.setdefault(key, Series())


@dataclass(frozen=True, eq=False)
class Context(Generic[_Output]):
    """What a step needs besides the state."""

    settings: Settings
    plan: Plan
    sources: Sources
    deliver: Callable[[GroupState, Outcome], list[_Output]]


def ahead(state: GroupState | None, frame: Frame) -> Readouts | None:
    """Do the part of a frame's step that another thread can do while earlier steps still run. It changes no state."""
    kspace = frame.kspace
    operators = state.operators.get(_pattern(kspace)) if state and _shape(kspace) == state.shape else None
    if not (state and operators and operators.readout is kspace.readout):
        return None
    return Readouts.of(kspace, state.calibration.mixing, operators)


def step(
    state: GroupState | None, frame: Frame, context: Context[_Output], early: Readouts | None = None
) -> tuple[GroupState, list[_Output | Notice]]:
    """Correct a frame. One that allows no image raises an UnusableFrameError, and leaves no trace."""
    state, observation = observe(state, frame, context, early)
    outcome = _correct(state, observation, context)
    # The calibration frame may have been at fault. The trials thin out, in case all frames are.
    doubted = not (state.passed or outcome.passed or observation.calibrated) and state.frames.bit_count() == 1
    if doubted and observation.inspection.is_sound and context.settings.correction.method == "tracr":
        other, again = _calibrated(state, frame, context, observation.drift)
        if (trial := _correct(other, again, context)).passed:
            state, outcome = other, trial
    if frame.group and outcome.observation.calibrated and state.settled:
        frame.group.forget_references()
    return state, [*notices_of(outcome, context.settings), *context.deliver(state, outcome)]


def _correct(state: GroupState, observation: Observation, context: Context[_Output]) -> Outcome:
    previous = state.series_of(observation.frame, observation.operators).estimate
    return conclude(state, observation, methods.estimate([observation], previous, context.settings.correction), context)


def observe(
    state: GroupState | None, frame: Frame, context: Context[_Output], early: Readouts | None = None
) -> tuple[GroupState, Observation]:
    """Bring a frame into its group's virtual coils. Calibrate on it if it is the first, or the first that is sound."""
    if state is None:
        return _calibrated(None, frame, context, 0.0)
    if _shape(frame.kspace) != state.shape:
        raise UnusableFrameError("its matrix or its coils differ from those of the slice's first frame")
    observation = _observation(state, frame, context, early, calibrated=False)
    inspection = observation.inspection
    stronger = state.noisy and inspection.energy > _MUCH_STRONGER * state.sample.energy
    if (inspection.is_sound and (stronger or not state.sound)) or (inspection.has_signal > state.sample.has_signal):
        return _calibrated(state, frame, context, observation.drift)
    return state, observation


def _shape(kspace: KSpace) -> tuple[int, int, int]:
    return kspace.rows, kspace.readout.width, kspace.echoes.blocks[0].shape[1]


def _calibrated(
    earlier: GroupState | None, frame: Frame, context: Context[_Output], drift: float
) -> tuple[GroupState, Observation]:
    sample, kspace = Sample.of(frame), frame.kspace
    frequency = earlier.frequency if earlier else FrequencyTracker()
    if earlier is None and kspace.navigators and _tells_frequency(sample.inspection, context):
        frequency.update(navigator_lines(kspace.navigators, kspace.readout, sample.mixing), kspace.navigators)
    frequency.drift = drift
    offset = frequency.off_resonance * (context.settings.correction.off_resonance == "remove")
    calibration = calibrate(sample, line_phase(frame, drift + offset), context.plan, context.sources)
    background = Background(np.stack(unshifted(calibration.fit.magnitude, calibration, kspace.rows)), kspace.readout)
    state = GroupState(calibration, _shape(kspace), sample.inspection, frequency, background)
    state.reference_sent = earlier.reference_sent if earlier else None
    return state, _observation(state, frame, context, None, calibrated=True)


def _tells_frequency(inspection: Inspection, context: Context[_Output]) -> bool:
    return inspection.has_signal and context.settings.correction.method != "none"


def _pattern(kspace: KSpace) -> bytes:
    return np.concatenate([kspace.echoes.ky, kspace.echoes.sets]).tobytes()


def _operators_for(state: GroupState, kspace: KSpace, settings: Settings) -> Operators:
    pattern = _pattern(kspace)
    known = state.operators.get(pattern)
    if known is None or known.readout is not kspace.readout:
        if len(state.operators) >= _PATTERNS:
            del state.operators[next(iter(state.operators))]
        known = state.operators[pattern] = Operators(state.calibration, kspace, settings)
    return known


def _observation(
    state: GroupState, frame: Frame, context: Context[_Output], early: Readouts | None, *, calibrated: bool
) -> Observation:
    calibration, correction, frequency = state.calibration, context.settings.correction, state.frequency
    kspace, operators = frame.kspace, _operators_for(state, frame.kspace, context.settings)
    readouts = early if early and early.operators is operators else Readouts.of(kspace, calibration.mixing, operators)
    inspection, lines = state.sample if calibrated else readouts.inspection, readouts.navigators
    if lines is not None and kspace.navigators and not calibrated and _tells_frequency(inspection, context):
        frequency.update(lines, kspace.navigators)
    if not (context.plan.navigators or correction.method in ("navigator", "calibrated")):
        lines = None
    series = state.series_of(frame, operators)
    drift = series.field.drift if series.field and not frequency.measured else frequency.drift
    usable = inspection.has_signal and not (inspection.damage and state.sound)
    state.frames += usable
    return Observation(
        frame,
        calibration,
        operators,
        readouts,
        inspection,
        lines,
        drift * correction.drift,
        frequency.off_resonance * (correction.off_resonance == "remove"),
        series.estimate.errors if series.estimate else operators.calibration_errors,
        calibrated,
        usable,
    )


def conclude(state: GroupState, observation: Observation, estimate: Estimate, context: Context[_Output]) -> Outcome:
    """Make and judge the images of a frame whose errors are known, and learn from it if it is sound."""
    correction, series = context.settings.correction, state.series_of(observation.frame, observation.operators)
    fitted = correction.method == "tracr" and estimate.source in ("fit", "shared")
    picture = unfold(observation, estimate, correction.train_knots if fitted else 1)
    found, shots = Field(np.full(len(picture.images), observation.drift)), None
    timing = _timing(observation, estimate) if correction.method == "tracr" and correction.model != "linear" else None
    if timing is not None:
        weights = shot_weights(observation, estimate)
        if correction.shot_field and len(weights) > 1:
            picture = aligned(picture, weights, state.calibration.fit.phases.terms.shifts, timing)
        if correction.drift:
            found = _follow_field(state, series, observation, picture, weights.mean(axis=0), timing) or found
        if series.field is not None:
            shots = series.field.means(weights - weights.mean(axis=0)) / timing.echoes_to_te
    measured = shots is not None or (state.frequency.measured and correction.drift)
    outcome = Outcome.of(observation, estimate, picture, found, shots, measured=measured)
    outcome = judge(
        outcome, state.background, context.settings, passed_before=state.passed, had_signal=state.sample.has_signal
    )
    if observation.calibrated:
        state.passed, state.noisy = outcome.passed, not estimate.unexplained < _NOISY
    if observation.usable and estimate.source != "previous" and (series.estimate is None or not outcome.is_bad):
        series.estimate = replace(estimate, warnings=())
    return outcome


def _timing(observation: Observation, estimate: Estimate) -> Timing | None:
    """Return how a field shows in a frame, if its phase can be read as one."""
    frame = observation.frame
    if not (observation.usable and frame.echo_spacing and frame.echo_time):
        return None
    if (
        observation.is_diffusion_weighted
        or shot_phase.is_rough(estimate.shots)
        or not observation.operators.fovs_per_drift
    ):
        return None
    return Timing(frame.echo_time / frame.echo_spacing, observation.operators.fovs_per_drift)


def _follow_field(
    state: GroupState, series: Series, observation: Observation, picture: Picture, shots: Real, timing: Timing
) -> Field | None:
    if series.field is None:
        shifts = state.calibration.fit.phases.terms.shifts
        series.field = FieldTracker(picture.images, shifts, timing, observation.drift, shots)
        return None
    return series.field.update(picture.images, observation.drift, shots, navigated=state.frequency.measured)
