"""A receive array of loops on rings about the head, and its noise."""

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.simulate.protocol import Coils

_RING = (0.50, 0.44)
"""Half axes along y and x, in FOVs."""
_LOOPS_PER_RING = 12
_RING_PITCH = 0.14
_HELMET_LENGTH = 0.8
"""In FOVs. 32 loops lie on four rings, as in a head array of that size."""
_WAVE_NUMBER = 3.0
"""Radians per FOV that the field's phase gains on its way through tissue."""


def sensitivities(coils: Coils, y: Real, x: Real, z: float, *, helmet: bool) -> Complex:
    """Return [channel, y, x] with a root sum of squares of 1, dead coils counted in."""
    rings = round((coils.count / 2) ** 0.5) if helmet else -(-coils.count // _LOOPS_PER_RING)
    pitch = _HELMET_LENGTH / rings if helmet else _RING_PITCH
    radius = min(0.3, 1.5 * rings / coils.count)
    fields = np.empty((coils.count, len(y), len(x)), np.complex64)
    for coil in range(coils.count):
        angle = 2 * np.pi * (coil + 0.3) / coils.count
        level = pitch * (coil % rings - (rings - 1) / 2)
        fields[coil] = _loop(angle, radius, y[:, None], x[None, :], z - level) * np.exp(2.4j * coil)
    fields /= np.linalg.norm(fields, axis=0)
    return _as_channels(coils, fields)


def noise_mixing(coils: Coils) -> Complex:
    """Return M [channel, source]: M times white noise of unit variance is the array's noise."""
    coil = np.arange(coils.count)
    apart = coil[:, None] - coil
    correlation = coils.correlation ** np.abs(apart) * np.exp(0.7j * apart)
    level = 1 + coils.correlation * np.sin(2.1 * coil)
    return _as_channels(coils, (level[:, None] * np.linalg.cholesky(correlation)).astype(np.complex64))


def _as_channels(coils: Coils, by_coil: Complex) -> Complex:
    by_coil[list(coils.dead)] = 0
    return by_coil[list(coils.order)] if coils.order else by_coil


def _loop(angle: float, radius: float, y: Real, x: Real, z: float) -> Complex:
    """Return Bx - i By of a loop that faces the axis.

    The field is the curl of m x r / (radius^2 + r^2)^(3/2). It equals Biot-Savart's on the loop's axis and far away,
    and stays finite at the wire.
    """
    normal_y, normal_x = float(np.sin(angle)), float(np.cos(angle))
    y, x = (y - _RING[0] * normal_y).astype(np.float32), (x - _RING[1] * normal_x).astype(np.float32)
    squared = y**2 + x**2 + z**2
    along = normal_y * y + normal_x * x
    field = (2 * radius**2 - squared) * complex(normal_x, -normal_y) + 3 * along * (x - 1j * y)
    lag = _WAVE_NUMBER * np.sqrt(squared)
    return np.asarray(field * (np.cos(lag) - 1j * np.sin(lag)) / (radius**2 + squared) ** 2.5)
