"""A first estimate for unaccelerated scans without coil maps: the errors that give the sparsest image."""

import numpy as np

from epitracr.data.arrays import Complex, Mask, Real, phasor, positions, sum_of_squares
from epitracr.encoding.segmented import Segments
from epitracr.tracr.one_pass import DELAY, PHASE, corrections

_ANGLES = 16
_HARMONICS = np.arange(1, 7)
_PHASES = np.linspace(-np.pi, np.pi, 64, endpoint=False)
_SHARED_DELAYS = np.arange(-8, 8.01, 0.0625)
_OWN_DELAYS = np.arange(-0.5, 0.51, 0.0625)
_SWEEPS = 2


def spread(magnitude: Real) -> float:
    """Return the sum of an image over the root of its energy. A ghost raises it."""
    return float(magnitude.sum() / max(float(np.linalg.norm(magnitude)), 1e-30))


def _best_move(segments: Segments, folded: Complex, errors: Real, group: Mask, delays: Real) -> Real:
    """Add to the sets of `group` the phase and the delay that minimise the sum of the root-sum-of-squares image."""
    width = folded.shape[1]
    factors = corrections(errors, width)
    moving, still = (segments.coil_images(folded, factors * chosen) for chosen in (group, ~group))
    steady = sum_of_squares(moving) + sum_of_squares(still)
    cross = 2 * np.einsum("yxc,yxc->yx", still.conj(), moving)
    # Each column's cost is a periodic function of the angle that is taken off it.
    turns = phasor(-2 * np.pi * np.arange(_ANGLES) / _ANGLES)[:, None, None]
    table = np.sqrt(np.maximum(steady + (cross * turns).real, 0)).sum(axis=1)
    series = np.fft.fft(table, axis=0)[_HARMONICS]
    slopes = phasor(-2 * np.pi * _HARMONICS[:, None, None] * np.outer(delays, positions(width)))
    cost = (np.einsum("hdx,hx->dh", slopes, series) @ phasor(np.outer(_HARMONICS, _PHASES))).real
    delay, phase = np.unravel_index(cost.argmin(), cost.shape)
    return errors + np.outer(group, (_PHASES[phase], delays[delay]))


def sparsest(segments: Segments, folded: Complex) -> Real:
    """Search for the error that all reversed sets share, then for each shot's own."""
    errors: Real = np.zeros((len(segments.sets), 2))
    opposed = segments.reverse != segments.reverse[0]
    shots = segments.sets // 2
    delays = _SHARED_DELAYS[np.abs(_SHARED_DELAYS) <= folded.shape[1] / 4]
    for _ in range(_SWEEPS if shots.any() else 1):
        if opposed.any():
            errors = _best_move(segments, folded, errors, opposed, delays)
        for shot in np.unique(shots)[1:]:
            errors = _best_move(segments, folded, errors, shots == shot, _OWN_DELAYS)
    return errors


def centre(segments: Segments, errors: Real, magnitude: Real, hint: Real | None, trust: float) -> Real:
    """Choose among the errors that differ only in moving the image by a fraction of the FOV.

    Prefer the centred object, shots that agree in phase, and, with the weight `trust`, errors
    near `hint`. `magnitude` is the image that `errors` give.
    """
    profile = np.square(magnitude).sum(axis=1)
    place = np.angle(profile @ np.exp(2j * np.pi * positions(len(profile))))
    columns = np.square(magnitude).sum(axis=0)
    middle = float(columns @ positions(len(columns)) / max(float(columns.sum()), 1e-30))
    offset = segments.ky[np.unique(segments.member, return_index=True)[1]]
    alike = np.flatnonzero(segments.reverse == segments.reverse[0])[1:]

    def moved(shift: int) -> Real:
        return errors + np.outer(2 * np.pi * shift * (offset - offset[0]) / segments.period, (1, 0))

    def agreement(change: Real) -> float:
        return float(np.cos(change[:, PHASE] - 2 * np.pi * middle * change[:, DELAY]).mean()) if len(change) else 0.0

    def score(shift: int) -> float:
        hinted = 0.0 if hint is None else trust * agreement((moved(shift) - hint)[1:])
        return float(np.cos(place + 2 * np.pi * shift / segments.period)) + agreement(moved(shift)[alike]) + hinted

    return moved(max(range(segments.period), key=score))
