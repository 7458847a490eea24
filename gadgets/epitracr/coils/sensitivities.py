"""Coil maps and the object's support, from coil images without ghosts."""

from functools import lru_cache

import numpy as np

from epitracr.data.arrays import Complex, Real, phasor, positions, root_sum_of_squares, sum_of_squares

WINDOW = 1.5 / 64
"""The standard deviation, in FOVs, of the neighbourhood over which a coil's sensitivity counts as constant."""

OBJECT_LEVEL = 0.08
"""The share of the brightness from which a place counts as object: above Gibbs ringing, and below bone and scalp."""

_FAR_WINDOW, _FAR_WEIGHT = 0.15, 0.01
"""The window's tail. It outweighs the noise beside the object, and moves the maps within it by under 1%."""
_FAINT = 0.01
"""The share of the object's power below which what the maps leave is noise."""
_LEADING_COILS = 3
"""One virtual coil has nulls, where its covariance holds nothing. The three strongest have none in common."""
_NODES = 32
"""Nodes so close together are 1.3 windows apart, and linear interpolation between them loses nothing."""


@lru_cache(maxsize=64)
def _window_matrix(size: int, nodes: int, deviation: float, *, wraps: bool) -> Real:
    """Return [node, pixel]: Gaussian means about `nodes` evenly spaced places."""
    distance = positions(nodes)[:, None] - positions(size)
    if wraps:
        distance -= np.rint(distance)
    weights = np.exp(-0.5 * (distance / deviation) ** 2)
    weights[weights < 1e-12] = 0  # Subnormal products would slow the arithmetic down.
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


@lru_cache(maxsize=64)
def _interpolation_matrix(size: int, nodes: int, *, wraps: bool) -> Real:
    """Return [pixel, node]: linear interpolation between evenly spaced places."""
    period = 1.0 if wraps else None
    columns = [np.interp(positions(size), positions(nodes), unit, period=period) for unit in np.eye(nodes)]
    return np.stack(columns, axis=1).astype(np.float32)


def _along_both(values: Complex, along_y: Real, along_x: Real) -> Complex:
    """Apply a real matrix to each of the first two axes."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(len(values), -1)
    mixed = along_x @ (along_y @ parts).reshape(len(along_y), values.shape[1], -1)
    return mixed.view(np.complex64).reshape(len(along_y), len(along_x), *values.shape[2:])


def node_grid(rows: int, width: int) -> tuple[int, int]:
    """Return the shape of a grid that is fine enough for means over `WINDOW`."""
    return min(rows, _NODES), min(width, _NODES)


def local_mean(values: Complex, shape: tuple[int, int], deviation: float) -> Complex:
    """Return Gaussian means of [y, x, ...] on a grid of `shape`. Images wrap along y but not along x."""
    rows, width = values.shape[:2]
    return _along_both(
        values,
        _window_matrix(rows, shape[0], deviation, wraps=True),
        _window_matrix(width, shape[1], deviation, wraps=False),
    )


def interpolate(values: Complex, shape: tuple[int, int]) -> Complex:
    """Bring smooth values [y, x, ...] onto a grid of `shape`."""
    rows, width = values.shape[:2]
    if (rows, width) == shape:
        return values
    return _along_both(
        values, _interpolation_matrix(shape[0], rows, wraps=True), _interpolation_matrix(shape[1], width, wraps=False)
    )


def unit_norm(maps: Complex) -> Complex:
    """Scale each pixel's coil vector to length 1; one without length becomes the first coil."""
    norm = root_sum_of_squares(maps)
    empty = norm < 1e-15
    result = maps * (1 / np.where(empty, 1, norm))[..., None]
    result[empty, 0] = 1
    return result.astype(np.complex64, copy=False)


def _unblurred(maps: Complex, coil_images: Complex) -> Complex:
    """Add the local mean of what `maps` leave unexplained.

    A window pulls the maps toward the bright side of every edge, and a fit takes that for a ghost at a short distance.
    Single-band images hardly change. Without it, made multiband and diffusion scans have half as much error again.
    """
    shape = len(maps), maps.shape[1]
    image = np.einsum("yxc,yxc->yx", maps.conj(), coil_images)[..., None]
    products = np.concatenate([coil_images - maps * image, image], axis=2) * image.conj()
    means = interpolate(local_mean(products, node_grid(*shape), WINDOW), shape)
    power = means[..., -1:].real
    return unit_norm(maps + means[..., :-1] * (1 / (power + _FAINT * np.percentile(power, 98) + 1e-30)))


