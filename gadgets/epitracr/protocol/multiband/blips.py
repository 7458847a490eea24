"""The phase that blips of the slice gradient give to each line of each band (Setsompop et al., MRM 2012)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Index, Real, phasor

_OFFSETS = 240
"""Tried for each band spacing. That leaves at most 0.004 rad, and holds every half, third and quarter."""


@dataclass(frozen=True)
class Blips:
    """The blips step through a cycle of kz, so a band's phase is a sawtooth times its height in band spacings.

    A whole number of spacings makes the CAIPI shift. What is left over is the phase that a group shares.
    """

    step: Fraction = Fraction(0)
    """The turns that each acquired line adds between neighbouring bands, from -1/2 to 1/2."""
    start: int = 0
    """The place of the centre line in the cycle."""
    offset: float = 0.0
    """The height of every group's lowest band, beyond what `from_isocentre` adds."""
    from_isocentre: bool = False
    """Whether heights count from the isocentre, as they do unless the scanner has removed the shared phase."""

    def lowest(self, height: float) -> float:
        """Return the height at which the blips see a group's lowest band, which is `height` above the isocentre."""
        return self.offset + self.from_isocentre * height

    def phase(self, number: Index, height: float | Real) -> Real:
        """Return the phase [..., line] of the acquired lines `number`, for bands that the blips see at `height`."""
        kz = (number + self.start) * self.step.numerator % self.step.denominator / self.step.denominator
        return np.asarray(-2 * np.pi * np.multiply.outer(height, kz))


def folded(step: Fraction) -> Fraction:
    """Return the step from -1/2 to 1/2 that gives the same lines."""
    return Fraction(1, 2) - (Fraction(1, 2) - step) % 1


def usual_steps(factor: int) -> list[Fraction]:
    """Return the steps of cycles of up to 6 lines, and of one line for each band. Short cycles come first."""
    periods = sorted({*range(1, 7), factor})
    return list(dict.fromkeys(folded(Fraction(turns, period)) for period in periods for turns in range(period)))


class SharedPhase(NamedTuple):
    """What the lines of a group carry beyond the shifts of its bands against the lowest."""

    factors: Complex
    """[line]: their size is their weight."""
    number: Index
    """[line]"""
    apart: Index
    """[line]: lines that differ in this have an unknown phase between them."""


def fit_blips(step: Fraction, measured: Sequence[SharedPhase], heights: Sequence[float], tolerance: float) -> Blips:
    """Return the blips that explain the shared phase of groups at `heights`.

    What sequences are known to do is exact. So it is kept unless another offset fits better by `tolerance` radians.
    """
    period = step.denominator
    if period == 1:
        return Blips()
    total = sum(float(np.abs(one.factors).sum()) for one in measured) or 1.0

    def misfits(blips: Blips, offsets: Real) -> Real:
        agreement = np.zeros(len(offsets))
        for one, height in zip(measured, heights, strict=True):
            left = one.factors * phasor(-blips.phase(one.number, offsets + blips.lowest(height)))
            agreement += np.abs(left @ (one.apart[:, None] == np.unique(one.apart))).sum(axis=1)
        return np.asarray(np.sqrt(2 * np.maximum(0, 1 - agreement / total)))

    offsets = np.arange(period * _OFFSETS) / _OFFSETS
    cycles = [Blips(step, start, 0.0, present) for present in (False, True) for start in range(period)]
    table = np.array([misfits(blips, offsets) for blips in cycles])
    cycle, place = np.unravel_index(table.argmin(), table.shape)
    known = list(known_blips(step))
    misses = np.array([misfits(blips, np.zeros(1))[0] for blips in known])
    if misses.min() <= table.min() + tolerance:
        return known[int(np.argmax(misses <= misses.min() + tolerance / 4))]
    return replace(cycles[cycle], offset=float(offsets[place]))


def known_blips(step: Fraction) -> Iterator[Blips]:
    """Yield what sequences do, the plainest first: remove the shared phase for one band, or leave it."""
    yield from (Blips(step, offset=-band) for band in range(step.denominator))
    yield from (Blips(step, start, from_isocentre=True) for start in range(step.denominator))
