"""What changes from shot to shot: the field of breathing, and the phase that diffusion weighting leaves."""

import numpy as np

from epitracr.data.arrays import Real
from epitracr.simulate.protocol import Subject


def breath(subject: Subject, time_ms: float) -> tuple[float, float]:
    """Return the field in Hz that the chest and the belly cause. The belly lags, and no two breaths are alike."""
    angle = 2 * np.pi * time_ms / subject.breath_ms
    angle += 0.6 * np.sin(0.19 * angle)
    return subject.breathing_hz * float(np.sin(angle)), 0.3 * subject.breathing_hz * float(np.cos(angle))


def breathing_field(breath_hz: tuple[float, float], y: Real, x: Real, height: float) -> Real:
    """Return [y, x] in Hz. It varies mostly along y, and falls with the distance from the lungs."""
    chest, belly = breath_hz
    y = y[:, None]
    in_plane = chest * (np.exp(-1.6 * y) + 0.4 * x - 1.2 * x**2) + belly * (1.5 * y - x + 3 * x * y)
    return np.asarray(in_plane * (1 - 0.4 * height))


def shot_phase(seed: tuple[int, ...], y: Real, x: Real) -> Real:
    """Return [y, x]: a sum of random waves of up to one cycle over the FOV, of unit variance."""
    random = np.random.default_rng(seed)
    phase = np.zeros((len(y), len(x)))
    for angle, cycles, start in random.uniform(0, (np.pi, 1, 2 * np.pi), (8, 3)):
        phase += np.cos(2 * np.pi * cycles * (y[:, None] * np.sin(angle) + x * np.cos(angle)) + start)
    return phase / 2
