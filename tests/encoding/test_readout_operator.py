"""The readout transform, against the Fourier transform of a Gaussian, which is known at every k."""

import numpy as np
import pytest

from epitracr.data.kspace import Echoes, Trajectory
from epitracr.encoding.readout import is_ramp_sampled, mix_coils, readout_operator
from support.model import axis, noise

WIDTH, CENTRE, DEVIATION = 32, 0.15, 0.03
TIME = np.linspace(-1, 1, 80)
PROFILE = np.exp(-0.5 * ((axis(WIDTH) - CENTRE) / DEVIATION) ** 2)


def signal(k):
    return np.sqrt(2 * np.pi * WIDTH) * DEVIATION * np.exp(-2 * (np.pi * DEVIATION * k) ** 2 - 2j * np.pi * CENTRE * k)


def on_ramps(time, flat=0.3):
    """k of a trapezoid with long ramps, whose flat top has the slope 24."""
    beyond = np.maximum(np.abs(time) - flat, 0)
    return 24 * (time - np.sign(time) * beyond**2 / (2 * (1.05 - flat)))


def transformed(k, forward, reverse, *, width=WIDTH, lag=0.0, demodulation=None):
    """Send a reversed, a forward and a reversed line of one coil through the operator."""
    lines = np.array([reverse, forward, 2 * reverse], np.complex64)[:, None]
    echoes = Echoes((lines,), np.arange(3), np.array([True, False, True]), np.zeros(3, int))
    operator = readout_operator(Trajectory(np.stack([k, -k]), width, demodulation), lag)
    return operator(mix_coils(echoes, np.eye(1, dtype=np.complex64)), echoes)[..., 0] / [[1], [1], [2]]


@pytest.mark.parametrize(
    "k", [np.arange(32.0) - 16, np.arange(64) / 2 - 16, on_ramps(TIME)], ids=["flat", "2x", "ramps"]
)
def test_both_polarities_give_the_profile(k):
    assert is_ramp_sampled(Trajectory(np.stack([k, -k]), WIDTH)) == (len(k) == 80)
    np.testing.assert_allclose(transformed(k, signal(k), signal(-k)), [PROFILE] * 3, atol=5e-3)


@pytest.mark.parametrize("width", [15, 16])
def test_a_flat_readout_is_the_inverse_dft_after_the_demodulation(width):
    random = np.random.default_rng(0)
    line, demodulation = noise(random, width), noise(random, 2, width)
    expected = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(line * demodulation[0]), norm="ortho"))
    found = transformed(axis(width) * width, line, line, width=width, demodulation=demodulation)[1]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_lag_puts_late_samples_back_and_leaves_only_a_shift():
    lag, k = 1.5, on_ramps(TIME)
    late, shifted = on_ramps(TIME + lag / 24), PROFILE * np.exp(-2j * np.pi * lag * axis(WIDTH))
    assert np.abs(transformed(k, signal(late), signal(-late))[1] - shifted).max() > 0.02
    found = transformed(k, signal(late), signal(-late), lag=lag)
    np.testing.assert_allclose(found, [shifted.conj(), shifted, shifted.conj()], atol=5e-3)
