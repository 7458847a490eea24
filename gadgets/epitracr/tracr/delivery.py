"""What a corrected frame hands on: an image for each of its slices, or its lines."""

from dataclasses import replace

import numpy as np

from epitracr.coils.separation import g_factor, leakage
from epitracr.data.arrays import Complex, Real, phasor, root_sum_of_squares
from epitracr.data.frame import Frame
from epitracr.data.result import Corrected, CorrectedLines, Estimates, Separation
from epitracr.encoding.phase import DELAY, PHASE, wrap
from epitracr.encoding.readout import to_kspace
from epitracr.encoding.sense import Projection
from epitracr.settings import Settings
from epitracr.tracr.calibration import Plan, unshifted
from epitracr.tracr.observation import echoes_from_centre, line_phase
from epitracr.tracr.outcome import Outcome, in_place
from epitracr.tracr.picture import Picture
from epitracr.tracr.reference import reference_lines
from epitracr.tracr.slice_group import GroupState


def as_images(state: GroupState, outcome: Outcome, settings: Settings, *, uncorrected: bool) -> list[Corrected]:
    """Return each slice's image, by `output.combine`."""
    observation, picture, images = outcome.observation, outcome.picture, outcome.images
    scale, ghosts = np.float32(state.calibration.scale), outcome.ghosts
    rss = settings.output.combine == "rss"

    def magnitudes(picture: Picture) -> Real:
        field = outcome.field if picture is outcome.picture else None
        if len(images) > 1:
            return np.abs(in_place(picture.images, observation, field))
        return root_sum_of_squares(in_place(picture.coil_images(), observation, field))

    if rss or settings.correction.method == "page":
        page = settings.correction.method == "page"
        magnitude = picture.unfolder.page(picture.data, observation.frame.kspace.rows) if page else magnitudes(picture)
        images, ghosts = magnitude.astype(np.complex64), tuple(state.background.ghost(np.square(magnitude)).tolist())
    before = None
    if uncorrected:
        plain = _uncorrected(outcome)
        before = scale * (magnitudes(plain).astype(np.complex64) if rss else in_place(plain.images, observation, None))
    separations = _separations(outcome) if uncorrected and observation.calibrated and len(images) > 1 else None
    return [
        Corrected(
            frame,
            scale * images[band],
            _estimates(outcome, band),
            ghosts[band],
            outcome.warnings[band],
            None if before is None else before[band],
            outcome.checks[band],
            separations[band] if separations else None,
        )
        for band, frame in enumerate(_frames_of_bands(observation.frame))
    ]


def _frames_of_bands(frame: Frame) -> list[Frame]:
    if frame.group is None:
        return [frame]
    frames = []
    for band in frame.group.bands:
        heads = np.frombuffer(bytearray(frame.heads.tobytes()), frame.heads.dtype)  # Ten times as fast as `copy`.
        heads["position"], heads["idx"]["slice"] = band.head["position"], band.slice
        frames.append(replace(frame, key=frame.key._replace(slice=band.slice), heads=heads))
    return frames


def _uncorrected(outcome: Outcome) -> Picture:
    observation, operators = outcome.observation, outcome.observation.operators
    hybrid = operators.nominal(observation.readouts.mixed, observation.frame.kspace.echoes)
    if (phase := line_phase(observation.frame, 0.0)) is not None:
        hybrid *= phasor(-phase)[:, None, None]
    unfolder, zeros = operators.plain_unfolder, np.zeros_like(outcome.picture.errors)
    data = Projection(unfolder.sense, operators.segments.fold(hybrid))
    pixels = unfolder.pixels(data, np.ones((operators.width, len(zeros)), np.complex64))
    return Picture(unfolder, data, hybrid, zeros, pixels)


def _separations(outcome: Outcome) -> list[Separation]:
    observation, sense = outcome.observation, outcome.observation.operators.sense
    calibration = observation.calibration
    seen = calibration.coil_images
    seen = calibration.maps * outcome.picture.images[..., None] if seen is None else seen
    rows = observation.frame.kspace.rows
    maps = (unshifted(values, calibration, rows) for values in (g_factor(sense), leakage(sense, seen)))
    return [Separation(*pair) for pair in zip(*maps, strict=True)]


def _estimates(outcome: Outcome, band: int) -> Estimates:
    observation, estimate = outcome.observation, outcome.estimate
    segments, phases = observation.operators.all_sets, observation.calibration.fit.phases
    values, deviations = np.zeros((2, segments.sets[-1] // 2 * 2 + 2, 2))
    values[segments.sets] = phases.terms.errors_of(band, estimate.errors, segments.reverse)
    deviations[segments.sets] = np.nan if estimate.deviation is None else estimate.deviation
    spacing, hertz = observation.frame.echo_spacing, []
    if spacing and outcome.shot_drift is not None:
        hertz = (outcome.shot_drift[:, band] / (-2 * np.pi * spacing)).tolist()  # A higher field turns it back.
    return Estimates(
        delay=values[:, DELAY],
        phase=wrap(values[:, PHASE]),
        delay_error=deviations[:, DELAY],
        phase_error=deviations[:, PHASE],
        source=estimate.source,
        steps=estimate.steps,
        unexplained=estimate.unexplained,
        drift=float(outcome.field.drift[band]),
        terms=("lag",) * bool(phases.lag) + phases.terms.names(band) + ("shots",) * (estimate.shots is not None),
        field_hz=tuple(hertz),
    )


def as_lines(state: GroupState, outcome: Outcome, plan: Plan) -> list[CorrectedLines]:
    """Return a single slice's corrected lines, and those of its reference if that is new."""
    observation, calibration = outcome.observation, state.calibration
    frame, segments = observation.frame, observation.operators.segments
    to_coils: Complex = (calibration.scale * calibration.basis.conj()).astype(np.complex64)
    lines = segments.forward(outcome.picture.coil_images()[0], np.ones_like(outcome.picture.factors))
    lines *= phasor((observation.drift - outcome.field.drift[0]) * echoes_from_centre(frame))[:, None, None]
    reference = None
    if frame.reference is not None and frame.reference is not state.reference_sent:
        state.reference_sent = frame.reference
        own, _ = reference_lines(
            frame.reference, calibration.mixing, plan.model, frame.kspace if plan.navigators else None
        )
        reference = to_kspace(own @ to_coils)
    return [CorrectedLines(frame, to_kspace(lines @ to_coils), reference, outcome.warnings[0])]
