import numpy as np
import pytest

from epitracr.encoding.trapezoid import Trapezoid, off_centre_factors

SKYRA = Trapezoid(ramp_up=160, flat_top=240, ramp_down=160, dwell=3.1)


def test_the_path_is_gadgetrons():
    assert SKYRA.path(160, 80)[[0, 79, 80, 159]] == pytest.approx([-39.86788, 0, 0.63008, 40], abs=1e-5)


@pytest.mark.parametrize("ramps", [(100, 200), (0, 120), (120, 0)])
def test_unequal_ramps_match_a_numerical_integral(ramps):
    up, down = ramps
    trapezoid = Trapezoid(up, 300, down, dwell=4)
    time = np.linspace(0, trapezoid.duration, 200_001)
    area = np.cumsum(np.interp(time, [0, up + 1e-9, up + 300, trapezoid.duration + 1e-9], [0, 1, 1, 0]))
    edges = np.interp((trapezoid.duration - 101 * 4) / 2 + 4 * np.arange(102), time, area)
    assert trapezoid.path(101, 64) == pytest.approx((edges[1:] - area[-1] / 2) * 64 / np.ptp(edges), abs=1e-3)


def test_the_off_centre_factors_complete_a_shift_by_a_constant_frequency():
    k, offset = SKYRA.path(160, 80), 0.15
    for polarity, sign in enumerate((1, -1)):
        point = np.exp(-2j * np.pi * sign * k * offset)
        receiver = np.exp(2j * np.pi * sign * (np.arange(160) - 79) * (k[80] - k[79]) * offset)
        assert point * receiver * off_centre_factors(k, offset)[polarity] == pytest.approx(1, abs=1e-5)
