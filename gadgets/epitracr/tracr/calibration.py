"""What a slice learns from its first frame and keeps for the run."""

from dataclasses import dataclass, replace

import numpy as np

from epitracr.coils.compression import compression, principal_coils
from epitracr.coils.sensitivities import estimate_maps, support_penalty, unit_norm, with_phase_of
from epitracr.data.arrays import Complex, Mask, Real, root_sum_of_squares
from epitracr.data.kspace import KSpace
from epitracr.encoding.readout import mix_coils
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import Sense
from epitracr.errors import InputError
from epitracr.tracr.autocalibration import (
    LEAST_PENALTY,
    SUPPORT_LEVEL,
    FirstFrame,
    Model,
    Settled,
    Start,
    disagree,
    settle,
)
from epitracr.tracr.damage import require_signal
from epitracr.tracr.navigators import measured_errors
from epitracr.tracr.one_pass import corrections
from epitracr.tracr.reference import CALIBRATION_COILS, Sensitivities, from_maps, from_reference, reference_lines

_CENTRAL_LINES = 16
_BAD_FIT = 0.04
"""The share of the signal, noise aside, that a reference may leave unexplained."""


@dataclass(frozen=True)
class Plan:
    """How to calibrate."""

    model: Model
    navigators: bool
    search: bool
    snr_loss: float
    """The share of the SNR that coil compression may cost."""


@dataclass(frozen=True, eq=False)
class Sources:
    """What a calibration may draw on besides the frame."""

    whitening: Complex | None = None
    reference: KSpace | None = None
    maps: Complex | None = None
    """[coil, y, x]; they go before the reference."""
    neighbour: Real | None = None
    """The errors of a nearby slice."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Coils, maps and slow terms of one slice."""

    mixing: Complex
    """[virtual coil, coil]: whitens, compresses and divides by `scale`."""
    basis: Complex
    """[virtual coil, whitened coil], orthonormal."""
    scale: float
    maps: Complex
    """[y, x, virtual coil]"""
    coil_images: Complex | None
    """[y, x, virtual coil] of the reference, if that shows the object."""
    fit: Settled
    warnings: tuple[str, ...]


def _inside(magnitude: Real) -> Mask:
    return np.asarray(support_penalty(magnitude, 2 * SUPPORT_LEVEL) < 1)


def _virtual_coils(kspace: KSpace, whitening: Complex) -> tuple[Complex, float]:
    """Return the whitened coils in order of strength, and the size of the signal."""
    central = np.abs(kspace.echoes.ky) <= np.sort(np.abs(kspace.echoes.ky))[:_CENTRAL_LINES][-1]
    blocks = kspace.echoes.blocks
    chosen = np.split(central, np.cumsum([len(block) for block in blocks])[:-1])
    samples = np.concatenate([block[lines] for block, lines in zip(blocks, chosen, strict=True)]).swapaxes(1, 2)
    require_signal(float(np.abs(samples).max()))
    return principal_coils(samples @ whitening.T.astype(np.complex128))


def _unexplained_signal(frame: FirstFrame, maps: Complex, fit: Settled) -> tuple[float, Complex]:
    """Return the share of the signal that `maps` cannot explain, noise aside, and the SENSE image."""
    segments = frame.segments
    sense = Sense(segments, maps, 10 * LEAST_PENALTY, fit.bend.phase(*maps.shape[:2]))
    projections = sense.project(frame.folded)
    evidence = sense.evidence(frame.folded, projections)
    outer = segments.lines(frame.folded)[np.abs(segments.ky) >= 0.7 * np.abs(segments.ky).max()]
    noise = float(np.median(np.square(np.abs(outer)), axis=(0, 1)).mean() / np.log(2))
    image = segments.scatter(sense.image(projections, corrections(fit.errors, sense.width)))
    return (evidence.cost(fit.errors) - noise * evidence.freedom) / evidence.energy, image


@dataclass(frozen=True, eq=False)
class _Coils:
    kept: Complex
    """[kept coil, virtual coil]"""
    maps: Complex
    coil_images: Complex | None
    fit: Settled
    unexplained: float = 0.0


