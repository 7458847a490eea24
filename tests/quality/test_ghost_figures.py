import numpy as np
import pytest

from epitracr.quality.ghost import ghost_figures, outline

Y, X = np.mgrid[-48:48, -48:48]
DISC = (np.hypot(Y, X) < 30).astype(float)


def noisy(image, sigma, coils=1):
    noise = np.random.default_rng(0).normal(scale=sigma / np.sqrt(2), size=(2 * coils, *image.shape))
    noise[0] += image
    return np.linalg.norm(noise, axis=0)


@pytest.mark.parametrize("coils", [1, 32])
@pytest.mark.parametrize("shift", [48, 24, 16], ids=["1 shot", "2 shots", "3 shots"])
def test_a_ghost_reads_the_same_with_and_without_noise(shift, coils):
    image, mask = DISC + 0.1 * np.roll(DISC, shift, 0), outline(DISC)
    shadow = ~mask & mask.any(0)
    true = 100 * np.sqrt(np.mean(image[shadow] ** 2) / np.mean(image[mask] ** 2))
    assert ghost_figures(image, mask).ghost == pytest.approx(true)
    assert ghost_figures(noisy(image, 0.02, coils), mask).ghost == pytest.approx(true, rel=0.06)


def test_noise_is_not_taken_for_a_ghost():
    figures = ghost_figures(noisy(DISC, 0.05), outline(DISC))
    assert figures.noise == pytest.approx(5 / np.sqrt(DISC[outline(DISC)].mean()), rel=0.03)
    assert figures.level > 4
    assert figures.ghost < 1.5


@pytest.mark.parametrize("radius", [12, 30])
def test_a_bright_ghost_is_not_taken_for_the_object(radius):
    disc = (np.hypot(Y, X) < radius).astype(float)
    np.testing.assert_array_equal(outline(disc + 0.3 * np.roll(disc, 48, 0)), outline(disc))


def test_an_object_that_spans_the_readout_still_has_a_figure():
    band = (np.abs(Y) < 20).astype(float)
    image = noisy(band + 0.2 * np.roll(band, 48, 0) * (X > 0), 0.01)
    assert ghost_figures(image, outline(band)).ghost == pytest.approx(13.5, abs=1)


@pytest.mark.parametrize("image", [np.ones((16, 16)), np.zeros((16, 16))], ids=["full", "empty"])
def test_no_background_or_no_object_gives_no_figure(image):
    assert np.isnan(ghost_figures(image, outline(image)).ghost)
