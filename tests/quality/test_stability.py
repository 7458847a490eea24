import numpy as np
import pytest

from epitracr.quality.stability import Squares, Trend, sfnr, weisskoff


def white(frames, size=32):
    return 100 + np.random.default_rng(0).normal(size=(frames, size, size))


def test_running_fit_equals_a_direct_one_with_gaps_and_disorder():
    rng = np.random.default_rng(1)
    times = rng.permutation(60_000)[:50] + 70_000
    values = 1e6 + rng.normal(size=(50, 4)) + 1e-8 * times[:, None] ** 2.0
    trend = Trend(times[0], values[0])
    for time, row in zip(times[1:], values[1:], strict=True):
        trend.add(time, row)
    basis = np.vander((times - times.mean()) / times.std(), 3)
    fit = basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    np.testing.assert_allclose(trend.mean, values.mean(0))
    np.testing.assert_allclose(trend.deviation, (values - fit).std(0, ddof=3), rtol=1e-6)
    np.testing.assert_allclose(trend.drift, fit[times.argmax()] - fit[times.argmin()], rtol=1e-6)


def test_sfnr_ignores_a_quadratic_drift():
    drift = 20 * np.linspace(-1, 1, 200)[:, None, None] ** 2
    assert sfnr(white(200) + drift - drift.mean()).mean() == pytest.approx(100, rel=0.01)


def test_sfnr_is_undefined_for_three_frames_and_for_a_constant():
    assert np.isnan(sfnr(white(3))).all()
    assert np.isnan(sfnr(np.ones((9, 2, 2)))).all()


def test_white_noise_averages_away_over_the_whole_square():
    result = weisskoff(white(800), Squares((16, 16), 21))
    np.testing.assert_allclose(result.fluctuation, 1 / np.arange(1, 22), rtol=0.1)
    assert result.radius == pytest.approx(21, rel=0.1)


def test_a_shared_fluctuation_sets_the_radius_and_a_slope_the_drift():
    shared = 0.25 * np.random.default_rng(2).normal(size=800) + np.linspace(-1, 1, 800)
    result = weisskoff(white(800) + shared[:, None, None], Squares((16, 16), 21))
    assert result.radius == pytest.approx(np.hypot(1, 0.25) / np.hypot(1 / 21, 0.25), rel=0.1)
    assert result.drift == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("box", [np.s_[0:9, 20:32], np.s_[31:, 31:], np.s_[:, :], np.s_[30:, :2]])
def test_squares_stay_inside_the_object(box):
    mask = np.zeros((32, 32), bool)
    mask[box] = True
    np.testing.assert_array_equal(Squares.inside(mask).means(mask.astype(float)), 1)
