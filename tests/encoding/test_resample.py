import numpy as np
import pytest

from epitracr.encoding.resample import resample


def waves(y, x):
    return np.outer(1 + np.exp(2j * np.pi * 3 * y), 2 + np.exp(-2j * np.pi * 2 * x)).astype(np.complex64)


def places(size, pitch, old):
    return (np.arange(size) - size // 2) * pitch / old


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("old", "new", "pitch"), [(16, 16, 1), (15, 15, 1), (20, 15, 1), (19, 16, 1), (12, 17, 12 / 17), (23, 16, 1.21)]
)
def test_every_pixel_shows_the_object_at_its_place(old, new, pitch, side):
    image = waves(places(old, 1, old), places(10, 1, 10))
    expected = waves(places(new, side * pitch, old), places(20, side / 2, 10))
    assert resample(image, (new, 20), (side * pitch, side / 2)) == pytest.approx(expected, abs=1e-4)


def test_detail_that_coarser_pixels_cannot_hold_is_dropped_and_not_folded():
    fine = np.outer(np.exp(2j * np.pi * 7 * places(16, 1, 16)), np.ones(4)).astype(np.complex64)
    assert resample(fine, (8, 4), (2, 1)) == pytest.approx(0, abs=1e-5)


def test_a_larger_fov_is_filled_with_zeros():
    column = resample(np.ones((7, 4), np.complex64), (11, 4), (1, 1))[:, 0]
    assert column == pytest.approx([0, 0, *[1] * 7, 0, 0], abs=1e-5)
