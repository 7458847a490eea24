"""What a perfect reconstruction of a simulated scan would find."""

from functools import cached_property
from pathlib import Path

import numpy as np

from epitracr.data.arrays import Complex, Index, Mask, Real
from epitracr.simulate.field import breath, breathing_field
from epitracr.simulate.gradient import ECHO_SPACING_MS
from epitracr.simulate.head import MARKER, Section, girth
from epitracr.simulate.scene import Scene, pixel_positions, waves
from epitracr.simulate.sequence import echo_times_ms, trains

FORMAT_VERSION = 1
_DIFFUSIVITY = 0.8e-3
"""Of brain tissue, in mm^2/s."""


class Truth:
    """Slices are in the order of their counters, images the right way round. Each part is computed when asked for."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._protocol = scene.protocol
        self._slices = range(scene.protocol.slices.count)

    @cached_property
    def image(self) -> Real:
        """[slice, y, x]: the first repetition at weight 1, without noise, at the acquired resolution."""
        return np.stack([self.image_at(0, slice_) for slice_ in self._slices])

    def image_at(self, repetition: int, slice_: int, echo: int = 0) -> Real:
        """Return [y, x] at weight 1, with that motion, activation, distortion and decay."""
        scene, protocol, state = self._scene, self._protocol, self._scene.state(repetition)
        rows, columns = protocol.matrix
        steps, kx = pixel_positions(protocol.rows) * protocol.rows, pixel_positions(columns) * columns
        ky = steps / protocol.encoded_fov
        magnetisation = scene.magnetisation(slice_, state)
        if protocol.subject.field_map_hz or protocol.subject.t2_star_ms:
            echoes = steps * protocol.handedness * protocol.phase_encoding.blip / protocol.shots / protocol.acceleration
            evolution = scene.evolution(slice_, state, echo_times_ms(protocol)[echo] + ECHO_SPACING_MS * echoes)
            hybrid = (waves(ky, scene.y)[:, None] @ (evolution * magnetisation))[:, 0]
        else:
            hybrid = waves(ky, scene.y) @ magnetisation
        kspace = hybrid @ waves(kx, scene.x).T / magnetisation.size
        return np.asarray(np.abs(waves(-pixel_positions(rows), ky) @ kspace @ waves(-kx, pixel_positions(columns))))

    @cached_property
    def mask(self) -> Mask:
        """[slice, y, x]: the head in the first repetition, with a margin of about a pixel."""
        return np.stack([section.outline() > 0.002 for section in self._sections()])

    @cached_property
    def active(self) -> Mask:
        """[slice, y, x]: the patch in which the BOLD change is at least nine tenths of `subject.activation`."""
        return np.stack([section.active() > 0.9 for section in self._sections()])

    @cached_property
    def maps(self) -> Complex:
        """[slice, coil, y, x] over the encoded FOV, as a plain inverse FFT shows them and as `--maps` takes them."""
        protocol = self._protocol
        y = protocol.handedness * pixel_positions(protocol.rows) * protocol.encoded_fov
        x = protocol.handedness * pixel_positions(protocol.matrix[1])
        return np.stack([self._scene.maps_at(slice_, y, x) for slice_ in self._slices])

    @cached_property
    def weight(self) -> Real:
        """[repetition, echo, set]: the factor on `image`. Set here is MRD's counter."""
        protocol, subject = self._protocol, self._protocol.subject
        by_repetition = np.resize(subject.weights, protocol.repetitions)
        b_values = np.resize(protocol.diffusion.b_values or (0.0,), protocol.repetitions)
        by_repetition = by_repetition * np.exp(-_DIFFUSIVITY * b_values)
        by_echo = subject.echo_weight ** np.arange(protocol.echoes)
        by_set = subject.set_weight ** np.arange(protocol.sets)
        return np.asarray(by_repetition[:, None, None] * by_echo[:, None] * by_set)

    @cached_property
    def delay(self) -> Real:
        """[repetition, slice, echo set] in k-space steps."""
        errors = self._protocol.errors
        return self._by_echo_set(errors.delay, errors.delay_drift, errors.delay_per_slice, stream=2)

    @cached_property
    def phase(self) -> Real:
        """[repetition, slice, echo set] in radians."""
        errors = self._protocol.errors
        return self._by_echo_set(errors.phase, errors.phase_drift, errors.phase_per_slice, stream=3)

    @cached_property
    def field_hz(self) -> Real:
        """[repetition, slice, shot]: the mean over the head of off-resonance, drift and breathing."""
        scene, protocol, errors = self._scene, self._protocol, self._protocol.errors
        y, x = map(pixel_positions, protocol.matrix)
        field = np.zeros((protocol.repetitions, protocol.slices.count, protocol.shots))
        for train in trains(protocol) if protocol.subject.breathing_hz else ():
            if not (train.is_reference or train.contrast or train.set or train.average):
                for slice_ in train.slices:
                    inside = self.mask[slice_]
                    hertz = breathing_field(breath(protocol.subject, train.excited_ms), y, x, scene.height(slice_))
                    field[train.repetition, slice_, train.shot] = hertz[inside].sum() / max(1, inside.sum())
        return field + errors.off_resonance_hz + errors.frequency_drift_hz * np.arange(len(field))[:, None, None]

    @cached_property
    def groups(self) -> Index:
        """[group, band]: the slices of each excitation from the lowest up. The groups are in the order of time."""
        return np.array(self._scene.stack.groups)

    @cached_property
    def shift(self) -> Real:
        """[slice]: the CAIPI shift in encoded FOVs. A collapsed line has the slice times exp(-2 pi i ky shift)."""
        return np.array([self._scene.stack.shift(slice_) for slice_ in self._slices])

    @cached_property
    def marker_ras(self) -> Real:
        """[slice, 3]: the brightest spot of each slice of a head at rest, in RAS millimetres."""
        scene, protocol, stack = self._scene, self._protocol, self._scene.stack
        sizes = [protocol.subject.size * girth(scene.height(slice_)) for slice_ in self._slices]
        in_plane_mm = (np.outer(sizes, MARKER) + protocol.subject.centre) * protocol.matrix * protocol.pixel_mm
        return np.asarray((stack.positions_mm + in_plane_mm @ stack.directions[1::-1]) * (-1, -1, 1))

    def save(self, path: Path) -> None:
        """Write all parts but the maps as a NumPy archive."""
        parts = ("image", "mask", "active", "weight", "delay", "phase", "marker_ras", "field_hz", "groups", "shift")
        with path.open("wb") as file:
            np.savez_compressed(file, version=FORMAT_VERSION, **{name: getattr(self, name) for name in parts})

    def _sections(self) -> list[Section]:
        y, x = map(pixel_positions, self._protocol.matrix)
        return [self._scene.section(slice_, self._scene.state(0), y, x) for slice_ in self._slices]

    def _by_echo_set(self, start: float, drift: float, per_slice: float, stream: int) -> Real:
        protocol, errors = self._protocol, self._protocol.errors
        random = np.random.default_rng([protocol.seed, stream])
        shape = (protocol.repetitions, protocol.slices.count, 2 * protocol.shots)
        lasting = errors.shot_scatter * random.normal(size=shape[1:])
        lasting[:, :2] = 0
        values = lasting + errors.jitter * random.normal(size=shape)
        shared = start + drift * np.arange(shape[0])[:, None] + per_slice * np.array(self._scene.stack.ranks)
        values[..., 1::2] += shared[..., None]
        values[..., 0] = 0
        if protocol.readout.polarity == "flyback":
            values[..., 1::2] = 0
        return values
