"""The samples of each train: equation 1 of the paper, and the errors beyond it, summed directly over a fine grid."""

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.simulate.gradient import Gradient
from epitracr.simulate.protocol import Protocol, Reference
from epitracr.simulate.scene import Scene, State, waves
from epitracr.simulate.sequence import Train
from epitracr.simulate.truth import Truth


def reference_readout(protocol: Protocol) -> tuple[int, int]:
    """Return the matrix and the oversampling along the readout of a Cartesian reference."""
    reference = protocol.reference or Reference()
    return reference.width or protocol.matrix[1], reference.oversampling or protocol.readout.oversampling


class Signal:
    """Computes noiseless lines. The sum along y is kept for as long as the head stays as it is."""

    def __init__(self, scene: Scene, truth: Truth) -> None:
        self._scene, self._truth, self._protocol = scene, truth, scene.protocol
        protocol = scene.protocol
        self._handedness = -1 if protocol.siemens else 1
        self._x = self._handedness * scene.x
        self._y = self._handedness * scene.y / protocol.encoded_fov
        self._gradient = Gradient.of(protocol)
        forward = waves(self._gradient.k(protocol.errors.late_us), self._x).T * self._off_centre()
        self._readouts = (forward, forward.conj())
        self._kept: dict[tuple[int, bytes], tuple[State, Complex]] = {}

    def __call__(self, train: Train) -> Complex:
        """Return [line, coil, sample] in the order of time."""
        if train.cartesian:
            return self._cartesian(train)
        ky = train.ky + self._protocol.errors.ky_shift * train.reverse
        hybrid = self._summed_along_y(train.slice, self._scene.state(train.repetition), ky)
        factors = self._errors(train) * np.float32(self._truth.weight[train.repetition, train.contrast, train.set])
        lines = np.empty((*hybrid.shape[:2], self._gradient.samples), np.complex64)
        for which, readout in zip((~train.reverse, train.reverse), self._readouts, strict=True):
            lines[which] = _summed_along_x(hybrid[which] * factors[which, None], readout)
        return self._off_resonant(train, lines)

    def _cartesian(self, train: Train) -> Complex:
        width, oversampling = reference_readout(self._protocol)
        samples = width * oversampling
        ky = train.ky / (self._protocol.reference or Reference()).fov
        hybrid = self._summed_along_y(train.slice, State(), ky)
        return _summed_along_x(hybrid, waves((np.arange(samples) - samples // 2) / oversampling, self._x).T)

    def _summed_along_y(self, slice_: int, state: State, ky: Real) -> Complex:
        """Return [line, coil, x], scaled so that a unitary inverse FFT gives the magnetisation."""
        key = (slice_, ky.tobytes())
        if key not in self._kept or self._kept[key][0] != state:
            scale = (self._protocol.rows * self._protocol.matrix[1]) ** 0.5 / (len(self._y) * len(self._x))
            seen = self._scene.maps(slice_) * (self._scene.magnetisation(slice_, state) * scale)
            self._kept[key] = state, np.ascontiguousarray((waves(ky, self._y) @ seen).transpose(1, 0, 2))
        return self._kept[key][1]

    def _errors(self, train: Train) -> Complex:
        """Return [line, x]: the factor exp(i (phase - 2 pi delay x)) with all that acts like it."""
        errors, navigators, reverse = self._protocol.errors, self._protocol.navigators, train.reverse
        where = train.repetition, train.slice, 2 * train.shot + reverse
        along = np.linspace(-0.5, 0.5, len(reverse) - train.navigators)

        def by_line(by_set: Real, of_navigators: float, over_train: float) -> Real:
            extra = np.concatenate([np.full(train.navigators, of_navigators), over_train * along])
            return np.asarray(by_set[where] + reverse * extra)[:, None]

        delay = by_line(self._truth.delay, navigators.delay_error, errors.train_delay)
        phase = by_line(self._truth.phase, navigators.phase_error, errors.train_phase)
        curve = np.outer(reverse, errors.cubic_phase * (2 * self._x) ** 3)
        angle = (phase - 2 * np.pi * delay * self._x + curve).astype(np.float32)
        return np.asarray(np.cos(angle) + 1j * np.sin(angle), np.complex64)

    def _off_resonant(self, train: Train, lines: Complex) -> Complex:
        errors = self._protocol.errors
        hertz = errors.off_resonance_hz + errors.frequency_drift_hz * train.repetition
        if hertz:
            seconds = train.times_ms[:, None, None] * 1e-3 + self._gradient.times_us * 1e-6
            lines *= np.exp(-2j * np.pi * self._handedness * hertz * seconds).astype(np.complex64)
        return lines

    def _off_centre(self) -> Complex:
        """Return [sample]: the phase that a receiver tuned to the flat top leaves on the ramps of a forward line.

        A sequence that supplies its trajectory is taken to follow the ramps with its receiver phase.
        """
        scene, protocol = self._scene, self._protocol
        shift = self._handedness * scene.positions_mm[0] @ scene.directions[0] / protocol.fov_mm
        shift *= protocol.readout.stated_in != "trajectory"
        return np.asarray(np.exp(-2j * np.pi * shift * self._gradient.behind_flat_top()), np.complex64)


def _summed_along_x(hybrid: Complex, readout: Complex) -> Complex:
    return (hybrid.reshape(-1, len(readout)) @ readout).reshape(*hybrid.shape[:2], readout.shape[1])
