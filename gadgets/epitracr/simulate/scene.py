"""The head in the scanner: what it does, and what the coils see of it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.simulate.coils import sensitivities
from epitracr.simulate.head import HEIGHT_MM, Section, girth
from epitracr.simulate.protocol import Pose, Protocol
from epitracr.simulate.stack import Stack

_KEPT_MAP_VALUES = 2**24
"""128 MB of sensitivities, which a moving or breathing head needs again for every train."""


class State(NamedTuple):
    """All about the head that may change from one repetition to the next."""

    pose: Pose = (0.0, 0.0, 0.0)
    activation: float = 0.0
    phase_slopes: tuple[float, ...] = (0.0, 0.0, 0.0)
    lift_mm: float = 0.0


class _Tissue(NamedTuple):
    signal: Complex
    active: Real
    field: Real


def pixel_positions(size: int) -> Real:
    """Return positions in FOVs from pixel `size // 2`."""
    return (np.arange(size) - size // 2) / size


def waves(k: Real, positions: Real) -> Complex:
    """Return exp(-2 pi i k x) as [k, x]."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(k, positions)), np.complex64)


def phasor(angle: Real) -> Complex:
    """Return exp(i angle), several times as fast as the complex exponential does."""
    angle = angle.astype(np.float32, copy=False)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


class Scene:
    """The slices on a grid twice as fine as the image's. `y` and `x` are in FOVs of the image."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.stack = Stack(protocol)
        rows, columns = protocol.matrix
        self.y = pixel_positions(2 * round(rows * protocol.encoded_fov)) * protocol.encoded_fov
        self.x = pixel_positions(2 * columns)
        kept = _KEPT_MAP_VALUES // (protocol.coils.count * len(self.y) * len(self.x))
        self.maps = lru_cache(maxsize=max(1, kept))(self._maps)
        self._tissue = lru_cache(maxsize=protocol.slices.count)(self._new_tissue)

    def height(self, slice_: int) -> float:
        """Return where a slice cuts the head, from -1 to 1. Even a thin stack spreads out, so that slices differ."""
        count = self.protocol.slices.count
        return (self.stack.ranks[slice_] - (count - 1) / 3) / (0.7 * count + 2)

    def state(self, repetition: int) -> State:
        subject = self.protocol.subject
        pose = subject.poses[min(repetition, len(subject.poses) - 1)] if subject.poses else State().pose
        lift_mm = subject.lifts_mm[min(repetition, len(subject.lifts_mm) - 1)] if subject.lifts_mm else 0.0
        slopes = subject.phase_change * np.random.default_rng([self.protocol.seed, 1, repetition]).normal(size=3)
        return State(pose, subject.activation * (repetition // subject.block % 2), tuple(slopes.tolist()), lift_mm)

    def reference_state(self, *, cartesian: bool) -> State:
        pose = self.protocol.subject.reference_pose
        return State(pose) if pose else State() if cartesian else self.state(0)

    def section(self, slice_: int, state: State, y: Real, x: Real) -> Section:
        """Return the anatomy of a slice on the grid `y` by `x`."""
        (rows, columns), subject, pose = self.protocol.matrix, self.protocol.subject, state.pose
        height = float(np.clip(self.height(slice_) - state.lift_mm / HEIGHT_MM, -1.4, 1.4))
        size = subject.size * girth(height)
        points = (x - subject.centre[1] - pose[1] / columns) + 1j * (y[:, None] - subject.centre[0] - pose[0] / rows)
        points = (points * np.exp(-1j * np.radians(pose[2])) / size).astype(np.complex64)
        if slice_ in subject.empty_slices:
            points += 10
        return Section(points.imag, points.real, height, edge=0.4 / min(rows, columns) / size)

    def magnetisation(self, slice_: int, state: State) -> Complex:
        """Return [y, x] on the fine grid."""
        signal, active, _ = self._tissue(slice_, State(state.pose, lift_mm=state.lift_mm))
        constant, along_y, along_x = state.phase_slopes
        phase = np.outer(np.exp(1j * (constant + along_y * self.y)), np.exp(1j * along_x * self.x))
        return np.asarray(signal * (1 + state.activation * active) * phase, np.complex64)

    def evolution(self, slice_: int, state: State, times_ms: Real, added_hz: Real | float = 0.0) -> Complex:
        """Return [time, y, x]: the factor that the field and the decay have put on the magnetisation."""
        subject = self.protocol.subject
        signal, _, field = self._tissue(slice_, State(state.pose, lift_mm=state.lift_mm))
        times = times_ms.astype(np.float32)[:, None, None]
        hertz = self.protocol.handedness * (subject.field_map_hz * field + added_hz)
        factor = phasor(times * np.asarray(-2e-3 * np.pi * hertz, np.float32))
        if subject.t2_star_ms:
            # Fluid is bright and lasts; bone and scalp are dark and fade.
            factor *= np.exp(times * ((np.abs(signal) - 1.3) / (0.8 * subject.t2_star_ms)))
        return factor

    def maps_at(self, slice_: int, y: Real, x: Real) -> Complex:
        """Return the sensitivities [channel, y, x] on any grid."""
        protocol, count = self.protocol, self.protocol.slices.count
        centre_y, centre_x = protocol.subject.centre
        # In a helmet the stack spans 0.6 FOVs, as 144 mm of brain do.
        z = 0.6 * (self.stack.ranks[slice_] - (count - 1) / 2) / count if protocol.helmet else 0.2 * self.height(slice_)
        return sensitivities(protocol.coils, y - centre_y, x - centre_x, z, helmet=protocol.helmet)

    def _maps(self, slice_: int) -> Complex:
        return self.maps_at(slice_, self.y, self.x)

    def _new_tissue(self, slice_: int, state: State) -> _Tissue:
        section = self.section(slice_, state, self.y, self.x)
        return _Tissue(section.signal(), section.active(), section.field())
