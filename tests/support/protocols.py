"""Small protocols, and what counts as the right result for them."""

import numpy as np

from epitracr.simulate import Protocol

LIMITS = {1: (0.6, 0.025), 2: (0.9, 0.03), 3: (1.0, 0.03), 4: (1.1, 0.04)}
"""By acceleration: the image's error in percent, and the miss of a delay or phase. The navigators miss by 0.06."""


def small(**fields):
    """A protocol of 48 x 48 pixels unless it says otherwise."""
    return Protocol(**{"matrix": (48, 48), **fields})


def assert_right(outcome, *, error=None, estimates=True):
    """Every image came once, without complaint, with the right pixels, pixel size, delays and phases."""
    protocol = outcome.scan.protocol
    error_limit, miss_limit = LIMITS[protocol.acceleration]
    assert not outcome.complaints, outcome.complaints
    assert outcome.complete, [result.key for result in outcome.results]
    for result in outcome.results:
        assert result.image.pixels.shape == protocol.matrix, result.image.pixels.shape
        pixel_mm = result.image.head["field_of_view"][1::-1] / protocol.matrix
        np.testing.assert_allclose(pixel_mm, protocol.pixel_mm, rtol=1e-4)
    assert outcome.error < (error or error_limit), f"error {outcome.error:.2f}%"
    if estimates:
        assert outcome.delay_miss < miss_limit, f"delay misses by {outcome.delay_miss:.3f}"
        assert outcome.phase_miss < miss_limit, f"phase misses by {outcome.phase_miss:.3f}"


def assert_same_images(outcome, other, tolerance=1e-3):
    np.testing.assert_allclose(outcome.series(), other.series(), atol=tolerance * other.series().max())
