"""Coil images from a reference scan or from given maps, on the grid of the scan that they serve."""

from dataclasses import dataclass

import numpy as np

from epitracr.coils.sensitivities import estimate_maps, interpolate, sharpened, shifted, unit_norm
from epitracr.data.arrays import Complex, phasor, positions, root_sum_of_squares, sum_of_squares
from epitracr.data.kspace import KSpace
from epitracr.encoding.readout import mix_coils, readout_operator
from epitracr.encoding.resample import crop_matrix
from epitracr.errors import InputError
from epitracr.tracr.autocalibration import Model, Start, fit_without_maps
from epitracr.tracr.damage import Inspector, UnusableFrameError
from epitracr.tracr.first_frame import FirstFrame, Phases, segments_of
from epitracr.tracr.navigators import measured_errors


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Maps [y, x, coil] of unit norm, and the coil images that they were made from."""

    maps: Complex
    coil_images: Complex
    has_object: bool = True
    """False if the coil images are bare maps, which say nothing about the object's brightness."""
    placed: bool = True
    """False if they come from EPI lines that leave their place along y open."""
    has_signal: bool = True
    """False if they come from noise. With few coils, such maps explain a frame all the same."""


def has_signal(reference: KSpace, mixing: Complex) -> bool:
    """Tell whether a reference holds more than noise."""
    try:
        return Inspector(reference).inspect(sum_of_squares(mix_coils(reference.echoes, mixing))).has_signal
    except UnusableFrameError:  # Lines of zeros between others, which maps can do without.
        return True


def reference_lines(
    reference: KSpace, mixing: Complex, model: Model, scan: KSpace | None, known: Phases | None = None
) -> tuple[Complex, bool]:
    """Return a reference's hybrid lines at its own width, freed of any ghost, and whether their place along y is sure.

    Its phases are fitted, unless they are `known`. Its navigators help, or else those of the `scan`; without one, none.
    """
    echoes, readout = reference.echoes, reference.readout
    if echoes.blocks[0].shape[1] != mixing.shape[1]:
        raise InputError(
            f"The reference has {echoes.blocks[0].shape[1]} coils and the scan has {mixing.shape[1]}. "
            "Use a reference that was measured with the same coils."
        )
    mixed = mix_coils(echoes, mixing)
    size = float(np.abs(mixed).max())
    if not 0 < size < np.inf:
        raise InputError("The reference holds no usable signal. Repeat the reference scan, or pass another one.")
    mixed /= np.float32(size)
    if echoes.reverse.all() or not echoes.reverse.any():
        return readout_operator(readout)(mixed, echoes) * np.float32(size), True
    segments = segments_of(reference, 2 * int(np.abs(echoes.ky + 0.5).max()) + 1)
    if segments.acceleration > 1:
        raise InputError("The reference skips lines, so it gives no coil maps. Pass a fully sampled one.")
    frame, placed = FirstFrame(reference, segments, mixed), True
    if known is None:
        navigated = scan and (reference if reference.navigators else scan)
        start = Start(measured_errors(navigated, mixing, segments.sets) if navigated else None)
        fit = fit_without_maps(frame, model, start)
        known, placed = fit.phases, fit.placed
    factors = np.full((readout.width, len(segments.sets)), size, np.complex64)
    return segments.forward(frame.coil_images(known), factors), placed


def from_reference(
    reference: KSpace, lines: Complex, shape: tuple[int, int], shift: float, *, like_scan: bool
) -> Sensitivities:
    """Make maps from the result of `reference_lines`, moved along y by a CAIPI `shift`.

    A reference that was read `like_scan` has its ringing and its distortion, which the maps then keep.
    """
    ky, (rows, width) = reference.echoes.ky * reference.ky_step, shape
    taper = 1.0 if like_scan else np.cos(np.pi / 2 * ky / (min(float(np.abs(ky).max()), rows / 2) + 1))
    along_y = phasor(2 * np.pi * np.outer(positions(rows) - shift, ky)) * np.float32(taper * (np.abs(ky) <= rows / 2))
    coil_images, own = np.tensordot(along_y, lines, axes=1), lines.shape[1]
    if own != width:
        coil_images = (crop_matrix(own, width) if width < own else crop_matrix(width, own).conj().T) @ coil_images
    scaled = coil_images / np.abs(coil_images).max()
    maps = estimate_maps(scaled)
    return Sensitivities(sharpened(maps, scaled) if like_scan else maps, coil_images)


def from_maps(maps: Complex, mixing: Complex, shape: tuple[int, int], shift: float) -> Sensitivities:
    """Take given maps [coil, y, x] of any resolution, and extend them to where they are zero."""
    if len(maps) != mixing.shape[1]:
        raise InputError(
            f"The coil maps have {len(maps)} coils and the scan has {mixing.shape[1]}. "
            "Pass maps of the same coils, as [slice, coil, y, x]."
        )
    mixed = np.moveaxis(maps, 0, 2).astype(np.complex128) @ mixing.T
    size = np.abs(mixed).max()
    if not 0 < size < np.inf:
        raise InputError("The coil maps are all zero or not finite. Pass other maps, or a reference scan.")
    given = shifted(interpolate((mixed / size).astype(np.complex64), shape), shift)
    known = (root_sum_of_squares(given) > 1e-6)[..., None]
    given = unit_norm(given) * known
    return Sensitivities(np.where(known, given, estimate_maps(given)), given, has_object=False)
