"""The readout transform, against the Fourier transform of a Gaussian, which is known at every k."""

import numpy as np
import pytest

from epitracr.core.arrays import Readout
from epitracr.core.regrid import is_ramp_sampled, readout_operator
from support.model import axis

WIDTH, CENTRE, DEVIATION = 32, 0.15, 0.03
TIME = np.linspace(-1, 1, 80)
PROFILE = np.exp(-0.5 * ((axis(WIDTH) - CENTRE) / DEVIATION) ** 2)


def signal(k):
    return np.sqrt(2 * np.pi * WIDTH) * DEVIATION * np.exp(-2 * (np.pi * DEVIATION * k) ** 2 - 2j * np.pi * CENTRE * k)


def on_ramps(time, flat=0.3):
    """k of a trapezoid with long ramps, whose flat top has the slope 24."""
    beyond = np.maximum(np.abs(time) - flat, 0)
    return 24 * (time - np.sign(time) * beyond**2 / (2 * (1.05 - flat)))


@pytest.mark.parametrize(
    "k", [np.arange(32.0) - 16, np.arange(64) / 2 - 16, on_ramps(TIME)], ids=["flat", "2x", "ramps"]
)
def test_both_polarities_give_the_profile(k):
    readout = Readout(np.stack([k, -k]), WIDTH)
    assert is_ramp_sampled(readout) == (len(k) == 80)
    for operator, path in zip(readout_operator(readout, WIDTH), readout.k, strict=True):
        np.testing.assert_allclose(operator @ signal(path), PROFILE, atol=5e-3)


def test_a_lag_puts_late_samples_back_and_leaves_only_a_shift():
    lag, readout = 1.5, Readout(np.stack([on_ramps(TIME), -on_ramps(TIME)]), WIDTH)
    late, shifted = signal(on_ramps(TIME + lag / 24)), PROFILE * np.exp(-2j * np.pi * lag * axis(WIDTH))
    assert np.abs(readout_operator(readout, WIDTH)[0] @ late - shifted).max() > 0.02
    np.testing.assert_allclose(readout_operator(readout, WIDTH, lag)[0] @ late, shifted, atol=5e-3)
