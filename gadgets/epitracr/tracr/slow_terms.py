"""The slow terms: an odd/even phase that is curved along x, varies along y, or differs between a group's slices."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from epitracr.data.arrays import Index, Mask, Real
from epitracr.encoding.phase import SLOPE_TO_ERRORS, Basis, Polynomial, corrections
from epitracr.encoding.sense import Projection
from epitracr.tracr.gauss_newton import Quadratic, linearise

POWERS = {"x2": (2, 0), "x3": (3, 0), "x4": (4, 0), "y": (0, 1), "xy": (1, 1), "y2": (0, 2), "x2y": (2, 1)}
"""Each term's powers of x and y. `y` is a shift in ky."""
ALONG_X = ("x2", "x3", "x4")

_ALL_POWERS = ((0, 0), (1, 0), *POWERS.values())


@dataclass(frozen=True, eq=False)
class SlowTerms:
    """A polynomial phase of the reversed echoes, for each slice of a group."""

    shifts: tuple[float, ...]
    own: Real
    """[band, 2]: the constant and linear weights by which a slice differs from its group."""
    curved: Real
    """[band, 2 + term of POWERS]. The first two cancel what a delay and a phase can express of the others."""

    @classmethod
    def none(cls, shifts: tuple[float, ...] = (0.0,)) -> Self:
        return cls(shifts, np.zeros((len(shifts), 2)), np.zeros((len(shifts), len(_ALL_POWERS))))

    def names(self, band: int) -> tuple[str, ...]:
        return tuple(name for name, weight in zip(POWERS, self.curved[band, 2:], strict=True) if weight)

    def phase(self, rows: int, x: Real) -> Real | None:
        """Return [band, y, x], or None if there is no term."""
        weights = self.curved.copy()
        weights[:, :2] += self.own
        return Polynomial(Basis(_ALL_POWERS, self.shifts), weights).on(rows, x) if weights.any() else None

    def errors_of(self, band: int, errors: Real, reverse: Mask) -> Real:
        """Return one slice's errors [set, 2] from those of its group."""
        return errors + np.outer(reverse, self.own[band] * SLOPE_TO_ERRORS)


class LeastGain(NamedTuple):
    """By how much the cost must fall for terms to be kept."""

    each: float
    along_y: float
    """For all terms that vary along y together. Faults of the maps can mimic those."""


def _greedy(model: Quadratic, candidates: Mask, least_gain: float) -> tuple[float, Index]:
    """Take terms one by one for as long as the best of them gains enough. Return the whole gain, and the terms."""
    (hessian, gradient), left, total = model, candidates.copy(), 0.0
    while left.any():
        gains = np.where(left, gradient**2 / np.maximum(hessian.diagonal(), 1e-300), -1)
        best = int(gains.argmax())
        if gains[best] < least_gain:
            break
        column = hessian[best] / hessian[best, best]
        hessian, gradient = hessian - np.outer(column, hessian[best]), gradient - column * gradient[best]
        left[best], total = False, total + gains[best]
    return total, np.flatnonzero(candidates & ~left)


def _choose(model: Quadratic, along_x: Mask, least: LeastGain) -> Index:
    simple, anywhere = (_greedy(model, allowed, least.each) for allowed in (along_x, np.ones_like(along_x)))
    return anywhere[1] if anywhere[0] - simple[0] >= least.along_y else simple[1]


def fit_slow_terms(
    data: Projection, errors: Real, terms: SlowTerms, names: tuple[str, ...], least: LeastGain
) -> tuple[Real, SlowTerms]:
    """Take one Gauss-Newton step from `errors` and the `terms` that the data's operator holds; return the new ones.

    Of `names`, those are kept that gain enough. Without names, the curved terms stay as they are.
    """
    sense, bands = data.sense, data.sense.bands
    places = [0, 1, *(2 + list(POWERS).index(name) for name in names)]
    basis = Basis(tuple(_ALL_POWERS[place] for place in places), terms.shifts)
    linear = np.tile(np.arange(len(places)) < 2, bands)
    model = linearise(data, corrections(errors, sense.x), [np.flatnonzero(sense.segments.reverse)], basis)
    model = model.about(terms.curved[:, places].ravel() * bool(names))
    own = terms.own + model.best(np.flatnonzero(linear))[linear].reshape(bands, 2)
    mean = np.average(own, axis=0, weights=np.abs(model.hessian.diagonal()[:: len(places)]))
    curved = terms.curved
    if names:
        across = model.hessian[np.ix_(linear, ~linear)]
        absorbed = np.linalg.solve(model.hessian[np.ix_(linear, linear)], across)
        rest = Quadratic(
            model.hessian[np.ix_(~linear, ~linear)] - across.T @ absorbed,
            model.gradient[~linear] - model.gradient[linear] @ absorbed,
        )
        weights = rest.best(_choose(rest, np.tile(np.isin(names, ALONG_X), bands), least))
        curved = np.zeros_like(curved)
        curved[:, places] = np.hstack([(-absorbed @ weights).reshape(bands, 2), weights.reshape(bands, -1)])
    errors = errors + np.outer(sense.segments.reverse, mean * SLOPE_TO_ERRORS)
    return errors, SlowTerms(terms.shifts, (own - mean) * (bands > 1), curved)
