"""The samples of each train: equation 1 of the paper, and the errors beyond it, summed directly over a fine grid."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.simulate.field import breath, breathing_field, shot_phase
from epitracr.simulate.gradient import Gradient
from epitracr.simulate.protocol import Protocol, Reference
from epitracr.simulate.scene import Scene, State, phasor, waves
from epitracr.simulate.sequence import Train
from epitracr.simulate.truth import Truth


def reference_readout(protocol: Protocol) -> tuple[int, int]:
    """Return the matrix and the oversampling along the readout of a Cartesian reference."""
    reference = protocol.reference or Reference()
    return reference.width or protocol.matrix[1], reference.oversampling or protocol.readout.oversampling


class _Shot(NamedTuple):
    """All that the sum along y depends on, and that may differ when a train comes again."""

    state: State
    breath_hz: tuple[float, float] = (0.0, 0.0)
    phase_size: float = 0.0
    phase_seed: tuple[int, ...] = ()


class Signal:
    """Computes noiseless lines. The sum along y is kept for as long as the head stays as it is."""

    def __init__(self, scene: Scene, truth: Truth) -> None:
        self._scene, self._truth, self._protocol = scene, truth, scene.protocol
        protocol = scene.protocol
        self._x = protocol.handedness * scene.x
        self._y = protocol.handedness * scene.y / protocol.encoded_fov
        self._scale = (protocol.rows * protocol.matrix[1]) ** 0.5 / (len(self._y) * len(self._x))
        self._gradient = Gradient.of(protocol)
        forward = waves(self._gradient.k(protocol.errors.late_us), self._x).T * self._off_centre()
        self._readouts = (forward, forward.conj())
        self._kept: dict[tuple[int, bytes, int], tuple[_Shot, Complex]] = {}

    def __call__(self, train: Train) -> Complex:
        """Return [line, coil, sample] in the order of time."""
        if train.cartesian:
            return self._cartesian(train)
        if train.single_band:
            weight = self._protocol.subject.echo_weight**train.contrast
        else:
            weight = self._truth.weight[train.repetition, train.contrast, train.set]
        hybrid = reduce(
            np.add,
            (
                self._hybrid(train, one) * (self._errors(train, one) * np.float32(weight))[:, None]
                for one in train.slices
            ),
        )
        lines = np.empty((*hybrid.shape[:2], self._gradient.samples), np.complex64)
        for which, readout in zip((~train.reverse, train.reverse), self._readouts, strict=True):
            lines[which] = _summed_along_x(hybrid[which], readout)
        return self._off_resonant(train, lines)

    def _cartesian(self, train: Train) -> Complex:
        width, oversampling = reference_readout(self._protocol)
        samples = width * oversampling
        ky = train.ky / (self._protocol.reference or Reference()).fov
        hybrid = self._summed_along_y(train.slices[0], self._scene.reference_state(cartesian=True), ky)
        return _summed_along_x(hybrid, waves((np.arange(samples) - samples // 2) / oversampling, self._x).T)

    def _hybrid(self, train: Train, slice_: int) -> Complex:
        """Return [line, coil, x] of one slice of an EPI train."""
        errors, subject, shot = self._protocol.errors, self._protocol.subject, self._shot(train, slice_)
        ky = train.ky + (errors.ky_shift + errors.ky_shift_per_slice * self._scene.stack.ranks[slice_]) * train.reverse
        evolves = subject.field_map_hz or subject.t2_star_ms or subject.breathing_hz or shot.phase_size
        key = (slice_, ky.tobytes(), train.contrast if evolves else 0)
        if key not in self._kept or self._kept[key][0] != shot:
            evolution = self._evolution(train, slice_, shot) if evolves else None
            self._kept[key] = shot, self._summed_along_y(slice_, shot.state, ky, evolution)
        return self._kept[key][1]

    def _shot(self, train: Train, slice_: int) -> _Shot:
        protocol = self._protocol
        breath_hz = breath(protocol.subject, train.excited_ms)
        if train.is_reference:
            return _Shot(self._scene.reference_state(cartesian=False), breath_hz)
        size = protocol.diffusion.shot_phase * (protocol.diffusion.b_value(train.repetition) / 1000) ** 0.5
        seed = (protocol.seed, 5, train.repetition, slice_, train.shot, train.set, train.average) if size else ()
        return _Shot(self._scene.state(train.repetition), breath_hz, size, seed)

    def _evolution(self, train: Train, slice_: int, shot: _Shot) -> Complex:
        """Return [line, y, x]: the factor on the magnetisation at the middle of each line."""
        scene = self._scene
        breathing = breathing_field(shot.breath_hz, scene.y, scene.x, scene.height(slice_))
        evolution = scene.evolution(slice_, shot.state, train.times_ms, breathing)
        if shot.phase_size:
            evolution[train.navigators :] *= phasor(shot.phase_size * shot_phase(shot.phase_seed, scene.y, scene.x))
        return evolution

    def _summed_along_y(self, slice_: int, state: State, ky: Real, evolution: Complex | None = None) -> Complex:
        """Return [line, coil, x], scaled so that a unitary inverse FFT gives the magnetisation."""
        seen = self._scene.maps(slice_) * (self._scene.magnetisation(slice_, state) * self._scale)
        if evolution is None:
            return np.ascontiguousarray((waves(ky, self._y) @ seen).transpose(1, 0, 2))
        kernel = np.ascontiguousarray((evolution * waves(ky, self._y)[..., None]).transpose(2, 0, 1))
        return np.ascontiguousarray((kernel @ np.ascontiguousarray(seen.T)).transpose(1, 2, 0))

    def _errors(self, train: Train, slice_: int) -> Complex:
        """Return [line, x]: the factor exp(i (phase - 2 pi delay x)) with all that acts like it."""
        errors, navigators, reverse = self._protocol.errors, self._protocol.navigators, train.reverse
        where = train.repetition, slice_, 2 * train.shot + reverse
        along = np.linspace(-0.5, 0.5, len(reverse) - train.navigators)

        def by_line(by_set: Real, of_navigators: float, over_train: float) -> Real:
            extra = np.concatenate([np.full(train.navigators, of_navigators), over_train * along])
            return np.asarray(by_set[where] + reverse * extra)[:, None]

        delay = by_line(self._truth.delay, navigators.delay_error, errors.train_delay)
        phase = by_line(self._truth.phase, navigators.phase_error, errors.train_phase)
        cubic = errors.cubic_phase + errors.cubic_phase_per_slice * self._scene.stack.ranks[slice_]
        curve = np.outer(reverse, cubic * (2 * self._x) ** 3)
        return phasor(phase - 2 * np.pi * delay * self._x + curve + self._multiband_phase(train, slice_)[:, None])

    def _multiband_phase(self, train: Train, slice_: int) -> Real:
        """Return [line]. Navigators have no blips."""
        stack, cmrr = self._scene.stack, self._protocol.multiband.layout == "cmrr"
        if len(train.slices) > 1 or (train.single_band and cmrr):
            return stack.pulse_phase(slice_) + stack.blip_phase(slice_, train.ky) * train.is_echo
        return np.zeros(len(train.ky))

    def _off_resonant(self, train: Train, lines: Complex) -> Complex:
        errors = self._protocol.errors
        hertz = errors.off_resonance_hz + errors.frequency_drift_hz * train.repetition
        if hertz:
            seconds = train.times_ms[:, None, None] * 1e-3 + self._gradient.times_us * 1e-6
            lines *= np.exp(-2j * np.pi * self._protocol.handedness * hertz * seconds).astype(np.complex64)
        return lines

    def _off_centre(self) -> Complex:
        """Return [sample]: the phase that a receiver tuned to the flat top leaves on the ramps of a forward line.

        A sequence that supplies its trajectory is taken to follow the ramps with its receiver phase.
        """
        stack, protocol = self._scene.stack, self._protocol
        shift = protocol.handedness * stack.positions_mm[0] @ stack.directions[0] / protocol.fov_mm
        shift *= protocol.readout.stated_in != "trajectory"
        return np.asarray(np.exp(-2j * np.pi * shift * self._gradient.behind_flat_top()), np.complex64)


def _summed_along_x(hybrid: Complex, readout: Complex) -> Complex:
    return (hybrid.reshape(-1, len(readout)) @ readout).reshape(*hybrid.shape[:2], readout.shape[1])
