"""The centre of k-space. It shows how a scan is encoded at a fraction of the cost, and motion hardly changes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from epitracr.data.arrays import Complex, Index, Mask, Real, phasor, positions, sum_of_squares
from epitracr.data.kspace import Echoes, KSpace, Trajectory
from epitracr.encoding.readout import mix_coils, readout_operator, to_kspace

REACH = 16
"""Steps along ky, or half as many acquired lines if that is more: two cycles of the longest blip pattern."""
COLUMNS = 24
"""Leaves the echo inside under a delay of several steps."""
DELAYS = np.arange(-4, 4, 1 / 16)
"""Of reversed echoes, in steps."""


@dataclass(frozen=True, eq=False)
class Centre:
    """The central lines of a frame or reference, in order of ky."""

    lines: Complex
    """[line, x, coil]"""
    ky: Real
    """[line]: in steps of the scan."""
    number: Index
    """[line]: counted in acquired lines from the centre of k-space."""
    sets: Index
    """[line]"""
    acceleration: int
    navigator_phase: Real | None
    """[x]: the phase of reversed echoes, as the navigators show it."""

    @classmethod
    def of(cls, kspace: KSpace, mixing: Complex) -> Self:
        """Cut out the centre, in the virtual coils `mixing`."""
        echoes, ky = kspace.echoes, kspace.echoes.ky + kspace.ky_shift
        step = acceleration_of(kspace)
        central = np.sort(np.argsort(np.abs(ky), kind="stable")[: max(2 * REACH // step, REACH) + 1])
        order = np.argsort(ky[central])
        lines, ky = _hybrid(echoes, central, kspace.readout, mixing)[order], ky[central][order]
        phase, navigators = None, kspace.navigators
        if navigators and navigators.reverse.any() and not navigators.reverse.all():
            seen = _hybrid(navigators, np.arange(len(navigators.ky)), kspace.readout, mixing)
            phase = _linear((seen[navigators.reverse].mean(0) * seen[~navigators.reverse].mean(0).conj()).sum(-1))
        return cls(lines, ky * kspace.ky_step, ky // step, echoes.sets[central][order], step, phase)

    @property
    def reverse(self) -> Mask:
        """[line]"""
        return np.asarray(self.sets % 2 == 1)

    def without(self, phase: Real) -> Self:
        """Take a phase [line] or [line, x] off the lines."""
        return replace(self, lines=self.lines * phasor(-phase).reshape(len(phase), -1, 1))

    def navigated(self) -> Self:
        """Take off the ghost that the navigators show, if there are any."""
        return self if self.navigator_phase is None else self.without(np.outer(self.reverse, self.navigator_phase))

    def waves(self, y: Real) -> Complex:
        """Return the tapered inverse Fourier transform [y, line]."""
        taper = np.cos(np.pi / 2 * np.minimum(np.abs(self.ky) / (REACH + 1), 1)).astype(np.float32)
        return np.asarray(phasor(2 * np.pi * np.outer(y, self.ky)) * taper)

    def image(self, which: Mask | bool = True) -> Complex:
        """Return the coil images [y, x, coil] of some lines, over the FOV that the acceleration leaves."""
        return np.tensordot(self.waves(positions(2 * REACH) / self.acceleration) * which, self.lines, axes=1)


def acceleration_of(kspace: KSpace) -> int:
    """Return the ky steps from one acquired line to the next."""
    return max(1, int(np.ptp(kspace.echoes.ky)) // max(1, len(kspace.echoes.ky) - 1))


def without_ghosts(stack: Sequence[Centre]) -> list[Centre]:
    """Roughly correct single slices: by their navigators, or else so that their images are sparse.

    The sparsest image leaves a phase of pi open. One choice then holds for all slices, which keeps a CAIPI shift.
    """
    if all(one.navigator_phase is not None or not one.reverse.any() for one in stack):
        return [one.navigated() for one in stack]
    doubled = []
    for one in stack:
        forward, backward = one.image(~one.reverse), one.image(one.reverse)
        power = sum_of_squares(forward) + sum_of_squares(backward)
        product = (backward * forward.conj()).sum(-1) / np.sqrt(power + 1e-12)
        doubled.append(np.square(product).sum(0))
    shared = _linear(np.sum(doubled, axis=0))
    phases = [(shared + np.angle(np.vdot(phasor(shared), own))) / 2 for own in doubled]
    choices = [
        [one.without(np.outer(one.reverse, phase + turn)) for one, phase in zip(stack, phases, strict=True)]
        for turn in (0, np.pi)
    ]
    off_centre = 1 + np.square(positions(2 * REACH))
    return min(choices, key=lambda chosen: sum(off_centre @ magnitude(one).sum(1) for one in chosen))


def magnitude(centre: Centre) -> Real:
    """Return the root sum of squares [y, x]."""
    return np.sqrt(sum_of_squares(centre.image()))


def _linear(values: Complex) -> Real:
    """Return the straight line [x] that best follows the phase of `values`."""
    slopes = -2 * np.pi * np.outer(2 * DELAYS, positions(COLUMNS))
    sums = phasor(-slopes) @ values
    best = np.abs(sums).argmax()
    return np.asarray(slopes[best] + np.angle(sums[best]))


def _hybrid(echoes: Echoes, which: Index, readout: Trajectory, mixing: Complex) -> Complex:
    """Return some lines as [line, x, coil] on `COLUMNS` pixels. Lines that are not finite count as zeros."""
    every = [line for block in echoes.blocks for line in block]
    data = np.array([every[place] for place in which])
    data[~np.isfinite(data).all(axis=(1, 2))] = 0
    chosen = Echoes((data,), echoes.ky[which], echoes.reverse[which], echoes.shot[which])
    lines = to_kspace(readout_operator(readout)(mix_coils(chosen, mixing), chosen))
    kx = np.arange(readout.width) - readout.width // 2
    kept = np.abs(kx) < COLUMNS // 2
    cropped = np.zeros((*lines.shape[:2], COLUMNS), np.complex64)
    cropped[..., kx[kept]] = lines[..., kept] * np.cos(np.pi * kx[kept] / COLUMNS)
    return np.ascontiguousarray(fft.fftshift(fft.ifft(cropped, norm="ortho"), axes=2).swapaxes(1, 2))
