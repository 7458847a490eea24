"""A corrected frame with its self-check, and the words for what is wrong with it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epitracr.data.arrays import Complex, Real, positions
from epitracr.data.frame import Notice
from epitracr.data.result import SelfCheck
from epitracr.encoding.resample import moved_back, with_rows
from epitracr.settings import Settings
from epitracr.tracr.field import Field
from epitracr.tracr.observation import Observation
from epitracr.tracr.picture import Picture
from epitracr.tracr.self_check import ARTEFACT_LIMIT, BAD, UNEXPLAINED_LIMIT, Background, grade
from epitracr.tracr.shot_phase import is_rough
from epitracr.tracr.tracking import Estimate

_LARGEST_WARP = 0.5
"""Pixels. A polynomial that holds in the head can grow without bound beside it."""
_ROUGH_WEIGHT = 3.0
"""Diffusion's phases can take up two thirds of what motion against the maps leaves unexplained."""
_ONE_COIL_WEIGHT = 2.0
"""One coil leaves nothing unexplained, and the ghosts of several shots lie mostly within the head."""
_DOUBTED_WEIGHT = 1.2
"""A fault of the calibration lasts for the run, while noise moves the figures by a tenth from frame to frame."""
_STEPPED_DOWN = {
    "shared": "errors for each shot, so all shots get one delay and phase",
    "navigator": "a fit, so the navigators are used",
    "edges": "a fit, so the errors that give the sharpest first image are held",
    "neighbour": "a fit, so the nearest slice's errors are used",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that is known of a frame once it is corrected."""

    observation: Observation
    estimate: Estimate
    picture: Picture
    field: Field
    shot_drift: Real | None
    """[shot, band]: each shot's mean field in radians per echo, if it was measured."""
    images: Complex
    """[band, y, x], each in its place and on the frame's rows."""
    checks: tuple[SelfCheck, ...] = ()
    ghosts: tuple[float, ...] = ()
    warnings: tuple[tuple[str, ...], ...] = ()
    """One of each for every band."""

    @classmethod
    def of(
        cls,
        observation: Observation,
        estimate: Estimate,
        picture: Picture,
        field: Field,
        shots: Real | None,
        *,
        measured: bool,
    ) -> Self:
        """`shots` [shot, band] are the shots' fields against their mean."""
        shots = np.zeros((observation.operators.all_sets.shot[-1] + 1, 1)) if shots is None else shots
        images = in_place(picture.images, observation, field)
        return cls(observation, estimate, picture, field, field.drift + shots if measured else None, images)

    @property
    def passed(self) -> bool:
        return all(grade(check.unexplained, check.artefact) == "good" for check in self.checks)

    @property
    def is_bad(self) -> bool:
        return any(check.grade == "bad" for check in self.checks)


def in_place(images: Complex, observation: Observation, field: Field | None) -> Complex:
    """Undo the CAIPI shifts of [band, y, x, ...], and the `field` that was not taken off the lines."""
    shifts, warp = np.array(observation.calibration.fit.phases.terms.shifts), None
    if field is not None:
        rows, fovs = images.shape[1], observation.operators.fovs_per_drift
        shifts = shifts + fovs * (field.drift - observation.drift)
        if field.varying is not None:
            warp = np.float32(fovs) * field.varying.on(rows, positions(images.shape[2]))
            warp = warp.clip(-_LARGEST_WARP / rows, _LARGEST_WARP / rows)
    return with_rows(moved_back(images, shifts, warp), observation.frame.kspace.rows)


def judge(
    outcome: Outcome, background: Background, settings: Settings, *, passed_before: bool, had_signal: bool
) -> Outcome:
    """Add the self-check, the ghost levels and the warnings."""
    observation, picture, images = outcome.observation, outcome.picture, outcome.images
    inspection, bands = observation.inspection, len(images)
    power = np.square(images.real) + np.square(images.imag)
    unexplained, artefacts = np.nan, np.full(bands, np.nan)
    if inspection.has_signal and settings.correction.method != "page":
        sets = picture.unfolder.sense.sets
        unexplained = observation.operators.residual.unexplained(sets, picture.pixels, picture.hybrid, picture.errors)
        artefacts = background.artefact(images, power)
    doubts = _doubts(outcome, had_signal=had_signal)
    checks, warnings, weights = [], [], _weights(outcome, passed_before=passed_before)
    for artefact in artefacts.tolist():
        graded = "bad" if inspection.spike else grade(weights[0] * unexplained, weights[1] * artefact)
        own = doubts
        if graded != "good" and not inspection.damage:
            own = (_cause(outcome, unexplained, artefact, settings, passed_before=passed_before), *doubts)
        graded = "check" if own and graded == "good" and inspection.has_signal else graded
        checks.append(SelfCheck(graded, unexplained, artefact, inspection.has_signal, inspection.spike))
        warnings.append(own)
    return replace(
        outcome, checks=tuple(checks), ghosts=tuple(background.ghost(power).tolist()), warnings=tuple(warnings)
    )


def _weights(outcome: Outcome, *, passed_before: bool) -> tuple[float, float]:
    """Return how much the two figures count. Where a fault can hide, what still shows of it counts more."""
    observation = outcome.observation
    unasked = is_rough(outcome.estimate.shots) and not observation.is_diffusion_weighted
    blind = len(observation.calibration.mixing) == 1 and observation.operators.all_sets.shot[-1] > 0
    both = 1 if passed_before or observation.calibrated else _DOUBTED_WEIGHT
    return both * (_ROUGH_WEIGHT if unasked else 1), both * (_ONE_COIL_WEIGHT if blind else 1)


def _doubts(outcome: Outcome, *, had_signal: bool) -> tuple[str, ...]:
    """Return what the figures cannot show. Only the gravest kind is named, since one fault brings others with it."""
    observation, estimate = outcome.observation, outcome.estimate
    calibration, operators = observation.calibration, observation.operators
    if observation.inspection.damage or estimate.warnings:
        return observation.inspection.damage or estimate.warnings
    if not observation.inspection.has_signal:
        return ("The frame holds too little signal for a fit, so the previous estimate is used.",) * had_signal
    shots, coils = operators.all_sets.shot[-1] + 1, len(calibration.mixing)
    needed = shots * operators.sense.aliases
    if observation.is_diffusion_weighted and shots > 1 and (coils < needed or operators.many_shots):
        return (
            f"Diffusion gives each of the {shots} shots a phase of its own, and {coils} coil(s) cannot separate them. "
            "Expect ghosts. Scan with fewer shots or more coils.",
        )
    if estimate.source == "none" and calibration.fit.support == "none":
        return ("The data support no fit, and no navigators do better, so nothing is corrected. Check for a ghost.",)
    if not calibration.fit.placed:
        return (
            "The data leave it open whether the image is moved by a part of the FOV along phase encode. "
            "Check its place, or give a reference scan.",
        )
    if calibration.navigators_disagree:
        return (
            "The navigators disagree with the image data. Check the image, and compare correction.method=tracr "
            "with navigator.",
        )
    return ()


def _cause(outcome: Outcome, unexplained: float, artefact: float, settings: Settings, *, passed_before: bool) -> str:
    """Say what the self-check saw, and what is most likely behind it."""
    source, method = outcome.observation.calibration.source, settings.correction.method
    if unexplained / UNEXPLAINED_LIMIT > artefact / ARTEFACT_LIMIT:
        seen = f"The image leaves {unexplained:.0f}% of the signal unexplained, so it may be aliased."
    else:
        seen = f"Ghosts or aliasing of {artefact:.0f}% lie beside the object."
    if method != "tracr":
        advice = f"Compare correction.method={method} with tracr."
    elif passed_before:
        advice = f"The frame no longer fits the slice's {source or 'coil maps'}. Check it for motion or spikes."
    elif source:
        advice = (
            f"The data fit the {source} badly. Check that coils, slices and head position are the same, and for fat."
        )
    elif outcome.observation.operators.all_sets.shot[-1]:
        advice = "Check for motion between the shots, and for fat. A reference scan helps to separate the shots."
    else:
        advice = "Check for fat, spikes and a wrong readout timing."
    return f"{seen} {advice}"


def notices_of(outcome: Outcome, settings: Settings) -> list[Notice]:
    """Return what is said once, when a group is calibrated."""
    observation, notices = outcome.observation, []
    if not observation.calibrated:
        return []
    name, calibration = f"Slice {observation.frame.key.slice}", observation.calibration
    if calibration.rejected:
        notices.append(
            Notice(
                "warning" if calibration.rejected[1] > BAD * UNEXPLAINED_LIMIT else "info",
                f"{name}: the data fit the {calibration.rejected[0]} badly, so maps from the scan itself are used. "
                "Check that coils, slices and head position are the same.",
            )
        )
    if settings.correction.off_resonance == "remove" and observation.frame.kspace.navigators is None:
        notices.append(
            Notice("warning", f"{name} has no navigators to measure its off-resonance, which therefore stays.")
        )
    if settings.correction.method == "tracr" and (what := _STEPPED_DOWN.get(outcome.estimate.source)):
        notices.append(Notice("info", f"{name}: the data do not support {what}."))
    return notices
