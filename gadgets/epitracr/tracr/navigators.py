"""What the navigators, echoes without phase encoding, tell about the errors and the frequency."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, adjoint, energy, phasor, positions
from epitracr.data.kspace import Echoes, KSpace, Trajectory
from epitracr.encoding.phase import wrap
from epitracr.encoding.readout import mix_coils, readout_operator
from epitracr.tracr.one_pass import ReducedCost, polarity_groups, refine, search

_DRIFT_SPREAD = 0.02
"""How far the drift is expected to move between two repetitions, in radians per echo."""
_SEARCHED_SETS = 16
"""A search over more sets takes seconds, so only their shared errors are searched for."""
_UNLIKE = 0.002
"""A loss of correlation between two navigators of one polarity that does no harm."""


def _pairs(navigators: Echoes) -> tuple[Index, Index]:
    """Return the navigators that have one of the same set two echoes later, and those."""
    sets = navigators.sets
    first = np.flatnonzero(sets[:-2] == sets[2:])
    return first, first + 2


def _advance(hybrid: Complex, navigators: Echoes) -> Complex:
    """Return [x]: the product whose angle is the off-resonance phase of two echoes."""
    first, second = _pairs(navigators)
    return np.asarray(np.einsum("nxc,nxc->x", hybrid[first].conj(), hybrid[second]), np.complex128)


def nearest_sets(sets: Index, known: Index) -> Index:
    """Return for each of `sets` the place of the nearest `known` one, of the same polarity if there is any."""
    distance = np.abs(known - sets[:, None])
    return np.asarray((distance + (distance.max() + 1) * (known % 2 != sets[:, None] % 2)).argmin(axis=1))


def navigator_errors(hybrid: Complex, navigators: Echoes, sets: Index) -> Real | None:
    """Return the errors [set, 2] of `sets`, or None if the navigators lack a polarity or any signal.

    The delay comes from the peak of the cross-correlation between the polarities, and Newton's
    method refines it. A shot without navigators takes the values of the nearest that has them.
    """
    own = navigators.sets
    measured = np.unique(own)
    if not np.isin(sets % 2, measured % 2).all() or not 0 < energy(hybrid) < np.inf:
        return None
    on_resonance = hybrid * phasor(-np.angle(_advance(hybrid, navigators).sum()) / 2 * navigators.echo)[:, None, None]
    means = np.stack([on_resonance[own == number].mean(axis=0) for number in measured], -1)
    q = (adjoint(means) @ means).astype(np.complex128) / len(measured)
    cost, reverse = ReducedCost(q, positions(len(q)), energy(means), means.size, len(means)), measured % 2 == 1
    if len(measured) > _SEARCHED_SETS:
        groups = polarity_groups(reverse)
        found = refine(cost, search(cost.shared(groups), np.arange(groups.max() + 1) > 0).errors[groups]).errors
    else:
        found = search(cost, reverse).errors
    errors: Real = found[nearest_sets(sets, measured)]
    return errors - errors[:1]


def navigator_lines(navigators: Echoes, readout: Trajectory, mixing: Complex) -> Complex:
    """Return the navigators as hybrid lines."""
    return readout_operator(readout)(mix_coils(navigators, mixing), navigators)


def measured_errors(kspace: KSpace, mixing: Complex, sets: Index) -> Real | None:
    """Return `navigator_errors` for a frame, or None if it has no usable navigators."""
    if kspace.navigators is None:
        return None
    return navigator_errors(navigator_lines(kspace.navigators, kspace.readout, mixing), kspace.navigators, sets)


@dataclass
class FrequencyTracker:
    """Follows one slice's frequency against that of its first navigators, or the second if those are much cleaner."""

    drift: float = 0.0
    """Radians from one echo to the next."""
    _first: Complex | None = None
    _seen: int = 0
    _unlike: float = 0.0

    @property
    def measured(self) -> bool:
        return self._first is not None

    @property
    def off_resonance(self) -> float:
        """That of the first navigators, in radians from one echo to the next."""
        return 0.0 if self._first is None else float(np.angle(self._first.sum())) / 2

    def update(self, hybrid: Complex, navigators: Echoes) -> None:
        """Measure the drift. Weak navigators move it little, and unusable ones not at all."""
        advance = _advance(hybrid, navigators)
        if not 0 < np.abs(advance).sum() < np.inf:
            return
        if self._seen < 2:  # A spike in the first navigators would read as a drift for the whole run.
            early, late = (float(np.linalg.norm(hybrid[lines])) for lines in _pairs(navigators))
            unlike = 1 - float(np.abs(advance).sum()) / (early * late)
            self._first = None if self._unlike > 3 * unlike + _UNLIKE else self._first
            self._seen, self._unlike = self._seen + 1, unlike
        if self._first is None:
            self._first = advance
            return
        columns = advance * self._first.conj() / np.maximum(np.abs(self._first), 1e-3 * np.abs(self._first).max())
        total = columns.sum()
        # The scatter of the columns about their common angle gives that angle's variance.
        variance = np.sum((columns * np.exp(-1j * np.angle(total))).imag ** 2) / (4 * abs(total) ** 2 + 1e-300)
        change = float(wrap(np.angle(total) - 2 * np.asarray(self.drift))) / 2
        self.drift += change * _DRIFT_SPREAD**2 / (_DRIFT_SPREAD**2 + float(variance))