def estimate_maps(coil_images: Complex) -> Complex:
    """Return maps [y, x, coil] of unit norm: the leading eigenvector of the local coil covariance (Walsh).

    The coils must be in order of strength, since only the covariance with the first few is formed.
    The window has a faint, wide tail, so that the maps reach beyond the object and survive motion.
    The first coil has phase 0.
    """
    rows, width, coils = coil_images.shape
    nodes = node_grid(rows, width)
    leading = min(coils, _LEADING_COILS)
    products = coil_images[:, :, None, :] * coil_images[:, :, :leading, None].conj()
    near = local_mean(products, nodes, WINDOW)
    covariance = near + np.float32(_FAR_WEIGHT) * local_mean(near, nodes, _FAR_WINDOW)
    power = covariance[..., :leading]
    for _ in range(3):
        power = power / np.maximum(np.einsum("...ii->...", power).real, 1e-30)[..., None, None]
        power = power @ power
    # `power` now projects onto the eigenvector, and unlike that vector it has no arbitrary phase to interpolate.
    projector = interpolate(power @ covariance, (rows, width))
    strongest = np.einsum("...ii->...i", projector[..., :leading]).real.argmax(axis=-1)
    maps = _unblurred(
        unit_norm(np.take_along_axis(projector, strongest[..., None, None], axis=2)[:, :, 0]), coil_images
    )
    first = maps[..., :1].conj()
    return np.asarray(maps * np.where(first == 0, 1, first / np.maximum(np.abs(first), 1e-30)), np.complex64)


def sharpened(maps: Complex, coil_images: Complex) -> Complex:
    """Add to `maps` what they miss of each pixel's own coil vector, as far as that stands above the noise.

    Neighbouring slices have nearly the same maps, so a small fault in them leaks much. On the sums of real slices
    this lowers the error by a tenth to a fifth.
    """
    image = np.einsum("yxc,yxc->yx", maps.conj(), coil_images)
    missed = coil_images - maps * image[..., None]
    size, power = sum_of_squares(missed), np.square(np.abs(image))
    noise = 1.5 * np.percentile(size, 25)  # Most pixels miss nothing but noise.
    share = np.maximum(1 - noise / (size + 1e-30), 0) / (power + 1e-4 * np.percentile(power, 98) + 1e-30)
    return unit_norm(maps + missed * (share * image.conj())[..., None])


def support_penalty(magnitude: Real, level: float = OBJECT_LEVEL, *, reach: float = WINDOW) -> Real:
    """Return a penalty [..., y, x] that is tiny in and near the object, and large where the image is below `level`.

    `level` is a share of the brightness, which the slices of a group have in common. `reach` is the blur of the outline
    in FOVs.
    """
    rows, width = magnitude.shape[-2:]
    along_y, along_x = _window_matrix(rows, rows, reach, wraps=True), _window_matrix(width, width, reach, wraps=False)
    local = along_y @ np.square(magnitude, dtype=np.float32) @ along_x.T
    threshold = level**2 * np.percentile(local, 98)
    return np.asarray((threshold / np.maximum(local, 0.03 * threshold + 1e-30)) ** 2, np.float32)


def with_phase_of(maps: Complex, image: Complex) -> Complex:
    """Move the smooth phase of the `image` that `maps` give into them.

    What is left can be interpolated: the singularities that a coil's nulls put into the phase are gone.
    """
    return np.asarray(maps * phasor(np.angle(local_mean(image, (len(image), image.shape[1]), WINDOW)))[..., None])


def shifted(values: Complex, fovs: float) -> Complex:
    """Move smooth values [y, ...] along +y, round the edge."""
    whole, part = divmod(fovs * len(values), 1)
    below = np.roll(values, int(whole), axis=0)
    return below + np.float32(part) * (np.roll(below, 1, axis=0) - below) if part else below
