"""The phases that errors put on the signal.

A delay and a phase act on a whole echo set, and are held as errors [set, 2]. All other terms are polynomials.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre, polynomial

from epitracr.data.arrays import Complex, Real, phasor, positions

PHASE, DELAY = 0, 1
SLOPE_TO_ERRORS = np.array([1, -1 / np.pi])
"""Turns the constant and the linear weight of a `Polynomial` into a phase and a delay."""


def ramps(x: Real) -> Real:
    """Return [x, 2]: the angle that a unit phase and a unit delay add to a hybrid line."""
    result = np.ones((len(x), 2))
    result[:, DELAY] = -2 * np.pi * x
    return result


def corrections(errors: Real, x: Real) -> Complex:
    """Return [x, set]: the factors that undo `errors`."""
    return phasor(-ramps(x) @ errors.T)


def wrap(angle: Real) -> Real:
    """Bring angles into -pi .. pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def difference(errors: Real, others: Real) -> Real:
    """Return `errors - others` with the phases wrapped."""
    change = errors - others
    change[:, PHASE] = wrap(change[:, PHASE])
    return change


def mismatch(errors: Real, others: Real, magnitude: Real) -> float:
    """Return the RMS angle over an image [..., x] by which two estimates differ, in the set where that is largest."""
    columns = np.square(magnitude).reshape(-1, magnitude.shape[-1]).sum(axis=0)
    chords = 2 * np.sin(ramps(positions(len(columns))) @ (errors - others).T / 2)
    return float(np.sqrt((columns @ chords**2).max() / max(float(columns.sum()), 1e-30)))


@dataclass(frozen=True)
class Basis:
    """Products of polynomials in x and y, each 1 at the edge of the FOV. The first two are 1 and x."""

    powers: tuple[tuple[int, int], ...]
    """Each term's degree in x and y."""
    shifts: tuple[float, ...] = (0.0,)
    """[band]: the CAIPI shifts. A polynomial moves along with its slice."""
    orthogonal: bool = False
    """Legendre polynomials in place of plain powers, which high orders need in single precision."""

    @classmethod
    def up_to(cls, order: int, shifts: tuple[float, ...] = (0.0,)) -> "Basis":
        """Return all terms of a total degree up to `order`, the lower degrees first."""
        return cls(tuple((total - j, j) for total in range(order + 1) for j in range(total + 1)), shifts, True)

    def factors(self, rows: int, x: Real) -> tuple[Real, Real]:
        """Return the factors [band, y, term] and [x, term]."""
        return _factors(self, rows, np.asarray(x, np.float64).tobytes())

    def values(self, rows: int, x: Real) -> Real:
        """Return [band, y, x, term]."""
        along_y, along_x = self.factors(rows, x)
        return along_y[:, :, None] * along_x


@lru_cache(maxsize=256)
def _factors(basis: Basis, rows: int, x: bytes) -> tuple[Real, Real]:
    of_x, of_y = np.array(basis.powers).T
    y = (positions(rows) - np.array(basis.shifts)[:, None] + 0.5) % 1 - 0.5
    table = legendre.legvander if basis.orthogonal else polynomial.polyvander
    along_y, along_x = table(2 * y, of_y.max())[..., of_y], table(2 * np.frombuffer(x), of_x.max())[..., of_x]
    return np.ascontiguousarray(along_y, np.float32), np.ascontiguousarray(along_x, np.float32)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A smooth function on each slice of a group."""

    basis: Basis
    weights: Real
    """[..., band, term]"""

    def on(self, rows: int, x: Real) -> Real:
        """Return [..., band, y, x]."""
        along_y, along_x = self.basis.factors(rows, x)
        return (along_y * self.weights[..., None, :].astype(np.float32)) @ along_x.T
