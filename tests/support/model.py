"""The paper's equation 1 as a direct sum, which shares no code with the operators that it tests."""

from dataclasses import dataclass

import numpy as np

from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import EchoSets, Sense

SAMPLINGS = [(24, 1, 1), (24, 2, 1), (24, 4, 1), (24, 1, 2), (24, 2, 3), (32, 2, 4), (25, 1, 1), (26, 3, 1), (25, 1, 3)]
"""Rows, shots and acceleration. The last three do not divide."""


def noise(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(np.complex64)


def axis(size):
    return (np.arange(size) - size // 2) / size


@dataclass
class Problem:
    segments: Segments
    maps: np.ndarray
    image: np.ndarray
    errors: np.ndarray

    def sense(self, penalty=0.0):
        return Sense(EchoSets(self.segments), self.maps[None], penalty)

    def lines(self, errors=None):
        """Sum over every pixel at each sample's true place in k-space, and then transform along the readout."""
        errors = self.errors if errors is None else errors
        rows, width, _ = self.maps.shape
        y, x, kx = axis(rows), axis(width), axis(width) * width
        phase, delay = errors[self.segments.member].T
        along_y = np.exp(-2j * np.pi * np.outer(self.segments.ky, y))
        along_x = np.exp(-2j * np.pi * (kx + delay[:, None])[..., None] * x)
        samples = np.einsum("ly,lkx,yxc->lkc", along_y, along_x, self.maps * self.image[..., None], optimize=True)
        samples *= np.exp(1j * phase)[:, None, None] / np.sqrt(rows * width)
        return (np.exp(2j * np.pi * np.outer(x, kx)) @ samples / np.sqrt(width)).astype(np.complex64)


def problem(rows=24, shots=1, acceleration=1, *, width=20, coils=12, delay=0.4, phase=0.3, seed=0):
    """A textured ellipse within a ring of coils. The reversed sets share `delay` and `phase`, and all scatter."""
    random = np.random.default_rng(seed)
    ky = np.arange(-(rows // 2), (rows + 1) // 2)[::acceleration]
    number = np.arange(len(ky))
    segments = Segments.of(ky, 2 * (number % shots) + number // shots % 2, rows)
    y, x = axis(segments.rows)[:, None, None], axis(width)[:, None]
    ring = np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (x + 1j * y - 0.8 * ring) ** 2
    maps /= np.linalg.norm(maps, axis=2, keepdims=True)
    image = (x**2 + y**2 < 0.16)[..., 0] * (1 + 0.2 * noise(random, segments.rows, width))
    errors = np.outer(segments.reverse, (phase, delay)) + 0.03 * random.normal(size=(2 * shots, 2))
    return Problem(segments, maps.astype(np.complex64), image.astype(np.complex64), errors - errors[0])
