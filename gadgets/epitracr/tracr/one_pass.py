"""Delays and phases from the evidence matrix Q.

With w = exp(-i (phase - 2 pi delay x)) for each set, the least-squares cost of the paper, with the
image eliminated, is `energy - sum over x of w(x)^H Q(x) w(x)`. Newton's method minimises it.
Errors are held as [set, 2]: the phase, then the delay.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Index, Mask, Real, phasor, positions

PHASE, DELAY = 0, 1

_MAX_STEPS = 40
_TOLERANCE = 1e-5
_LONGEST_STEP = 1.0
_SEARCH_DELAYS = np.arange(-8, 8.01, 0.125)
_SEARCH_PEAKS = 4


def ramps(width: int) -> Real:
    """Return [x, 2]: the angle that a unit phase and a unit delay add to a hybrid line."""
    return np.stack([np.ones(width), -2 * np.pi * positions(width)], axis=1)


def corrections(errors: Real, width: int) -> Complex:
    """Return [x, set]: the factors that undo `errors`."""
    return phasor(-ramps(width) @ errors.T)


def wrap(angle: Real) -> Real:
    """Bring angles into -pi .. pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def difference(errors: Real, others: Real) -> Real:
    """Return `errors - others` with the phases wrapped."""
    change = errors - others
    change[:, PHASE] = wrap(change[:, PHASE])
    return change


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that some data say about the errors. The evidence of several slices adds."""

    q: Complex
    """[x, set, set], Hermitian."""
    energy: float
    freedom: float
    """The number of complex samples, less those that the image takes up."""
    pixels: float
    """The number of pixels in which the sets are compared."""

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.q + other.q, self.energy + other.energy, self.freedom + other.freedom, self.pixels + other.pixels
        )

    def scaled(self, factor: float) -> "Evidence":
        """Return the evidence of data with `factor` times the energy."""
        return Evidence(self.q * factor, self.energy * factor, self.freedom, self.pixels)

    def _terms(self, errors: Real) -> Complex:
        w = np.exp(-1j * (ramps(len(self.q)) @ errors.T))
        return np.asarray(w.conj()[:, :, None] * self.q * w[:, None, :])

    def cost(self, errors: Real) -> float:
        """Return the energy that the best image leaves unexplained."""
        return self.energy - float(self._terms(errors).real.sum())

    def derivatives(self, errors: Real) -> tuple[float, Real, Real]:
        """Return the cost, and its exact gradient and Hessian over the flattened errors."""
        width, sets, _ = self.q.shape
        basis, terms = ramps(width), self._terms(errors)
        totals = terms.sum(axis=2)
        curvature = 2 * (totals.real[:, :, None] * np.eye(sets) - terms.real)
        products = (basis[:, :, None] * basis[:, None, :]).reshape(width, 4)
        hessian = (curvature.reshape(width, -1).T @ products).reshape(sets, sets, 2, 2).swapaxes(1, 2)
        gradient = 2 * totals.imag.T @ basis
        return self.energy - float(totals.real.sum()), gradient.ravel(), hessian.reshape(2 * sets, 2 * sets)

    def variance(self, cost: float) -> float:
        """Return the noise variance of one sample that a residual implies."""
        return max(cost, 1e-7 * self.energy, 1e-300) / max(self.freedom, 1.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """A local optimum."""

    errors: Real
    deviation: Real
    """[set, 2]: one standard deviation, from the data alone."""
    cost: float
    steps: int


def _deviation(evidence: Evidence, cost: float, hessian: Real) -> Real:
    """Turn the curvature into standard deviations. In weak data, noise times noise adds to them."""
    variance = evidence.variance(cost)
    values, vectors = np.linalg.eigh(hessian / variance)
    values = np.maximum(values, 1e-3)
    return np.asarray(np.sqrt(vectors**2 @ ((1 + evidence.pixels / (2 * values)) / values)))


def refine(evidence: Evidence, start: Real, *, spread: float | None = None, fixed: int = 1) -> Fit:
    """Descend from `start` to the nearest optimum, leaving the first `fixed` sets as they are.

    With `spread`, the errors are expected that close to `start` (one standard deviation), so weak
    data move them little.
    """
    free = slice(2 * fixed, None)
    errors, change = start.astype(np.float64), np.zeros(start.size)
    cost, gradient, hessian = evidence.derivatives(errors)
    stiffness = 0.0 if spread is None else evidence.variance(cost) / spread**2
    steps = 0
    while steps < _MAX_STEPS and len(start) > fixed:
        values, vectors = np.linalg.eigh(hessian[free, free])
        values = np.abs(values) + stiffness + 1e-12 * evidence.energy + 1e-300
        step = np.zeros(start.size)
        step[free] = -vectors @ ((gradient + stiffness * change)[free] @ vectors / values)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        while np.abs(step).max() > _TOLERANCE:
            trial = evidence.derivatives(errors + step.reshape(-1, 2))
            if trial[0] + stiffness * step @ (change + step / 2) <= cost:
                break
            step /= 2
        else:
            break
        errors, change, steps = errors + step.reshape(-1, 2), change + step, steps + 1
        cost, gradient, hessian = trial
    deviation = np.zeros(start.size)
    deviation[free] = _deviation(evidence, cost, hessian[free, free])
    return Fit(errors, deviation.reshape(-1, 2), cost, steps)


def _highest(score: Real) -> Index:
    """Return the places of the highest local maxima."""
    padded = np.pad(score, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((score >= padded[:-2]) & (score >= padded[2:]))
    return peaks[np.argsort(-score[peaks])][:_SEARCH_PEAKS]


def _peaks(evidence: Evidence, reverse: Mask) -> list[Real]:
    """Scan the delay that the reversed sets share, with the best phases for each, and return the best starts."""
    width, sets, _ = evidence.q.shape
    moves = (reverse != reverse[0]).astype(float)
    delays = _SEARCH_DELAYS[np.abs(_SEARCH_DELAYS) <= width / 4] if moves.any() else np.zeros(1)
    shifted = np.exp(2j * np.pi * np.outer(delays, positions(width))) @ evidence.q.reshape(width, -1)
    across = shifted.reshape(-1, sets, sets) * np.outer(1 - moves, moves)
    within = evidence.q.sum(axis=0) * ((moves[:, None] == moves) & ~np.eye(sets, dtype=bool))
    summed = within + across + across.conj().swapaxes(1, 2)
    angles = np.angle(np.linalg.eigh(summed)[1][:, :, -1])
    w = np.exp(1j * angles)
    score = np.einsum("dg,dgh,dh->d", w.conj(), summed, w).real
    starts = [np.stack([angles[peak, 0] - angles[peak], delays[peak] * moves], axis=1) for peak in _highest(score)]
    if sets > 2:  # Most shots agree in phase too, which free phases can hide.
        shared = across.sum(axis=(1, 2))
        starts += [np.outer(moves, (np.angle(shared[peak]), delays[peak])) for peak in _highest(np.abs(shared))]
    return starts


def search(evidence: Evidence, reverse: Mask, starts: Iterable[Real] = ()) -> Fit:
    """Find the global optimum: refine `starts`, zero and the peaks of a scan over delays, and keep the best."""
    candidates = [*starts, np.zeros((len(reverse), 2)), *_peaks(evidence, reverse)]
    fits = [refine(evidence, start) for start in candidates]
    best = min(fits, key=lambda fit: fit.cost)
    return Fit(best.errors, best.deviation, best.cost, sum(fit.steps for fit in fits))
