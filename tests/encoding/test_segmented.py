"""The segmented FFT and the SENSE model built on it."""

import numpy as np
import pytest

from epitracr.encoding.phase import corrections
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import Projection
from epitracr.tracr.published import SignalModel
from support.model import SAMPLINGS, axis, noise, problem

every_sampling = pytest.mark.parametrize("sampling", SAMPLINGS, ids=str)


@every_sampling
def test_the_segmented_fft_is_equation_1(sampling):
    case = problem(*sampling, delay=1.7, phase=-2.9)
    segments, factors = case.segments, corrections(case.errors, axis(20)).conj()
    of_image = SignalModel(case.sense()).forward(segments.gather(case.image), case.errors)
    of_coil_images = segments.forward(case.maps * case.image[..., None], factors)
    np.testing.assert_allclose(of_image, case.lines(), atol=1e-5)
    np.testing.assert_allclose(of_coil_images, case.lines(), atol=1e-5)


@every_sampling
def test_adjoints(sampling):
    case, random = problem(*sampling), np.random.default_rng(1)
    segments, model = case.segments, SignalModel(case.sense())
    lines, factors = noise(random, *case.lines().shape), corrections(case.errors, axis(20))
    image, coil_images = segments.gather(noise(random, *case.image.shape)), noise(random, *case.maps.shape)
    for forward, adjoint, given, errors in (
        (model.forward, model.adjoint, image, case.errors),
        (segments.forward, segments.adjoint, coil_images, factors),
    ):
        assert np.vdot(lines, forward(given, errors)) == pytest.approx(np.vdot(adjoint(lines, errors), given), rel=1e-3)


@pytest.mark.parametrize("sampling", SAMPLINGS[:6], ids=str)
def test_the_true_errors_give_back_the_image(sampling):
    case = problem(*sampling)
    image = Projection(case.sense(1e-7), case.segments.fold(case.lines())).image(corrections(case.errors, axis(20)))
    np.testing.assert_allclose(case.segments.scatter(image), case.image, atol=2e-3)


def test_the_grid_grows_where_the_period_does_not_divide_it():
    number = np.arange(160)
    segments = Segments.of(number - 80, 2 * (number % 3) + number // 3 % 2, 160)
    assert (segments.period, segments.acceleration, segments.rows) == (6, 1, 162)
    assert sorted(segments.row.ravel()) == list(range(162))
