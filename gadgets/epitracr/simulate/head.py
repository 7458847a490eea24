"""A head that can be evaluated anywhere. Coordinates are in FOVs of the image, from its centre."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Real

HALF_AXES = (0.41, 0.34)
MARKER = (-0.2, 0.12)
"""The brightest spot of a slice at height 0."""
HEIGHT_MM = 70.0
"""From height 0 to height 1."""


def girth(height: float) -> float:
    """Return the size of the slice at `height` (-1 to 1) over that of the widest."""
    return float(np.sqrt(1 - 0.45 * height**2))


@dataclass(frozen=True, eq=False)
class Section:
    """One slice of the head, at points [y, x] of the head's own frame."""

    y: Real
    x: Real
    height: float
    edge: float
    """The width of every boundary."""

    def inside(self, centre: tuple[float, float], half_axes: tuple[float, float], lean: float = 0.0) -> Real:
        """Return 1 within an ellipse and 0 without, with a soft edge."""
        y = self.y - centre[0]
        radius = np.hypot(y / half_axes[0], (self.x - centre[1] - lean * y) / half_axes[1])
        return self._step((1 - radius) * min(half_axes))

    def outline(self) -> Real:
        return self._step(self._depth())

    def active(self) -> Real:
        """Return the patch of cortex that a task activates."""
        return self.inside((0.2, -0.14), (0.06, 0.06))

    def field(self) -> Real:
        """Return the off-resonance that a shim leaves: about 1 above the sinuses, negative above the ears."""
        y, x = self.y, self.x
        sinuses = np.exp(-((y + 0.3) ** 2 + (x - 0.01) ** 2) / 0.16**2)
        ears = np.exp(-((y - 0.04) ** 2 + (np.abs(x) - 0.33) ** 2) / 0.12**2)
        return np.asarray((sinuses - 0.4 * ears) * (1 - 0.5 * self.height) + 0.15 * x + 0.2 * self.height * y)

    def signal(self) -> Complex:
        """Return the transverse magnetisation, whose largest magnitude is 1."""
        y, x = self.y, self.x
        phase = 1.1 * x - 0.7 * y + 2.5 * (x - 0.05) * (y + 0.1) + 2.0 * y**2 + 0.4 * self.height
        return np.asarray(self._tissue() * np.exp(1j * phase), np.complex64)

    def _step(self, distance: Real) -> Real:
        return np.asarray(0.5 + 0.5 * np.tanh(distance / self.edge))

    def _depth(self) -> Real:
        """Return the distance below the skin of an egg that is narrower at the front."""
        width = HALF_AXES[1] * (1 + 0.18 * np.clip(self.y, -1, 1))
        return np.asarray((1 - np.hypot(self.y / HALF_AXES[0], self.x / width)) * HALF_AXES[1])

    def _folds(self) -> Real:
        """Return a wavy field of unit variance whose zeros are the sulci."""
        random = np.random.default_rng(7)
        field = np.zeros_like(self.x)
        for angle, cycles, start, climb in random.uniform((0, 6, 0, -3), (np.pi, 10, 2 * np.pi, 3), (14, 4)).tolist():
            along = self.y * float(np.sin(angle)) + self.x * float(np.cos(angle))
            field += np.cos(2 * np.pi * cycles * along + start + climb * self.height)
        return field / 7**0.5

    def _tissue(self) -> Real:
        depth, folds = self._depth(), self._folds()
        cortex = self._step(0.135 - depth + 0.012 * folds)
        to_sulcus = np.minimum(np.abs(folds) / 45, np.abs(self.x - 0.012 * np.sin(9 * self.y)))
        ventricle = 1 - 0.6 * abs(self.height)
        layers = (
            (0.28, self._step(depth)),  # scalp
            (0.05, self._step(depth - 0.018)),  # skull
            (0.72, self._step(depth - 0.036)),  # fluid
            (0.58, self._step(depth - 0.044)),  # grey matter
            (0.42, self._step(depth - 0.062)),  # white matter
            (0.58, self._step(depth - 0.044) * cortex * self._step(0.014 - to_sulcus)),
            (0.74, self._step(depth - 0.040) * self._step(0.11 - depth) * self._step(0.003 - to_sulcus)),
            (0.53, self.inside((0.03, -0.095), (0.065, 0.032), 0.2)),  # deep nuclei
            (0.53, self.inside((0.04, 0.1), (0.06, 0.03), -0.2)),
            (0.8, self.inside((-0.02, -0.036), (0.125 * ventricle, 0.022), 0.14)),
            (0.8, self.inside((-0.01, 0.034), (0.105 * ventricle, 0.018), -0.14)),
            (0.2, self.inside((0.17, 0.1), (0.022, 0.03))),
            (1.0, self.inside(MARKER, (0.024, 0.024))),
        )
        image = np.zeros_like(depth)
        for value, region in layers:
            image += region * (value - image)
        return image
