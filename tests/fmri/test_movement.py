"""Heads that move, and frequency drift that makes them seem to."""

import numpy as np
import pytest

from support.protocols import assert_right, small
from support.scans import run

POSES = [(0, 0, 0), (1, 0.5, 1), (3, -2, 3), (-2, 3, -3), (0, 0, 0)]


def shifts_along_y(outcome):
    """How many pixels each image lies from the first, by the phase of its lowest spatial frequency."""
    lowest = np.fft.fft(outcome.series().sum(axis=2), axis=1)[:, 1]
    return -np.angle(lowest / lowest[0]) * outcome.scan.protocol.matrix[0] / (2 * np.pi)


@pytest.mark.parametrize("fields", [{}, {"shots": 2}, {"acceleration": 2, "reference": {}}], ids=str)
def test_head_motion_does_not_derail_the_estimates(fields):
    errors = {"delay_drift": 0.02, "phase_drift": 0.02}
    outcome = run(small(matrix=(64, 64), repetitions=len(POSES), subject={"poses": POSES}, errors=errors, **fields))
    assert outcome.complete
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.05
    assert outcome.error < 1.5
    assert outcome.errors[-1] < 1.1 * outcome.errors[0]


@pytest.mark.parametrize(
    "fields",
    [{}, {"shots": 2}, {"phase_encoding": {"blip": -1}}, {"converter": {"style": "siemens-epi"}}, {"echoes": 2}],
    ids=str,
)
def test_frequency_drift_is_removed(fields):
    outcome = run(small(repetitions=6, errors={"frequency_drift_hz": 6.0}, **fields))
    assert np.abs(shifts_along_y(outcome)).max() < 0.05
    assert_right(outcome, estimates=False)


def test_frequency_drift_stays_if_asked():
    outcome = run(small(repetitions=6, errors={"frequency_drift_hz": 6.0}), {"correction.drift": False})
    pixels_per_hz = 48 * 0.6e-3
    np.testing.assert_allclose(shifts_along_y(outcome), 6.0 * np.arange(6) * pixels_per_hz, atol=0.05)


def test_the_first_image_stays_where_it_is():
    protocol = small(repetitions=3, errors={"off_resonance_hz": 50.0, "frequency_drift_hz": 6.0})
    held, free = (run(protocol, {"correction.drift": drift}) for drift in (True, False))
    np.testing.assert_allclose(held.series()[0], free.series()[0], atol=1e-4 * free.series().max())
    assert np.abs(shifts_along_y(held)).max() < 0.05
