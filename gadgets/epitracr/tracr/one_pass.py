"""EPI-TrACR in one pass over the data.

Ianni, Welch and Grissom (arXiv 1706.08416) minimise, over the image f and the errors of all echo sets g,

    sum over g of | y_g - exp(i (phase_g - 2 pi delay_g x)) A_g f |^2                      (their equation 1)

where y_g are a set's lines after the readout transform, and A_g is SENSE by the segmented FFT (their figure 1).
They update f and the errors by turns, with the gradients of their equations 2 and 3: see `published`.

An error has magnitude 1, so its inverse w_g(x) can be put on the data without changing the noise. A then no longer
depends on the errors, and the best image is (A^H A + penalty)^-1 sum of w_g A_g^H y_g. That leaves the reduced cost

    |y|^2 - sum over x of w(x)^H Q(x) w(x),     Q_gh(x) = (A_g^H y_g)^H (A^H A + penalty)^-1 (A_h^H y_h)

Only Q takes a pass over the data. Newton's method then minimises the cost, and its Hessian gives the uncertainty.
Errors are held as [set, 2]: the phase, then the delay.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epitracr.data.arrays import Complex, Index, Mask, Real, adjoint, energy
from epitracr.encoding.phase import DELAY, PHASE, ramps
from epitracr.encoding.sense import Projection
from epitracr.lazy import cached

_MAX_STEPS = 40
"""A fit that converges takes under 10."""
_TOLERANCE = 1e-5
"""Radians or steps: a hundredth of the uncertainty of the cleanest scans."""
_LONGEST_STEP = 1.0
"""The cost is periodic, and a longer step can leap into the next valley."""
_SEARCH_DELAYS = np.arange(-8, 8.01, 0.125)
"""Real scans have up to 3 steps, and a valley is about one step wide."""
_SEARCH_PEAKS = 4
"""With many shots or much acceleration, the right valley is not always the one that looks deepest."""


@dataclass(frozen=True, eq=False)
class ReducedCost:
    """The cost of some data as a function of the errors alone. Those of several slices add."""

    q: Complex
    """[x, set, set], Hermitian."""
    x: Real
    energy: float
    freedom: float
    """The number of complex samples, less those that the image takes up."""
    pixels: float
    """The number of pixels in which the sets are compared."""

    @classmethod
    def of(cls, data: Projection) -> Self:
        """Form Q from a frame."""
        sense, segments = data.sense, data.sense.segments
        pixels = sense.pixels * len(segments.ky) * segments.acceleration / segments.rows
        samples = len(segments.ky) * len(sense.x) * data.folded.shape[3]
        freedom = max(samples - pixels, 0.05 * samples)  # One coil and a full FOV leave next to none.
        return cls(q_matrix(data.parts, data.solved), sense.x, energy(data.folded), freedom, pixels)

    def __add__(self, other: "ReducedCost") -> "ReducedCost":
        totals = self.energy + other.energy, self.freedom + other.freedom, self.pixels + other.pixels
        return ReducedCost(self.q + other.q, self.x, *totals)

    def scaled(self, factor: float) -> "ReducedCost":
        """Return the cost of data with `factor` times the energy."""
        return replace(self, q=self.q * factor, energy=self.energy * factor)

    def shared(self, group: Index) -> "ReducedCost":
        """Return the cost if all sets of a `group` [set], counted from 0, have the same errors."""
        members = np.eye(group.max() + 1)[group]
        return replace(self, q=members.T @ self.q @ members)

    @cached
    def _moments(self) -> Real:
        """[3, x]: 1, the angle of a unit delay, and its square."""
        return ramps(self.x)[:, DELAY] ** np.arange(3)[:, None]

    def _terms(self, errors: Real) -> Complex:
        w = np.exp(-1j * (errors[:, PHASE] + self._moments[1, :, None] * errors[:, DELAY]))
        return np.asarray(w.conj()[:, :, None] * self.q * w[:, None, :])

    def at(self, errors: Real) -> float:
        """Return the energy that the best image leaves unexplained."""
        return self.energy - float(self._terms(errors).real.sum())

    def derivatives(self, errors: Real) -> tuple[float, Real, Real]:
        """Return the cost, and its exact gradient and Hessian over the flattened errors."""
        width, sets, _ = self.q.shape
        moments = (self._moments @ self._terms(errors).reshape(width, -1).view(np.float64)).reshape(3, sets, sets, 2)
        totals, curvature = moments.sum(axis=2), -2 * moments[..., 0]
        curvature.reshape(3, -1)[:, :: sets + 1] += 2 * totals[..., 0]
        hessian = curvature[[[0, 1], [1, 2]]].transpose(2, 0, 3, 1).reshape(2 * sets, 2 * sets)
        return self.energy - float(totals[0, :, 0].sum()), 2 * totals[:2, :, 1].T.ravel(), hessian

    def variance(self, cost: float) -> float:
        """Return the noise variance of one sample that a residual implies. Single precision sets a floor."""
        return max(cost, 1e-7 * self.energy, 1e-300) / max(self.freedom, 1.0)


def q_matrix(parts: Complex, solved: Complex) -> Complex:
    """Return Q [x, set, set] from A^H y and (A^H A + penalty)^-1 A^H y, each [cell, x, set, pixel]."""
    left, right = (part.transpose(1, 2, 0, 3).reshape(*part.shape[1:3], -1) for part in (parts, solved))
    q = (left.conj() @ right.swapaxes(1, 2)).astype(np.complex128)
    return (q + adjoint(q)) / 2


@dataclass(frozen=True, eq=False)
class Fit:
    """A local optimum."""

    errors: Real
    deviation: Real
    """[set, 2]: one standard deviation, from the data alone."""
    cost: float
    steps: int


def _deviation(reduced: ReducedCost, cost: float, values: Real, vectors: Real) -> Real:
    """Turn the Hessian's eigenvalues into standard deviations. In weak data, noise times noise adds to them."""
    values = np.maximum(values / reduced.variance(cost), 1e-3)
    return np.asarray(np.sqrt(vectors**2 @ ((1 + reduced.pixels / (2 * values)) / values)))


