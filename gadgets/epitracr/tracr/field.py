"""The field from frame to frame, read from the image's phase.

A field f turns the phase by 2 pi f TE and moves the image along y. The phase is by far the finer measure, and motion
moves the image without it. But a phase has other causes too, so it is believed only while the image moves as it says.
"""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Real, phasor, positions
from epitracr.encoding.phase import Basis, Polynomial
from epitracr.tracr.shot_phase import FIELD_ORDER

_SAMPLES = 24
"""Along each axis. At an SNR of 5 they give the shift to a few thousandths of a pixel."""
_HARMONICS = np.arange(1, 7)
"""Of the image's profiles. These follow a shift of up to a twelfth of the FOV."""
_STILL = 0.02
"""Pixels: how far a resting head moves between two frames."""
_MOTION = 0.25
"""Pixels. After more, the phase is no longer that of the same tissue, and the comparison starts again."""
_BELIEF = (-6.0, 1.0, 3.0)
"""The least, first and greatest log odds that the phase shows a field. One contradiction can turn them."""
_RECOVERY = 0.05
"""What the odds gain with every frame, as a slow drift gives them nothing to go on."""
_LEAST_WARP = 0.004
"""Pixels, RMS. A warp that is smaller changes an edge by less than the noise of the cleanest scans."""


@dataclass(frozen=True, eq=False)
class Timing:
    """How a field shows in an image."""

    echoes_to_te: float
    """The echo time in echo spacings."""
    fovs_per_drift: float
    """The shift along y for a radian from one echo to the next."""


@dataclass(frozen=True, eq=False)
class Field:
    """A frame's field against the first frame's, in radians from one echo to the next."""

    drift: Real
    """[band]: the mean over the object."""
    varying: Polynomial | None = None
    """The rest, on images without their CAIPI shifts."""


class _Template:
    """An image with which later ones are compared."""

    def __init__(self, images: Complex, basis: Basis) -> None:
        bands, rows, width = images.shape
        self._grid = np.s_[:, :: -(-rows // _SAMPLES), :: -(-width // _SAMPLES)]
        self._conjugate = images[self._grid].conj().reshape(bands, -1)
        self._terms = basis.values(rows, positions(width))[self._grid].reshape(bands, -1, len(basis.powers))
        self._power = np.square(np.abs(self._conjugate)) / (np.square(np.abs(self._conjugate)).sum() + 1e-30)
        weighted = self._terms.swapaxes(1, 2) * self._power[:, None]
        self.moments = weighted @ self._terms
        """[band, term, term]"""
        self.share = self._power.sum(axis=1)
        self.mean = self.moments[:, 0] / (self.share[:, None] + 1e-30)
        """[band, term]: each term's mean over the object."""
        ridge = 1e-4 * np.eye(len(basis.powers))  # A band or a term without signal stays at 0.
        self._fit = np.linalg.solve(self.moments + ridge, weighted).astype(np.float32)
        self._waves = [phasor(-2 * np.pi * np.outer(positions(size), _HARMONICS)) for size in (rows, width)]
        self._spectra = self._profiles(images).conj()
        self._weights = np.zeros((bands, len(basis.powers)))

    def _profiles(self, images: Complex) -> Complex:
        magnitude = np.abs(images)
        return np.stack([magnitude.sum(axis=2) @ self._waves[0], magnitude.sum(axis=1) @ self._waves[1]])

    def shift(self, images: Complex) -> Real:
        """Return how far the images lie from the template along y and x, in FOVs."""
        cross = (self._profiles(images) * self._spectra).sum(axis=1)
        weights = np.abs(cross) * _HARMONICS
        return np.asarray(-(weights * np.angle(cross)).sum(axis=1) / (2 * np.pi * (weights @ _HARMONICS) + 1e-30))

    def phase(self, images: Complex) -> tuple[Real, float]:
        """Return the weights [band, term] of the phase, followed on from the last call, and the variance of its fit."""
        products = images[self._grid].reshape(self._conjugate.shape) * self._conjugate
        products *= phasor(-(self._terms @ self._weights[..., None])[..., 0])
        turn = np.angle(products.sum())
        angles = np.angle(products * np.exp(-1j * turn))
        step = (self._fit @ angles[..., None])[..., 0]
        left = angles - (self._terms @ step[..., None])[..., 0]
        step[:, 0] += turn
        self._weights = self._weights + step
        return self._weights, float(np.sum(np.square(self._power * left))) * step.size


class FieldTracker:
    """Follows one series of a slice group, from its first sound `images` [band, y, x].

    In each frame, `removed` is the drift that was taken off the lines, and `shots` [band, term] the mean phase of the
    shots against that of the image.
    """

    def __init__(self, images: Complex, shifts: tuple[float, ...], timing: Timing, removed: float, shots: Real) -> None:
        self._basis, self._timing = Basis.up_to(FIELD_ORDER, shifts), timing
        self._weights = np.zeros_like(shots)
        """[band, term]: the field in radians per echo."""
        self._weights[:, 0] = removed
        self._belief = _BELIEF[1]
        self._begin(images, removed, shots)

    def _begin(self, images: Complex, removed: float, shots: Real) -> None:
        self._template = _Template(images, self._basis)
        self._origin = self._weights, removed, shots
        self._last = 0.0, 0.0

    @property
    def drift(self) -> float:
        """The latest mean field of the group."""
        return self._group_mean(self._weights)

    def _group_mean(self, weights: Real) -> float:
        return float(self._template.share @ self.means(weights))

    def means(self, weights: Real) -> Real:
        """Return the mean [..., band] over the object of polynomials [..., band, term]."""
        return np.asarray((weights * self._template.mean).sum(axis=-1))

    def update(self, images: Complex, removed: float, shots: Real, *, navigated: bool) -> Field:
        """Measure a frame. If it is `navigated`, `removed` is its true mean field."""
        (weights, first_removed, first_shots), (_, rows, width) = self._origin, images.shape
        pixels_per_drift = rows * self._timing.fovs_per_drift
        phase, variance = self._template.phase(images)
        change = (phase + shots - first_shots) / self._timing.echoes_to_te
        along_y, along_x = self._template.shift(images) * (rows, width)
        seen = along_y + pixels_per_drift * (removed - first_removed)
        said = pixels_per_drift * self._group_mean(change)
        moved, expected = seen - self._last[0], said - self._last[1]
        odds = np.log((_STILL**2 + moved**2) / (_STILL**2 + (moved - expected) ** 2))  # Heads move with heavy tails.
        self._belief = float(np.clip(self._belief + odds + _RECOVERY, _BELIEF[0], _BELIEF[2]))
        self._last = seen, said
        believed = self._belief > 0 and np.hypot(moved - expected, along_x) < _MOTION
        if believed:
            self._weights = weights + change
        if navigated:
            self._weights = self._weights + np.eye(1, change.shape[1]) * (removed - self.drift)
        drift = self.means(self._weights)
        varying = self._weights - np.eye(1, change.shape[1]) * drift[:, None]
        size = float(np.einsum("bi,bij,bj->", varying, self._template.moments, varying))
        least = max((_LEAST_WARP / pixels_per_drift) ** 2, 4 * variance / self._timing.echoes_to_te**2)
        if not believed or abs(seen - said) > _MOTION:
            self._begin(images, removed, shots)
        unshifted = Basis.up_to(FIELD_ORDER, (0.0,) * len(images))
        return Field(drift, Polynomial(unshifted, varying) if size > least else None)
