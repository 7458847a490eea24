"""From a frame and its errors to the images of its slices."""

from dataclasses import dataclass, replace

import numpy as np

from epitracr.coils.unfolding import SENSE_PENALTY, Unfolder
from epitracr.data.arrays import Complex, Real, positions
from epitracr.encoding.phase import SLOPE_TO_ERRORS, Basis, Polynomial, corrections, wrap
from epitracr.encoding.resample import slope_along_y
from epitracr.encoding.sense import Projection
from epitracr.lazy import cached
from epitracr.tracr import shot_phase
from epitracr.tracr.field import Timing
from epitracr.tracr.observation import Observation
from epitracr.tracr.tracking import Estimate
from epitracr.tracr.train import train_corrections

_LEAST_DISPLACEMENT = 0.004
"""Pixels between the shots. Less makes a ghost below the noise of the cleanest scans."""


@dataclass(frozen=True, eq=False)
class Picture:
    """A group's images on the operator's grid, with their CAIPI shifts, and what made them."""

    unfolder: Unfolder
    data: Projection
    hybrid: Complex
    errors: Real
    """Those that `hybrid` and `data` still have."""
    pixels: Complex
    """[cell, x, pixel]"""

    @cached
    def images(self) -> Complex:
        """[band, y, x]"""
        return self.data.sense.segments.unstack(self.pixels)

    @property
    def factors(self) -> Complex:
        return corrections(self.errors, self.data.sense.x)

    def coil_images(self) -> Complex:
        """Return [1, y, x, coil] of a single slice."""
        return self.unfolder.coil_images(self.data.folded, self.factors, self.pixels)


def unfold(observation: Observation, estimate: Estimate, knots: int = 1) -> Picture:
    """Correct a frame and unfold it. With `knots`, errors that vary along the echo train are fitted first."""
    operators, hybrid, errors = observation.operators, observation.hybrid, estimate.errors
    unfolder, x = operators.unfolder, positions(operators.width)
    if operators.many_shots:
        hybrid = hybrid * corrections(errors, x).T[operators.all_sets.member, :, None]
        errors = np.zeros((len(operators.segments.sets), 2))
        data = Projection(operators.sense, operators.segments.fold(hybrid))
    else:
        data = observation.with_shot_phase(estimate.shots)
    if knots > 1:
        along = train_corrections(data.sense, hybrid, observation.frame.kspace.echoes.echo, errors, knots)
        hybrid = hybrid * along[..., None]
        data = Projection(data.sense, operators.segments.fold(hybrid))
    if data.sense.bands > 1:
        unfolder = Unfolder(data.sense)
    elif shot_phase.is_rough(estimate.shots):  # Such phases can undo much of what sets the shots apart.
        unfolder = Unfolder(data.sense.with_penalty(SENSE_PENALTY))
    else:
        unfolder = unfolder.with_sets(data.sense.sets)
    return Picture(unfolder, data, hybrid, errors, unfolder.pixels(data, corrections(errors, x)))


def shot_weights(observation: Observation, estimate: Estimate) -> Real:
    """Return [shot, band, term]: each shot's whole phase against the first, as a polynomial of a field's order."""
    segments, shifts = observation.operators.all_sets, observation.calibration.fit.phases.terms.shifts
    weights = np.zeros((segments.shot[-1] + 1, len(shifts), len(Basis.up_to(shot_phase.FIELD_ORDER).powers)))
    if len(weights) == 1:
        return weights
    firsts = np.unique(segments.shot, return_index=True)[1]
    weights[..., :2] = (
        estimate.errors[firsts] / SLOPE_TO_ERRORS * (segments.reverse[firsts] == segments.reverse[0])[:, None]
    )[:, None]
    weights[..., 0] = wrap(weights[..., 0])
    if estimate.shots is not None:
        weights[1:] += estimate.shots.weights[..., : weights.shape[-1]]
    return weights


def aligned(picture: Picture, weights: Real, shifts: tuple[float, ...], timing: Timing) -> Picture:
    """Undo, to first order, that each shot's field displaces it a little against the others."""
    segments, images = picture.data.sense.segments, picture.images
    weights = (weights - weights.mean(axis=0)) * (timing.fovs_per_drift / timing.echoes_to_te)
    if segments.rows * np.abs(weights).max() < _LEAST_DISPLACEMENT or len(weights) != segments.shot[-1] + 1:
        return picture
    displacement = Polynomial(Basis.up_to(shot_phase.FIELD_ORDER, shifts), weights).on(
        segments.rows, picture.data.sense.x
    )
    changes = -slope_along_y((displacement * images).reshape(-1, *images.shape[1:])).reshape(displacement.shape)
    data = picture.data.under(picture.unfolder.sense)
    error = shot_phase.displacement_error(data, picture.factors, data.image(picture.factors), changes)
    return picture if error is None else replace(picture, pixels=picture.pixels - error)
