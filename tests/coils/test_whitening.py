from dataclasses import replace

import numpy as np
import pytest

from epitracr.chain.pipeline import frames
from epitracr.coils.whitening import whitening_matrix
from epitracr.data.frame import Frame
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings
from epitracr.tracr.calibration import Sample
from support.files import small_scan


def covariance(scale=1.0):
    mixing = np.random.default_rng(1).standard_normal((5, 10)).view(complex) * scale
    return mixing @ mixing.conj().T


@pytest.mark.parametrize("scale", [1e-14, 1, 1e17])
def test_whitened_channels_are_independent_and_equal(scale):
    matrix = whitening_matrix(covariance(scale), 1000)
    assert matrix @ covariance(scale) @ matrix.conj().T == pytest.approx(np.eye(5), abs=1e-9)


def test_a_dead_channel_is_dropped():
    alive = np.array([1, 1, 1e-9, 1, 1])
    matrix = whitening_matrix(covariance() * np.outer(alive, alive), 1000)
    assert not matrix[:, 2].any()
    assert matrix @ covariance() @ matrix.conj().T == pytest.approx(np.eye(4), abs=1e-9)


def test_a_copied_channel_is_not_amplified():
    doubled = covariance()[np.ix_([0, 1, 2, 2], [0, 1, 2, 2])]
    matrix = whitening_matrix(doubled, 1000)
    assert np.linalg.eigvalsh(matrix @ doubled @ matrix.conj().T) == pytest.approx([0, 1, 1, 1], abs=1e-9)


def test_few_samples_only_level_the_channels():
    assert whitening_matrix(covariance(), 6) == pytest.approx(np.diag(covariance().diagonal().real ** -0.5))


def test_the_correction_sees_noise_that_is_white():
    """Coils that share their noise at a phase tell a whitening from its conjugate."""
    scan = small_scan(repetitions=1, coils={"count": 4, "noise_lines": 64}, subject={"weights": (0,)})
    mixing = (np.eye(4) + 0.8j * np.eye(4, k=1)).astype(np.complex64)
    lines = [replace(block, data=mixing @ block.data) for block in scan.lines()]
    frame = next(item for item in frames(parse_header(scan.xml), lines, Settings()) if isinstance(item, Frame))
    powers = np.linalg.eigvalsh(np.cov(Sample.of(frame).mixed.reshape(-1, 4).T))
    assert powers[-1] < 1.3 * powers[0]
