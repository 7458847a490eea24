"""The half-FOV choice. Some errors only move the image by a fraction of the FOV, and fit the data equally well."""

from collections.abc import Callable

import numpy as np

from epitracr.data.arrays import Complex, Real, positions, sum_of_squares
from epitracr.encoding.phase import DELAY, PHASE
from epitracr.encoding.segmented import Segments

_EDGE, _SHOTS, _SMALL_PHASE, _NAVIGATORS, _NEIGHBOUR = 3.0, 2.0, 0.25, 3.5, 1.5
"""The weight of each witness, against 1 for a centred object. Navigators just outweigh all that the picture says."""
_CLEAR, _OPEN = 2.5, 1.0
"""Below the first margin the neighbour is asked, and below the second the choice stays open."""
_COMPACT = 0.3
"""The first Fourier coefficient of the profile of a head that leaves room in the FOV, over the profile's mean."""
_HEAD_STEP = 1 / 8
"""In FOVs: about as far as a head can move within its coil."""
_REACH = 1 / 20
"""In FOVs: far enough for a coil to differ across the edge, and near enough for it not to within the head."""


def _continuity(coil_images: Complex) -> Real:
    """Return [y]: how much signal goes on across each row with the same coil vector. At the FOV's edge, little does."""
    reach = max(1, round(_REACH * len(coil_images)))
    above, below = np.roll(coil_images, reach, axis=0), np.roll(coil_images, 1 - reach, axis=0)
    alike = np.abs(np.einsum("yxc,yxc->yx", above.conj(), below)) ** 2
    alike /= np.sqrt(sum_of_squares(above) * sum_of_squares(below)) + 1e-30
    total = np.sqrt(alike).sum(axis=1)
    return np.asarray(total / (total.max() + 1e-30))


def _equivalents(segments: Segments, errors: Real) -> tuple[Real, Real]:
    """Return the shifts in FOVs, and for each the errors [shift, set, 2] that move the image by it."""
    shifts = np.arange(segments.period) / segments.period
    offset = segments.ky[np.unique(segments.member, return_index=True)[1]]
    return shifts, errors + (2 * np.pi * np.outer(shifts, offset - offset[0]))[..., None] * (1, 0)


def following(segments: Segments, errors: Real, previous: Real) -> Real:
    """Undo a fit's move of the image back into its first outline. With many shots, that can hide a step of the head."""
    if segments.share.min() < 1:
        return errors
    shifts, candidates = _equivalents(segments, errors)
    candidates = candidates[np.minimum(shifts, 1 - shifts) <= _HEAD_STEP]
    return np.asarray(candidates[np.cos(candidates - previous)[..., PHASE].sum(axis=1).argmax()])


def place(
    segments: Segments,
    errors: Real,
    coil_images: Complex,
    navigators: Real | None,
    neighbour: Callable[[], Real | None],
) -> tuple[Real, bool]:
    """Return the errors that put the object where it is, and whether that is sure. `errors` give `coil_images`."""
    if segments.share.min() < 1 or segments.period == 1:
        return errors, True
    power = sum_of_squares(coil_images)
    profile, columns = power.sum(axis=1) / (power.sum() + 1e-30), power.sum(axis=0) / (power.sum() + 1e-30)
    centre, middle = profile @ np.exp(2j * np.pi * positions(len(profile))), columns @ positions(len(columns))
    shifts, candidates = _equivalents(segments, errors)
    alike = np.flatnonzero(segments.reverse == segments.reverse[0])[1:]

    def agreement(changes: Real) -> Real:
        """Return [shift]: from 1 for the same errors to -1 for the opposite ones."""
        cosines = np.cos(changes[..., PHASE] - 2 * np.pi * middle * changes[..., DELAY])
        return np.asarray(cosines.sum(axis=1) / max(cosines.shape[1], 1))

    def margin() -> float:
        return float(np.diff(np.sort(score))[-1])

    edges = np.rint(-shifts * len(profile)).astype(int) % len(profile)
    score = (centre * np.exp(2j * np.pi * shifts)).real / max(abs(centre), _COMPACT)
    score -= _EDGE * _continuity(coil_images)[edges]
    # The next shift turns the last shot's phase by nearly pi, and so lowers the mean agreement by about 1.
    score += _SHOTS * agreement(candidates[:, alike]) + _SMALL_PHASE * agreement(candidates[:, 1:])
    if navigators is not None:
        score += _NAVIGATORS * agreement((candidates - navigators)[:, 1:])
    if margin() < _CLEAR and (known := neighbour()) is not None:
        score += _NEIGHBOUR * agreement((candidates - known)[:, 1:])
    return candidates[score.argmax()], margin() >= _OPEN