def refine(reduced: ReducedCost, start: Real, *, spread: float | None = None, fixed: int = 1) -> Fit:
    """Descend from `start` to the nearest optimum, leaving the first `fixed` sets as they are.

    With `spread`, the errors are expected that close to `start` (one standard deviation), so weak
    data move them little.
    """
    free = slice(2 * fixed, None)
    errors, change = start.astype(np.float64), np.zeros(start.size)
    cost, gradient, hessian = reduced.derivatives(errors)
    stiffness = 0.0 if spread is None else reduced.variance(cost) / spread**2
    steps, step = 0, np.zeros(start.size)
    values, vectors = np.linalg.eigh(hessian[free, free])
    while steps < _MAX_STEPS and len(start) > fixed:
        safe = np.abs(values) + (stiffness + 1e-12 * reduced.energy + 1e-300)
        step[free] = -vectors @ ((gradient + stiffness * change)[free] @ vectors / safe)
        size = float(np.abs(step).max())
        if size > _LONGEST_STEP:
            step, size = step * (_LONGEST_STEP / size), _LONGEST_STEP
        while size > _TOLERANCE:
            trial = reduced.derivatives(errors + step.reshape(-1, 2))
            if trial[0] + stiffness * step @ (change + step / 2) <= cost:
                break
            step, size = step / 2, size / 2
        else:
            break
        errors, change, steps = errors + step.reshape(-1, 2), change + step, steps + 1
        cost, gradient, hessian = trial
        values, vectors = np.linalg.eigh(hessian[free, free])
    deviation = np.zeros(start.size)
    deviation[free] = _deviation(reduced, cost, values, vectors)
    return Fit(errors, deviation.reshape(-1, 2), cost, steps)


def _highest(score: Real) -> Index:
    """Return the places of the highest local maxima."""
    padded = np.pad(score, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((score >= padded[:-2]) & (score >= padded[2:]))
    return peaks[np.argsort(-score[peaks])][:_SEARCH_PEAKS]


def _peaks(reduced: ReducedCost, reverse: Mask) -> list[Real]:
    """Scan the delay that the reversed sets share, with the best phases for each, and return the best starts."""
    width, sets, _ = reduced.q.shape
    moves = (reverse != reverse[0]).astype(float)
    unambiguous = np.abs(_SEARCH_DELAYS) * np.diff(reduced.x).min(initial=1) <= 1 / 4
    delays = _SEARCH_DELAYS[unambiguous] if moves.any() else np.zeros(1)
    shifted = np.exp(2j * np.pi * np.outer(delays, reduced.x)) @ reduced.q.reshape(width, -1)
    across = shifted.reshape(-1, sets, sets) * np.outer(1 - moves, moves)
    within = reduced.q.sum(axis=0) * ((moves[:, None] == moves) & ~np.eye(sets, dtype=bool))
    summed = within + across + across.conj().swapaxes(1, 2)
    angles = np.angle(np.linalg.eigh(summed)[1][:, :, -1])
    w = np.exp(1j * angles)
    score = np.einsum("dg,dgh,dh->d", w.conj(), summed, w).real
    starts = [np.stack([angles[peak, 0] - angles[peak], delays[peak] * moves], axis=1) for peak in _highest(score)]
    if sets > 2:  # Most shots agree in phase too, which free phases can hide.
        shared = across.sum(axis=(1, 2))
        starts += [np.outer(moves, (np.angle(shared[peak]), delays[peak])) for peak in _highest(np.abs(shared))]
    return starts


def search(reduced: ReducedCost, reverse: Mask, starts: Iterable[Real | None] = ()) -> Fit:
    """Find the global optimum: refine `starts`, zero and the peaks of a scan over delays, and keep the best."""
    candidates = [*starts, np.zeros((len(reverse), 2)), *_peaks(reduced, reverse)]
    fits = [refine(reduced, start) for start in candidates if start is not None]
    return replace(min(fits, key=lambda fit: fit.cost), steps=sum(fit.steps for fit in fits))


def polarity_groups(reverse: Mask) -> Index:
    """Return [set]: 0 for the polarity of the first set, and 1 for the other."""
    return np.asarray(reverse != reverse[0], np.intp)


def shared_errors(errors: Real, reverse: Mask) -> Real:
    """Return [polarity group, 2]: the errors of the first set of each."""
    return np.asarray(errors[np.unique(polarity_groups(reverse), return_index=True)[1]])
