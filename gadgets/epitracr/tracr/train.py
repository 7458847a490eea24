"""Delays and phases that vary along the echo train, as sums of triangular basis functions."""

from dataclasses import replace

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, phasor, sum_of_squares
from epitracr.encoding.phase import ramps
from epitracr.encoding.sense import Projection, Sense
from epitracr.tracr.one_pass import ReducedCost, q_matrix, refine

_SPREAD = 0.3
"""How far a knot is expected from its set's mean, in radians or steps. The outer knots see little signal."""
_MAX_ROUNDS = 8
_SMALL_STEP = 0.03


def _triangles(echo: Index, knots: int) -> Real:
    """Return [line, knot]. Each line's weights add up to 1."""
    place = echo * (knots - 1) / max(int(echo.max()), 1)
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(knots)), 0), np.float32)


def train_corrections(sense: Sense, hybrid: Complex, echo: Index, errors: Real, knots: int) -> Complex:
    """Return [line, x]: the factors that remove what varies along the train about the sets' `errors`."""
    factors = np.ones(hybrid.shape[:2], np.complex64)
    for _ in range(_MAX_ROUNDS):
        change = _step(sense, hybrid * factors[..., None], echo, errors, knots)
        factors *= phasor(-change @ ramps(sense.x).T)
        if np.abs(change).max() < _SMALL_STEP:
            break
    return factors


def _step(sense: Sense, hybrid: Complex, echo: Index, errors: Real, knots: int) -> Real:
    """Return [line, 2]: each line's errors less those of its set, exact only if they are small.

    Every knot of every set acts as a set of its own, whose lines are weighted by its triangle.
    The first set stays the reference.
    """
    segments, width = sense.segments, len(sense.x)
    triangles = _triangles(echo, knots)
    parts = [Projection(sense, segments.fold(hybrid * triangle[:, None, None])).parts for triangle in triangles.T]
    projections = np.stack(parts, axis=3).reshape(len(segments.row), width, -1, parts[0].shape[-1])
    weights = (np.eye(len(segments.sets))[segments.member][:, :, None] * triangles[:, None]).reshape(len(echo), -1)
    # A blend of two phasors is shorter than 1, so the energy of the data depends on the knots too.
    # The term on the diagonal is constant, and keeps the cost equal to the residual.
    power = sum_of_squares(hybrid)
    own = np.einsum("lx,lg,lh->xgh", power, weights, weights, optimize=True)
    q = q_matrix(projections, sense.solve(projections)) - own + np.eye(own.shape[1]) * own.sum() / own[..., 0].size
    cost = replace(ReducedCost.of(Projection(sense, segments.fold(hybrid))), q=q)
    start = np.repeat(errors, knots, axis=0)
    return np.asarray(weights @ (refine(cost, start, spread=_SPREAD, fixed=knots).errors - start))
