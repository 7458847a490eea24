"""EPI-TrACR as published by Ianni, Welch and Grissom (arXiv 1706.08416): the reference and baseline.

It minimises the squared error of their equation 1 by turns: the image with LSQR from zeros, then
the delays and then the phases with Polak-Ribiere conjugate gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Real, energy
from epitracr.encoding.phase import DELAY, PHASE, corrections, ramps
from epitracr.encoding.sense import Projection, Sense, combine_sets
from epitracr.tracr.one_pass import Fit

_LSQR_TOLERANCE = 0.1
_LSQR_STEPS = 25
_CG_STEPS = 5
_LONGEST_STEP = {DELAY: 1.0, PHASE: np.pi / 10}
_SHORTEST_STEP = {DELAY: 24e-6, PHASE: 1e-6}
"""The paper's 1e-6 per cm, over its FOV of 24 cm, and 1e-6 radians."""
_SETTLED = 1e-6
_MAX_ROUNDS = 2000


class SignalModel:
    """Equation 1 and its adjoint by the segmented FFT, between images [cell, x, alias] and hybrid lines."""

    def __init__(self, sense: Sense) -> None:
        self.segments, self.x, self._sense = sense.segments, sense.x, sense

    def forward(self, image: Complex, errors: Real) -> Complex:
        """Return the lines that `image` gives under `errors`."""
        return self.segments.lines(
            self._sense.forward(image[:, :, None] * corrections(errors, self.x).conj()[..., None])
        )

    def adjoint(self, lines: Complex, errors: Real) -> Complex:
        """The adjoint of `forward`."""
        return combine_sets(Projection(self._sense, self.segments.fold(lines)).parts, corrections(errors, self.x))

    def solve(self, lines: Complex, errors: Real) -> Complex:
        """Return the CG-SENSE image."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        shape = self._sense.penalty.shape
        operator = LinearOperator(
            (lines.size, int(np.prod(shape))),
            matvec=lambda image: self.forward(image.astype(np.complex64, copy=False).reshape(shape), errors).ravel(),
            rmatvec=lambda data: self.adjoint(data.reshape(lines.shape), errors).ravel(),
            dtype=np.complex64,
        )
        # MATLAB's lsqr tests |r| against |y| alone. SciPy adds a term in atol, which is kept small for that reason.
        solver: Callable[..., tuple[object, ...]] = lsqr  # Its stubs know only real data.
        image = solver(operator, lines.ravel(), atol=1e-3, btol=_LSQR_TOLERANCE, iter_lim=_LSQR_STEPS)[0]
        return np.asarray(image, np.complex64).reshape(shape)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The squared error as a function of the errors alone, for a fixed image.

    It is held as a change from the `residual` at `origin`, which keeps single precision fine enough for `_SETTLED`.
    """

    origin: Real
    x: Real
    residual: float
    overlap: Complex
    """[x, set]: the sum over lines and coils of conj(model at the origin) times data."""

    @classmethod
    def of(cls, model: SignalModel, image: Complex, lines: Complex, origin: Real) -> "Misfit":
        """Prepare the misfit between `lines` and those of `image`."""
        modelled = model.forward(image, origin)
        members = np.eye(len(origin))[model.segments.member]
        return cls(
            origin, model.x, energy(lines - modelled), np.einsum("lxc,lxc->xl", modelled.conj(), lines) @ members
        )

    def _terms(self, errors: Real) -> Complex:
        return np.asarray(self.overlap * np.exp(-1j * (ramps(self.x) @ (errors - self.origin).T)))

    def cost(self, errors: Real) -> float:
        """Return the squared error."""
        return self.residual + 2 * float((self.overlap - self._terms(errors)).real.sum())

    def gradient(self, errors: Real) -> Real:
        """Return [set, 2]: the paper's equations 2 and 3, summed over each set."""
        return np.asarray(-2 * self._terms(errors).imag.T @ ramps(self.x))


def _conjugate_gradients(misfit: Misfit, errors: Real, which: int) -> Real:
    """Update the delays or the phases of all sets but the first."""
    free = np.zeros_like(errors)
    free[1:, which] = 1
    direction, previous = np.zeros_like(errors), None
    for _ in range(_CG_STEPS):
        gradient = misfit.gradient(errors) * free
        if not gradient.any():
            break
        weight = (
            0.0 if previous is None else float(np.vdot(gradient, gradient - previous) / np.vdot(previous, previous))
        )
        direction, previous = max(weight, 0.0) * direction - gradient, gradient
        if np.vdot(direction, gradient) >= 0:
            direction = -gradient
        step, cost = direction * _LONGEST_STEP[which] / np.abs(direction).max(), misfit.cost(errors)
        while misfit.cost(errors + step) > cost + 0.3 * np.vdot(gradient, step):
            step = step / 2
            if np.abs(step).max() < _SHORTEST_STEP[which]:
                return errors
        errors = errors + step
    return errors


def alternate(sense: Sense, lines: Complex, start: Real) -> Fit:
    """Fit the errors of hybrid `lines` from `start`. The algorithm gives no deviations."""
    model, errors, cost, rounds = SignalModel(sense), start, np.inf, 0
    while rounds < _MAX_ROUNDS:
        misfit = Misfit.of(model, model.solve(lines, errors), lines, errors)
        errors = _conjugate_gradients(misfit, _conjugate_gradients(misfit, errors, DELAY), PHASE)
        previous, cost, rounds = cost, misfit.cost(errors), rounds + 1
        if abs(previous - cost) < _SETTLED * previous:  # The cost rises whenever LSQR gets by with one step fewer.
            break
    return Fit(errors, np.full_like(errors, np.nan), cost, rounds)
