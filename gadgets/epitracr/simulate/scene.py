"""The head in the scanner: where the slices lie, and what the coils see of them."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.simulate.coils import sensitivities
from epitracr.simulate.head import Section, girth
from epitracr.simulate.protocol import Protocol


class State(NamedTuple):
    """All about the head that may change from one repetition to the next."""

    pose: tuple[float, float, float] = (0.0, 0.0, 0.0)
    activation: float = 0.0
    phase_slopes: tuple[float, ...] = (0.0, 0.0, 0.0)


def pixel_positions(size: int) -> Real:
    """Return positions in FOVs from pixel `size // 2`."""
    return (np.arange(size) - size // 2) / size


def waves(k: Real, positions: Real) -> Complex:
    """Return exp(-2 pi i k x) as [k, x]."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(k, positions)), np.complex64)


class Scene:
    """The slices on a grid twice as fine as the image's. `y` and `x` are in FOVs of the image."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        rows, columns = protocol.matrix
        self.y = pixel_positions(2 * round(rows * protocol.encoded_fov)) * protocol.encoded_fov
        self.x = pixel_positions(2 * columns)
        self.maps = lru_cache(maxsize=1)(self._maps)
        self._resting = lru_cache(maxsize=protocol.slices.count)(self._signal)

    @cached_property
    def ranks(self) -> list[int]:
        """The place in the stack of each slice counter."""
        places = list(range(self.protocol.slices.count))
        return places[::2] + places[1::2] if self.protocol.slices.interleaved else places

    @cached_property
    def directions(self) -> Real:
        """Rows of read, phase and slice direction."""
        frame = np.eye(3)
        for axis, angle in enumerate(np.radians(self.protocol.slices.angles_deg)):
            first, second = (axis + 1) % 3, (axis + 2) % 3
            turn = np.eye(3)
            turn[[first, second], [first, second]] = np.cos(angle)
            turn[second, first], turn[first, second] = np.sin(angle), -np.sin(angle)
            frame = frame @ turn.T
        return frame

    @cached_property
    def positions_mm(self) -> Real:
        """[slice, 3]: the centre of each slice."""
        slices = self.protocol.slices
        offsets = (np.array(self.ranks) - (slices.count - 1) / 2) * (slices.thickness_mm + slices.gap_mm)
        return np.asarray(slices.centre_mm + np.outer(offsets, self.directions[2]))

    def height(self, slice_: int) -> float:
        """Return where a slice cuts the head, from -1 to 1. Even a thin stack spreads out, so that slices differ."""
        count = self.protocol.slices.count
        return (self.ranks[slice_] - (count - 1) / 3) / (0.7 * count + 2)

    def state(self, repetition: int) -> State:
        subject = self.protocol.subject
        pose = subject.poses[min(repetition, len(subject.poses) - 1)] if subject.poses else State().pose
        slopes = subject.phase_change * np.random.default_rng([self.protocol.seed, 1, repetition]).normal(size=3)
        return State(pose, subject.activation * (repetition // subject.block % 2), tuple(slopes.tolist()))

    def section(self, slice_: int, pose: tuple[float, float, float], y: Real, x: Real) -> Section:
        """Return the anatomy of a slice on the grid `y` by `x`."""
        rows, columns = self.protocol.matrix
        size = self.protocol.subject.size * girth(self.height(slice_))
        points = (x - pose[1] / columns) + 1j * (y[:, None] - pose[0] / rows)
        points = (points * np.exp(-1j * np.radians(pose[2])) / size).astype(np.complex64)
        return Section(points.imag, points.real, self.height(slice_), edge=0.4 / min(rows, columns) / size)

    def magnetisation(self, slice_: int, state: State) -> Complex:
        """Return [y, x] on the fine grid."""
        signal, active = self._resting(slice_, state.pose)
        constant, along_y, along_x = state.phase_slopes
        phase = np.outer(np.exp(1j * (constant + along_y * self.y)), np.exp(1j * along_x * self.x))
        return np.asarray(signal * (1 + state.activation * active) * phase, np.complex64)

    def maps_at(self, slice_: int, y: Real, x: Real) -> Complex:
        """Return the sensitivities [channel, y, x] on any grid."""
        return sensitivities(self.protocol.coils, y, x, 0.2 * self.height(slice_))

    def _maps(self, slice_: int) -> Complex:
        return self.maps_at(slice_, self.y, self.x)

    def _signal(self, slice_: int, pose: tuple[float, float, float]) -> tuple[Complex, Real]:
        section = self.section(slice_, pose, self.y, self.x)
        return section.signal(), section.active()
