"""What a slice group learns from one frame and keeps for the run: its virtual coils, maps and slow terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epitracr.coils.compression import compression, principal_coils
from epitracr.coils.sensitivities import OBJECT_LEVEL, estimate_maps, support_penalty, unit_norm, with_phase_of
from epitracr.coils.unfolding import SENSE_PENALTY
from epitracr.data.arrays import Complex, Index, Mask, Real, root_sum_of_squares, sum_of_squares
from epitracr.data.frame import Frame
from epitracr.data.kspace import KSpace
from epitracr.data.slice_group import Band
from epitracr.encoding.phase import SLOPE_TO_ERRORS, difference, mismatch
from epitracr.encoding.readout import mix_coils
from epitracr.encoding.sense import Sense
from epitracr.errors import InputError
from epitracr.settings import Settings
from epitracr.tracr import autocalibration
from epitracr.tracr.autocalibration import FirstFit, Model, Start
from epitracr.tracr.damage import Inspection, Inspector, require_signal
from epitracr.tracr.first_frame import FirstFrame, Phases, segments_of
from epitracr.tracr.navigators import measured_errors
from epitracr.tracr.reference import Sensitivities, from_maps, from_reference, has_signal, reference_lines
from epitracr.tracr.self_check import UNEXPLAINED_LIMIT, Residual
from epitracr.tracr.slow_terms import ALONG_X, POWERS, SlowTerms

_MODELS = {
    "auto": Model(tuple(POWERS), lag=True),
    "linear": Model(),
    "nonlinear": Model(ALONG_X, lag=True, keep_all=True),
    "full": Model(tuple(POWERS), lag=True, keep_all=True),
}
_CENTRAL_LINES = 16
"""They hold nearly all of the signal, and so show which virtual coils are strong."""
_DISAGREEMENT = 0.5
"""Radians over the object. The real scans' navigators miss the fit by up to a third of this."""


@dataclass(frozen=True)
class Plan:
    """How to calibrate."""

    model: Model
    navigators: bool
    search: bool
    snr_loss: float
    """The share of the SNR that coil compression may cost."""
    leakage: bool
    """Whether a multiband group keeps its coil images, which serve only its leakage maps."""

    @classmethod
    def of(cls, settings: Settings, *, all_coils: bool = False, leakage: bool = False) -> "Plan":
        """Translate the settings. Every method needs a calibration, for its coil maps."""
        correction, model = settings.correction, Model()
        if correction.method == "tracr":
            shots = correction.shot_field and correction.model != "linear"
            model = replace(_MODELS[correction.model], shot_phase=shots, own_errors=True)
        return cls(
            model=model,
            navigators=correction.init != "zero",
            search=correction.init != "navigator",
            snr_loss=0.0 if all_coils or settings.output.combine == "rss" else settings.coils.max_snr_loss / 100,
            leakage=leakage,
        )


@dataclass(frozen=True, eq=False)
class Sources:
    """What a calibration may draw on besides the frame and its references. The functions may wait for other groups."""

    maps: Complex | None = None
    """[slice, coil, y, x]; they go before any reference."""
    neighbour: Callable[[], Real | None] = lambda: None
    """The errors of a nearby group."""
    single_band: Callable[[Band], Phases | None] = lambda _: None
    """The phases that were found in a slice's single-band frame."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Coils, maps and slow terms of one slice group."""

    mixing: Complex
    """[virtual coil, coil]: whitens, compresses and divides by `scale`."""
    basis: Complex
    """[virtual coil, whitened coil], orthonormal."""
    scale: float
    maps: Complex
    """[band, y, x, virtual coil]"""
    coil_images: Complex | None
    """[band, y, x, virtual coil] of the reference, if that shows the object."""
    fit: FirstFit
    sets: Index
    """Those of its errors."""
    source: str
    """Of the maps: `reference`, `coil maps`, or empty if they come from the scan itself."""
    rejected: tuple[str, float] | None = None
    """A source that fitted so badly that the scan's own maps took its place, and what it left unexplained."""
    navigators_disagree: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """A frame in all of its virtual coils, strongest first."""

    frame: Frame
    mixing: Complex
    basis: Complex
    scale: float
    mixed: Complex
    inspection: Inspection

    @classmethod
    def of(cls, frame: Frame) -> "Sample":
        echoes = frame.kspace.echoes
        whitening = (
            np.eye(echoes.blocks[0].shape[1], dtype=np.complex64) if frame.whitening is None else frame.whitening
        )
        central = np.abs(echoes.ky) <= np.sort(np.abs(echoes.ky))[:_CENTRAL_LINES][-1]
        chosen = np.split(central, np.cumsum([len(block) for block in echoes.blocks])[:-1])
        samples = np.concatenate([block[lines] for block, lines in zip(echoes.blocks, chosen, strict=True)])
        require_signal(float(np.abs(samples).max()))
        basis, scale = principal_coils(samples.swapaxes(1, 2), whitening)
        require_signal(scale)
        mixing = (basis @ whitening / scale).astype(np.complex64)
        mixed = mix_coils(echoes, mixing)
        return cls(frame, mixing, basis, scale, mixed, Inspector(frame.kspace).inspect(sum_of_squares(mixed)))


