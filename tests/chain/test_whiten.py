from dataclasses import replace

import numpy as np
import pytest

from epitracr.chain.whiten import measure_noise
from epitracr.data.headers import Flag
from epitracr.errors import InputError
from support.lines import Sorted, encoding, header, singly, train

MIXING = np.array([[1, 0, 0], [0.8j, 2, 0], [0.5, -1, 3]], np.complex64)


def noise_lines(mixing=MIXING, dwell=0.0):
    lines = train(range(20), flags=Flag.NOISE, coils=3, samples=50, head={"sample_time_us": dwell})
    return replace(lines, data=(mixing @ lines.data).astype(np.complex64))


def whitened_covariance(matrix, lines):
    samples = np.concatenate(matrix @ lines.data, axis=1)
    return samples @ samples.conj().T / samples.shape[1]


@pytest.mark.parametrize("scale", [1e-12, 1, 1e17])
def test_noise_comes_out_white_at_any_scale(scale):
    noise = noise_lines(MIXING * scale)
    matrix = Sorted([noise, train(coils=3)]).only.whitening
    assert whitened_covariance(matrix, noise) == pytest.approx(np.eye(3), abs=1e-4)


def test_the_gain_allows_for_dwell_time_and_bandwidth():
    trains = [noise_lines(dwell=5), train(coils=3, head={"sample_time_us": 2})]
    matrix = Sorted(trains, header(noise_bandwidth=0.75)).only.whitening
    assert whitened_covariance(matrix, trains[0]) == pytest.approx(2 * 0.75 * 2 / 5 * np.eye(3), abs=1e-4)


def test_a_separate_measurement_is_matched_by_coil_name_and_wins():
    stored = measure_noise(header(coil_names=("a", "b", "c")), singly([noise_lines()]))
    own = train(flags=Flag.NOISE, coils=2)
    matrix = Sorted([own, train(coils=2)], header(coil_names=("c", "a")), noise=stored).only.whitening
    assert whitened_covariance(matrix, noise_lines(MIXING[[2, 0]])) == pytest.approx(np.eye(2), abs=1e-4)


def test_a_dead_channel_is_named_and_dropped():
    outcome = Sorted([noise_lines(MIXING * [[1], [0], [1]]), train(coils=3)])
    assert outcome.only.whitening.shape == (2, 3)
    assert outcome.said("warning") == ["Dead channels, which deliver no noise, are left out: 1."]


def test_a_noise_line_with_nan_is_left_out():
    noise = noise_lines()
    noise.data[0, 0, 0] = np.nan
    outcome = Sorted([noise, train(coils=3)])
    assert whitened_covariance(outcome.only.whitening, noise[1:]) == pytest.approx(np.eye(3), abs=1e-4)
    assert "1 noise lines" in outcome.said("warning")[0]


@pytest.mark.parametrize(
    ("trains", "description", "cause"),
    [
        ([], header(noise_measurement_id="7"), "is missing"),
        ([noise_lines(MIXING[:2])], header(), "other coils"),
        ([noise_lines(0 * MIXING)], header(), "holds no noise"),
    ],
)
def test_noise_that_cannot_be_used_is_a_warning(trains, description, cause):
    outcome = Sorted([*trains, train(coils=3)], description)
    assert outcome.only.whitening is None
    assert cause in outcome.said("warning")[0]


def test_whitening_can_be_switched_off():
    assert Sorted([noise_lines(), train(coils=3)], settings={"coils.whiten": False}).only.whitening is None


def test_the_noise_of_any_scan_is_handed_over():
    kept = []
    assert not Sorted([noise_lines()], replace(header(), encodings=()), keep_noise=kept.append).frames
    with pytest.raises(InputError, match="not an EPI"):
        Sorted([noise_lines(), train(reverse="0")], header(encoding(trajectory="")), keep_noise=kept.append)
    assert Sorted([noise_lines(), train(coils=3)], keep_noise=kept.append).frames
    assert [noise.samples for noise in kept] == [1000] * 3
