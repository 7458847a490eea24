"""A simulated scan: its header, its lines and the truth."""

from collections.abc import Iterator

import numpy as np

from epitracr.data.arrays import Complex
from epitracr.data.headers import Flag
from epitracr.data.messages import Lines
from epitracr.simulate.coils import noise_mixing
from epitracr.simulate.converter import labelled, plain_lines
from epitracr.simulate.gradient import WINDOW_US
from epitracr.simulate.header import header_xml
from epitracr.simulate.protocol import Protocol
from epitracr.simulate.scene import Scene
from epitracr.simulate.sequence import Train, trains
from epitracr.simulate.signal import Signal
from epitracr.simulate.truth import Truth

_NOISE_SAMPLES, _NOISE_DWELL_US = 128, 5.0
_EXTRA_KINDS = (
    Flag.DUMMY,
    Flag.HP_FEEDBACK,
    Flag.RT_FEEDBACK | Flag.NAVIGATION,
    Flag.SURFACE_COIL,
    Flag.STABILISATION_REFERENCE,
    Flag.STABILISATION,
)


class SimulatedScan:
    """A scan whose lines are computed as they are read."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.xml = header_xml(protocol)
        self._scene = Scene(protocol)
        self._mixing = noise_mixing(protocol.coils)
        self.truth = Truth(self._scene)

    def lines(self) -> Iterator[Lines]:
        """Yield one block for each echo train, the same on every call. Memory does not grow with the repetitions."""
        count = 0
        for block in self._blocks():
            block.head["scan_counter"] = count + np.arange(len(block))
            block.data[...] *= np.float32(self.protocol.converter.scale)
            count += len(block)
            yield block

    def _blocks(self) -> Iterator[Lines]:
        protocol = self.protocol
        of_noise, of_extras, of_reference, of_images = np.random.default_rng([protocol.seed, 0]).spawn(4)
        if protocol.coils.noise_lines and "noise" in protocol.parts:
            noise = self._noise(of_noise, protocol.coils.noise_lines, _NOISE_SAMPLES, _NOISE_DWELL_US)
            yield plain_lines(noise, Flag.NOISE, _NOISE_DWELL_US)
        signal = Signal(self._scene, self.truth)
        for train in trains(protocol):
            if protocol.converter.extra_lines:
                yield from self._extra_lines(of_extras)
            data = signal(train)
            random = of_reference if train.is_reference else of_images
            data += self._noise(random, len(data), data.shape[2], WINDOW_US / data.shape[2])
            self._add_spikes(train, data)
            yield labelled(self._scene, train, data)

    def _add_spikes(self, train: Train, data: Complex) -> None:
        """Add each to one sample of a first shot, in all channels."""
        protocol = self.protocol
        if train.is_reference or train.shot or train.contrast or train.set or train.average:
            return
        for index, (repetition, slice_, size) in enumerate(protocol.errors.spikes):
            if repetition == train.repetition and slice_ in train.slices:
                random = np.random.default_rng([protocol.seed, 6, index])
                line, sample = random.integers((train.navigators, 0), data.shape[::2])
                channels = self._mixing @ _white(random, (1, 1, protocol.coils.count)).ravel()
                height = size * protocol.readout.oversampling * (protocol.rows * protocol.matrix[1]) ** 0.5
                data[line, :, sample] += height * channels / np.linalg.norm(channels)

    def _noise(self, random: np.random.Generator, lines: int, samples: int, dwell_us: float) -> Complex:
        protocol = self.protocol
        oversampling = WINDOW_US / protocol.matrix[1] / dwell_us
        noise = _white(random, (lines, protocol.coils.count, samples))
        return self._mixing * np.float32(protocol.coils.noise * (oversampling / 2) ** 0.5) @ noise

    def _extra_lines(self, random: np.random.Generator) -> Iterator[Lines]:
        """Yield a line of each kind, every second one in the shape of an image line."""
        protocol = self.protocol
        usual = (1, protocol.coils.count, protocol.matrix[1] * protocol.readout.oversampling)
        for index, kind in enumerate(_EXTRA_KINDS):
            yield plain_lines(100 * _white(random, usual if index % 2 else (1, 2, 20 + index)), kind)


def _white(random: np.random.Generator, shape: tuple[int, int, int]) -> Complex:
    """Return noise whose real and imaginary parts have unit variance."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def simulate(protocol: Protocol | None = None) -> SimulatedScan:
    """Prepare a scan of `protocol`, or of the default one: a single shot of 64 x 64 with 8 coils."""
    return SimulatedScan(protocol or Protocol())
