"""What the picture says about the errors, without coil maps: a ghost adds signal and edges."""

import numpy as np

from epitracr.data.arrays import Complex, Mask, Real, phasor, positions, root_sum_of_squares, sum_of_squares
from epitracr.encoding.phase import corrections
from epitracr.encoding.segmented import Segments

_ANGLES = 16
_HARMONICS = np.arange(1, 7)
"""A column's cost has a cusp at its best angle, which six harmonics place to 0.05 rad."""
_PHASES = np.linspace(-np.pi, np.pi, 64, endpoint=False)
_SHARED_DELAYS = np.arange(-8, 8.01, 0.0625)
_OWN_DELAYS = np.arange(-0.5, 0.51, 0.0625)
"""Grids that end well within the valley in which the fit then descends."""
_SWEEPS = 2
"""The first sweep sets each shot against others that are still wrong."""


def spread(magnitude: Real) -> float:
    """Return the sum of an image over the root of its energy. A ghost in the background raises it."""
    return float(magnitude.sum() / max(float(np.linalg.norm(magnitude)), 1e-30))


def roughness(images: Complex) -> float:
    """Return the `spread` of the edges across y in [band, y, x, coil]. A ghost raises it within the object too.

    No phase of a line changes the energy of those edges, so a blur cannot pass for an improvement.
    """
    return spread(root_sum_of_squares(images - np.roll(images, 1, axis=1)))


def _best_move(segments: Segments, folded: Complex, errors: Real, group: Mask, delays: Real) -> Real:
    """Add to the sets of `group` the phase and the delay that minimise the sum of the root-sum-of-squares image."""
    x = positions(folded.shape[1])
    factors = corrections(errors, x)
    moving, still = (segments.coil_images(folded, factors * chosen) for chosen in (group, ~group))
    steady = sum_of_squares(moving) + sum_of_squares(still)
    cross = 2 * np.einsum("yxc,yxc->yx", still.conj(), moving)
    # Each column's cost is a periodic function of the angle that is taken off it.
    turns = phasor(-2 * np.pi * np.arange(_ANGLES) / _ANGLES)[:, None, None]
    table = np.sqrt(np.maximum(steady + (cross * turns).real, 0)).sum(axis=1)
    series = np.fft.fft(table, axis=0)[_HARMONICS]
    slopes = phasor(-2 * np.pi * _HARMONICS[:, None, None] * np.outer(delays, x))
    cost = (np.einsum("hdx,hx->dh", slopes, series) @ phasor(np.outer(_HARMONICS, _PHASES))).real
    delay, phase = np.unravel_index(cost.argmin(), cost.shape)
    return errors + np.outer(group, (_PHASES[phase], delays[delay]))


def sparsest(segments: Segments, folded: Complex, navigators: Real | None) -> list[Real]:
    """Return local optima, from searches for the error that all reversed sets share and for each shot's own.

    Shots that differ much in phase can lead the first search astray, so each of the two goes first once.
    """
    opposed, shots = segments.reverse != segments.reverse[0], segments.shot
    shared = [(opposed, _SHARED_DELAYS[np.abs(_SHARED_DELAYS) <= folded.shape[1] / 4])] * bool(opposed.any())
    own = [(shots == shot, _OWN_DELAYS) for shot in range(1, shots[-1] + 1)]
    zeros: Real = np.zeros((len(segments.sets), 2))
    routes = [(zeros, (shared + own) * (_SWEEPS if own else 1))]
    if own:
        routes.append((zeros, (own + shared) * _SWEEPS + own) if navigators is None else (navigators, own))
    found = []
    for errors, moves in routes:
        for group, delays in moves:
            errors = _best_move(segments, folded, errors, group, delays)
        found.append(errors)
    return found


def sharpest(segments: Segments, hybrid: Complex) -> Real:
    """Search for the error of all reversed sets that gives the least `roughness`. That needs no background."""
    errors, opposed = np.zeros((len(segments.sets), 2)), segments.reverse != segments.reverse[0]
    edges = segments.fold(hybrid * np.sin(np.pi * segments.ky / segments.rows, dtype=np.float32)[:, None, None])
    return _best_move(segments, edges, errors, opposed, _SHARED_DELAYS[np.abs(_SHARED_DELAYS) <= hybrid.shape[1] / 4])
