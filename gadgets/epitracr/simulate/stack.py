"""The stack of slices: where each lies, which are excited together, and how the blips tell those apart."""

from fractions import Fraction
from functools import cached_property

import numpy as np

from epitracr.data.arrays import Index, Real
from epitracr.simulate.protocol import Protocol


class Stack:
    """A slice is named by its counter without multiband. Its rank is its place in the stack."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self._slices, self._multiband = protocol, protocol.slices, protocol.multiband

    @cached_property
    def ranks(self) -> list[int]:
        """The rank of each slice."""
        places = list(range(self._slices.count))
        if not self._slices.interleaved:
            return places
        second_first = self._multiband.siemens and len(places) % 2 == 0
        return places[1::2] + places[::2] if second_first else places[::2] + places[1::2]

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The slices of each excitation from the lowest up. The excitations are in the order of time."""
        count = self._protocol.groups
        if self._multiband.factor == 1:
            return [(slice_,) for slice_ in range(count)]
        firsts = list(range(count))
        order = self._multiband.order or (firsts[::2] + firsts[1::2] if self._slices.interleaved else firsts)
        return [tuple(np.argsort(self.ranks)[first::count].tolist()) for first in order]

    @cached_property
    def directions(self) -> Real:
        """Rows of read, phase and slice direction."""
        frame = np.eye(3)
        for axis, angle in enumerate(np.radians(self._slices.angles_deg)):
            first, second = (axis + 1) % 3, (axis + 2) % 3
            turn = np.eye(3)
            turn[[first, second], [first, second]] = np.cos(angle)
            turn[second, first], turn[first, second] = np.sin(angle), -np.sin(angle)
            frame = frame @ turn.T
        return frame

    @cached_property
    def positions_mm(self) -> Real:
        """[slice, 3]: the centre of each slice."""
        offsets = (np.array(self.ranks) - (self._slices.count - 1) / 2) * self._slices.spacing_mm
        return np.asarray(self._slices.centre_mm + np.outer(offsets, self.directions[2]))

    def shift(self, slice_: int) -> float:
        """Return the CAIPI shift in encoded FOVs."""
        return float(self._band(slice_) * self._blip / self._protocol.acceleration)

    def blip_phase(self, slice_: int, ky: Index) -> Real:
        """Return the phase that the slice gradient's blips give to these lines of a slice."""
        multiband, blip = self._multiband, self._blip
        step = (ky // self._protocol.acceleration + multiband.cycle_start) * blip.numerator % blip.denominator
        kz = (step - (blip.denominator - 1) / 2) / blip.denominator
        z = self.positions_mm[slice_] @ self.directions[2] / self._protocol.band_spacing_mm
        return np.asarray(-2 * np.pi * kz * (z if multiband.shared_phase else self._band(slice_)))

    def pulse_phase(self, slice_: int) -> float:
        """Return the phase that the multiband pulse gives to all lines of a slice."""
        random = np.random.default_rng([self._protocol.seed, 4, self.ranks[slice_] // self._protocol.groups])
        return self._multiband.band_phase * random.uniform(-1, 1)

    def _band(self, slice_: int) -> int:
        return self.ranks[slice_] // self._protocol.groups - self._multiband.unshifted_band

    @property
    def _blip(self) -> Fraction:
        """The turns of phase between neighbouring bands that each acquired line adds."""
        multiband = self._multiband
        if multiband.factor == 1 or not multiband.shift:
            return Fraction(0)
        return Fraction(self._protocol.acceleration if multiband.layout == "cmrr" else 1, multiband.shift)
