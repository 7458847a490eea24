import numpy as np
import pytest

from epitracr.coils.whitening import whitening_matrix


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