def bands_of(frame: Frame) -> tuple[Band, ...]:
    """Return a frame's slices: one, unless it is multiband."""
    return frame.group.bands if frame.group else (Band(frame.key.slice, frame.heads[:1], 0.0, None, frame.reference),)


def unshifted(values: Real, calibration: Calibration, rows: int) -> list[Real]:
    """Take the CAIPI shifts off maps [band, y, x], to the nearest of `rows` rows."""
    size, shifts = values.shape[1], calibration.fit.phases.terms.shifts
    return [
        band[(np.arange(rows) * size // rows + round(by * size)) % size]
        for band, by in zip(values, shifts, strict=True)
    ]


def _inside(magnitude: Real) -> Mask:
    return np.asarray(support_penalty(magnitude, 2 * OBJECT_LEVEL) < 1)


def _is_unaccelerated(kspace: KSpace) -> bool:
    return int(np.ptp(kspace.echoes.ky)) < len(kspace.echoes.ky)


def _sensitivities(
    band: Band, known: Phases | None, sample: Sample, shape: tuple[int, int], plan: Plan, maps: Complex | None
) -> Sensitivities | None:
    """A single-band frame goes before a reference, as it has the scan's own distortion."""
    if maps is not None:
        if band.slice >= len(maps):
            raise InputError(
                f"The coil maps cover {len(maps)} slice(s), and the scan has a slice {band.slice}. Pass maps for each."
            )
        return from_maps(maps[band.slice], sample.mixing, shape, band.shift)
    reference = band.single_band
    if reference is None or not _is_unaccelerated(reference):
        reference, known = band.reference, None
    if reference is None:
        return None
    lines, placed = reference_lines(
        reference, sample.mixing, plan.model, sample.frame.kspace if plan.navigators else None, known
    )
    found = from_reference(reference, lines, shape, band.shift, like_scan=reference is band.single_band)
    return replace(found, placed=placed, has_signal=has_signal(reference, sample.mixing))


def _joined(phases: list[Phases], frame: FirstFrame, shifts: tuple[float, ...]) -> Phases:
    """Return a group's phases from those of its single-band frames."""
    reverse = frame.segments.reverse
    errors = np.array([one.errors[reverse.argmax()] for one in phases])
    own = difference(errors, errors[len(errors) // 2])
    terms = SlowTerms(shifts, own / SLOPE_TO_ERRORS, np.vstack([one.terms.curved for one in phases]))
    lag = float(np.median([one.lag for one in phases]))
    return Phases(np.outer(reverse, errors[len(errors) // 2]), terms, None, lag)


def _from_frame(sample: Sample, frame: FirstFrame, plan: Plan, start: Start) -> Calibration:
    if sample.inspection.has_signal:
        fit = autocalibration.fit_without_maps(frame, plan.model, start)
        coil_images = frame.coil_images(fit.phases)
    else:
        coil_images = frame.coil_images(phases := autocalibration.without_fit(frame, start, (0.0,)))
        fit = FirstFit(phases, root_sum_of_squares(coil_images)[None])
    maps = estimate_maps(coil_images)
    maps = with_phase_of(maps, np.einsum("yxc,yxc->yx", maps.conj(), coil_images))[None]
    kept = compression(maps, _inside(fit.magnitude), 1, plan.snr_loss)
    return Calibration(
        kept @ sample.mixing,
        kept @ sample.basis,
        sample.scale,
        unit_norm(maps @ kept.T),
        None,
        fit,
        frame.segments.sets,
        "",
    )


def _from_outside(
    sample: Sample, frame: FirstFrame, plan: Plan, start: Start, given: list[Sensitivities], known: Phases
) -> tuple[Calibration, float]:
    """Return the calibration, and the percentage of the signal that it leaves unexplained."""
    segments, single = frame.segments, len(given) == 1
    maps, coil_images = np.stack([one.maps for one in given]), np.stack([one.coil_images for one in given])
    coil_images /= np.abs(coil_images).max()
    outline = root_sum_of_squares(coil_images)
    kept = compression(maps, _inside(outline), segments.acceleration, plan.snr_loss)
    maps, frame = unit_norm(maps @ kept.T), replace(frame, mixed=frame.mixed @ kept.T)
    if sample.inspection.has_signal:
        fit = autocalibration.fit_with_maps(frame, plan.model, start, maps, outline, known)
    else:
        fit = FirstFit(known, outline)
    fit, unexplained = replace(fit, placed=fit.placed and all(one.placed for one in given if one.has_signal)), 0.0
    if single:
        sense = Sense(fit.phases.echo_sets(segments, frame.width), maps, SENSE_PENALTY)
        sense, image = autocalibration.least_squares(frame, sense, fit.phases)
        residual = Residual(sense, outline, frame.kspace.readout)
        unexplained = residual.unexplained(sense.sets, image, frame.hybrid(fit.phases.lag), fit.phases.errors)
        maps = with_phase_of(maps[0], segments.unstack(image)[0])[None]
    elif given[0].has_object:  # The head may have moved since the reference, so both pictures outline it.
        fit = replace(fit, magnitude=np.maximum(outline / outline.max(), fit.magnitude / fit.magnitude.max()))
    source = "reference" if given[0].has_object else "coil maps"
    seen = coil_images @ kept.T if given[0].has_object and (single or plan.leakage) else None
    return Calibration(
        kept @ sample.mixing, kept @ sample.basis, sample.scale, maps, seen, fit, segments.sets, source
    ), unexplained


def calibrate(sample: Sample, line_phase: Real | None, plan: Plan, sources: Sources) -> Calibration:
    """Calibrate a slice group on a frame whose lines carry the known `line_phase`."""
    kspace, bands = sample.frame.kspace, bands_of(sample.frame)
    frame = FirstFrame(kspace, segments := segments_of(kspace), sample.mixed, line_phase)
    shifts, shape = tuple(band.shift for band in bands), (segments.rows, frame.width)
    _check_coils(len(sample.mixing), segments.acceleration, len(bands))
    navigators = measured_errors(kspace, sample.mixing, segments.sets) if plan.navigators else None
    start = Start(navigators, sources.neighbour, plan.search)
    found = [sources.single_band(band) for band in bands]
    candidates = [
        _sensitivities(band, phases, sample, shape, plan, sources.maps)
        for band, phases in zip(bands, found, strict=True)
    ]
    given = [one for one in candidates if one is not None]
    if len(given) < len(bands):
        if segments.acceleration > 1:
            raise InputError(
                f"The scan is accelerated (R = {segments.acceleration}) and has no reference lines. "
                "Send them with the scan, or give `recon` a reference scan with --reference or coil maps with --maps."
            )
        calibration = _from_frame(sample, frame, plan, start)
    else:
        known = Phases(np.zeros((len(segments.sets), 2)), SlowTerms.none(shifts))
        alike = [one for one in found if one is not None and len(one.errors) == len(segments.sets)]
        if len(alike) == len(bands) and plan.model.own_errors:  # A slice alone shows its curved terms best.
            known, plan = _joined(alike, frame, shifts), replace(plan, model=replace(plan.model, terms=(), lag=False))
        elif not sample.inspection.has_signal:
            known = autocalibration.without_fit(frame, start, shifts)
        calibration, unexplained = _from_outside(sample, frame, plan, start, given, known)
        unfit = unexplained > UNEXPLAINED_LIMIT or not given[0].has_signal
        if unfit and segments.acceleration == len(bands) == 1 and sample.inspection.is_sound:
            calibration = replace(_from_frame(sample, frame, plan, start), rejected=(calibration.source, unexplained))
    if navigators is None or not sample.inspection.has_signal:
        return calibration
    fit, shots = calibration.fit, (segments.shot == shot for shot in range(segments.shot[-1] + 1))
    # Motion could explain a difference between the shots, and noise one in a single shot.
    within = (np.array([errors[own] - errors[own][:1] for errors in (fit.phases.errors, navigators)]) for own in shots)
    miss = min(mismatch(ours, theirs, fit.magnitude) for ours, theirs in within)
    return replace(calibration, navigators_disagree=miss > _DISAGREEMENT and len(bands) == 1)


def _check_coils(coils: int, acceleration: int, bands: int) -> None:
    if coils < acceleration * bands:
        causes = [f"is accelerated {acceleration} times"] * (acceleration > 1) + [f"has {bands} slices at once"] * (
            bands > 1
        )
        raise InputError(
            f"The scan {' and '.join(causes)} but has only {coils} working coil(s), "
            "so it cannot be unfolded. Scan with more coils or less acceleration."
        )
