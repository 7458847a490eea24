"""Find the blips in a reference that was read with them, as CMRR's is."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.linalg import norm

from epitracr.data.arrays import Real, phasor, positions
from epitracr.protocol.multiband.blips import Blips
from epitracr.protocol.multiband.centre import Centre, magnitude, without_ghosts

_CLEARLY_SPARSER = 0.97
"""The shared phase spreads a head by 10 to 40%. A wrong guess at it was not seen to gain 1% on a sound one."""
_TRIED_SLICES = 8
_ALIKE = 0.8
"""The correlation from which two slices are neighbours. Made ones 25 mm apart have 0.9, and noise and a head 0.7."""
_OFF_CENTRE = 0.2
"""In FOVs. A head that lies further from the middle is taken to be shifted."""


def blips_of_reference(
    stack: Sequence[Centre], heights: Real, groups: int, steps: Sequence[Fraction]
) -> tuple[Blips, Fraction | None]:
    """Return the blips of slices from the lowest up, which lie at `heights` in band spacings, and any rival step.

    A shared phase shows as ghosts. Without one, each band is cleanly shifted, and the shift shows where two bands
    meet: the last slice of one and the first of the next are neighbours in the head.
    """
    tried = np.unique(np.linspace(0, len(stack) - 1, _TRIED_SLICES).round().astype(int))

    def spread(blips: Blips) -> float:
        """The blips' ghosts would mislead the search for the odd/even one, so they go first."""
        unblipped = [stack[rank].without(blips.phase(stack[rank].number, heights[rank])) for rank in tried]
        return sum(float(magnitude(replace(one, lines=one.lines[:, ::3])).sum()) for one in without_ghosts(unblipped))

    present = [Blips(step, start, from_isocentre=True) for step in steps if step for start in range(step.denominator)]
    if present and spread(best := min(present, key=spread)) < _CLEARLY_SPARSER * spread(Blips()):
        return best, None
    stack = without_ghosts(stack)

    def unshifted(rank: int, step: Fraction, bands: int) -> Centre:
        return stack[rank].without(Blips(step).phase(stack[rank].number, bands))

    seams = {rank: np.abs(stack[rank - 1].image()) for rank in range(groups, len(stack), groups)}

    def likeness(step: Fraction) -> float:
        pairs = [(below, np.abs(unshifted(rank, step, 1).image())) for rank, below in seams.items()]
        return float(sum(np.vdot(*pair) for pair in pairs) / sum(norm(one) * norm(other) for one, other in pairs))

    step, *others = sorted(steps, key=likeness, reverse=True)
    rival = others[0] if others and not likeness(step) > _ALIKE else None
    if not step or stack[0].acceleration > 1:
        return Blips(step), rival
    profile = np.sum([magnitude(unshifted(rank, step, rank // groups)).sum(axis=1) for rank in tried], axis=0)
    middle = np.angle(profile @ phasor(2 * np.pi * positions(len(profile)))) / (2 * np.pi)
    if stack[0].navigator_phase is None:  # Then half a FOV stays open until each slice is fitted.
        middle = (middle + 0.25) % 0.5 - 0.25
    if abs(middle) < min(_OFF_CENTRE, 0.75 / step.denominator):
        return Blips(step), rival
    band = min(range(step.denominator), key=lambda band: abs((middle + band * step + 0.5) % 1 - 0.5))
    return Blips(step, offset=-band), rival
