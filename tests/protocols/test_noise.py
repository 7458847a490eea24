"""Correlated and dead channels."""

from dataclasses import replace

import pytest

from epitracr.chain.whiten import measure_noise
from epitracr.data.calibration import CalibrationData
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import simulate
from support.protocols import assert_right, assert_same_images, small
from support.scans import run

COILS = {"count": 8, "noise": 0.005, "correlation": 0.8, "noise_lines": 32}
NOISY = small(repetitions=2, coils=COILS)


def snr(outcome):
    first, second = outcome.series()[:, outcome.scan.truth.image[0] > 0.3]
    return 1 / ((first - second) / first).std()


def with_noise_of(protocol):
    scan = simulate(replace(protocol, parts=("noise",)))
    noise = measure_noise(parse_header(scan.xml), scan.lines())
    return run(replace(NOISY, parts=("images",)), given=CalibrationData(noise=noise))


def test_whitening_raises_the_snr():
    assert snr(run(NOISY)) > 1.3 * snr(run(NOISY, {"coils.whiten": False}))


def test_a_separate_noise_scan_serves_like_noise_lines():
    assert_same_images(with_noise_of(NOISY), run(NOISY))


def test_the_coils_of_a_noise_scan_are_matched_by_name():
    shuffled = replace(NOISY, coils=COILS | {"order": (3, 0, 7, 1, 6, 2, 5, 4)})
    assert_same_images(with_noise_of(shuffled), run(NOISY))


def test_a_noise_scan_of_other_coils_is_warned_of():
    outcome = with_noise_of(replace(NOISY, coils=COILS | {"count": 4}))
    assert any("noise" in text for text in outcome.complaints)
    assert outcome.complete


def test_noise_lines_of_another_length_do_not_decide_the_shape():
    assert_right(run(small(coils={"noise_lines": 32})))


@pytest.mark.parametrize("noise_lines", [0, 32])
def test_a_dead_channel_costs_only_its_own_signal(noise_lines):
    outcome = run(small(coils={"count": 32, "dead": [2], "noise_lines": noise_lines}))
    assert outcome.complete
    assert outcome.error < 0.9  # The shadow of the missing coil is not quite a quartic.
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025