def _from_frame(frame: FirstFrame, plan: Plan, start: Start) -> _Coils:
    fit = settle(replace(frame, mixed=np.ascontiguousarray(frame.mixed[..., :CALIBRATION_COILS])), plan.model, start)
    coil_images = replace(frame, lag=fit.lag).coil_images(fit.errors, fit.bend)
    maps = estimate_maps(coil_images)
    maps = with_phase_of(maps, np.einsum("yxc,yxc->yx", maps.conj(), coil_images))
    kept = compression(maps, _inside(fit.magnitude), 1, plan.snr_loss)
    return _Coils(kept, unit_norm(maps @ kept.T), None, fit)


def _from_outside(frame: FirstFrame, plan: Plan, start: Start, given: Sensitivities) -> _Coils:
    outline = root_sum_of_squares(given.coil_images)
    kept = compression(given.maps, _inside(outline), frame.segments.acceleration, plan.snr_loss)
    maps, frame = unit_norm(given.maps @ kept.T), replace(frame, mixed=frame.mixed @ kept.T)
    fit = settle(frame, plan.model, start, (maps, outline))
    unexplained, image = _unexplained_signal(replace(frame, lag=fit.lag), maps, fit)
    coil_images = given.coil_images @ kept.T if given.has_object else None
    return _Coils(kept, with_phase_of(maps, image), coil_images, fit, unexplained)


def _given(frame: FirstFrame, mixing: Complex, plan: Plan, sources: Sources) -> Sensitivities | None:
    segments = frame.segments
    shape = segments.rows, frame.kspace.readout.width
    if len(mixing) < segments.acceleration:
        raise InputError(
            f"The scan is accelerated {segments.acceleration} times but has only {len(mixing)} working coil(s), "
            "so it cannot be unfolded. Scan with more coils or less acceleration."
        )
    if sources.maps is not None:
        return from_maps(sources.maps, mixing, *shape)
    if sources.reference is not None:
        lines = reference_lines(sources.reference, mixing, plan.model, navigators=plan.navigators)
        return from_reference(sources.reference, lines, *shape)
    if segments.acceleration > 1:
        raise InputError(
            f"The scan is accelerated (R = {segments.acceleration}) and has no reference lines. "
            "Send them with the scan, or give `recon` a reference scan with --reference or coil maps with --maps."
        )
    return None


def calibrate(kspace: KSpace, segments: Segments, plan: Plan, sources: Sources) -> Calibration:
    """Calibrate a slice on its first frame."""
    whitening = (
        np.eye(kspace.echoes.blocks[0].shape[1], dtype=np.complex64) if sources.whitening is None else sources.whitening
    )
    basis, scale = _virtual_coils(kspace, whitening)
    require_signal(scale)
    mixing = (basis @ whitening / scale).astype(np.complex64)
    frame = FirstFrame(kspace, segments, mix_coils(kspace.echoes, mixing))
    require_signal(float(np.abs(frame.mixed[..., 0]).max()))
    navigators = measured_errors(kspace, mixing, segments.sets) if plan.navigators else None
    start = Start(navigators, sources.neighbour, plan.search)
    given = _given(frame, mixing, plan, sources)
    coils = _from_frame(frame, plan, start) if given is None else _from_outside(frame, plan, start, given)
    warnings = []
    if coils.unexplained > _BAD_FIT:
        what = "reference fits" if sources.maps is None else "coil maps fit"
        outcome = "the image may be aliased"
        if segments.acceleration == 1:
            coils, outcome = _from_frame(frame, plan, start), "maps from the scan itself are used"
        warnings.append(
            f"The {what} the data badly, so {outcome}. Check that coils, slices and head position are the same."
        )
    if navigators is not None and disagree(coils.fit.errors, navigators, segments, coils.fit.magnitude):
        warnings.append(
            "The navigators disagree with the image data. Check the image, and compare correction.method=tracr "
            "with navigator."
        )
    return Calibration(
        coils.kept @ mixing, coils.kept @ basis, scale, coils.maps, coils.coil_images, coils.fit, tuple(warnings)
    )
