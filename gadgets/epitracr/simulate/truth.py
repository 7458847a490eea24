"""What a perfect reconstruction of a simulated scan would find."""

from functools import cached_property
from pathlib import Path

import numpy as np

from epitracr.data.arrays import Complex, Mask, Real
from epitracr.simulate.head import MARKER, Section, girth
from epitracr.simulate.scene import Scene, pixel_positions, waves

FORMAT_VERSION = 1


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

    def image_at(self, repetition: int, slice_: int) -> Real:
        """Return [y, x] at weight 1, with the motion and activation of that repetition."""
        scene, protocol = self._scene, self._protocol
        rows, columns = protocol.matrix
        along_y = _band_limit(protocol.rows, protocol.encoded_fov, pixel_positions(rows), scene.y)
        along_x = _band_limit(columns, 1.0, pixel_positions(columns), scene.x)
        return np.asarray(np.abs(along_y @ scene.magnetisation(slice_, scene.state(repetition)) @ along_x.T))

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
        sign = -1 if protocol.siemens else 1
        y = sign * pixel_positions(protocol.rows) * protocol.encoded_fov
        x = sign * pixel_positions(protocol.matrix[1])
        return np.stack([self._scene.maps_at(slice_, y, x) for slice_ in self._slices])

    @cached_property
    def weight(self) -> Real:
        """[repetition, echo, set]: the factor on `image`. Set here is MRD's counter."""
        protocol, subject = self._protocol, self._protocol.subject
        by_repetition = np.resize(subject.weights, protocol.repetitions)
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
    def marker_ras(self) -> Real:
        """[slice, 3]: the brightest spot of each slice of a head at rest, in RAS millimetres."""
        scene, protocol = self._scene, self._protocol
        y_mm, x_mm = np.multiply(MARKER, protocol.matrix) * protocol.pixel_mm * protocol.subject.size
        in_plane = x_mm * scene.directions[0] + y_mm * scene.directions[1]
        sizes = [girth(scene.height(slice_)) for slice_ in self._slices]
        return np.asarray((scene.positions_mm + np.outer(sizes, in_plane)) * (-1, -1, 1))

    def save(self, path: Path) -> None:
        """Write all parts but the maps as a NumPy archive."""
        parts = ("image", "mask", "active", "weight", "delay", "phase", "marker_ras")
        with path.open("wb") as file:
            np.savez_compressed(file, version=FORMAT_VERSION, **{name: getattr(self, name) for name in parts})

    def _sections(self) -> list[Section]:
        y, x = map(pixel_positions, self._protocol.matrix)
        return [self._scene.section(slice_, self._scene.state(0).pose, y, x) for slice_ in self._slices]

    def _by_echo_set(self, start: float, drift: float, per_slice: float, stream: int) -> Real:
        protocol, errors = self._protocol, self._protocol.errors
        random = np.random.default_rng([protocol.seed, stream])
        shape = (protocol.repetitions, protocol.slices.count, 2 * protocol.shots)
        lasting = errors.shot_scatter * random.normal(size=shape[1:])
        lasting[:, :2] = 0
        values = lasting + errors.jitter * random.normal(size=shape)
        shared = start + drift * np.arange(shape[0])[:, None] + per_slice * np.array(self._scene.ranks)
        values[..., 1::2] += shared[..., None]
        values[..., 0] = 0
        if protocol.readout.polarity == "flyback":
            values[..., 1::2] = 0
        return values


def _band_limit(size: int, fov: float, coarse: Real, fine: Real) -> Complex:
    """Return [coarse, fine], which keeps the `size` central steps of k-space."""
    k = pixel_positions(size) * size / fov
    return waves(k, coarse).conj().T @ waves(k, fine) / len(fine)
