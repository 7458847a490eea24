"""`epitracr.correct`, on k-space made with NumPy's FFT."""

import numpy as np
import pytest

import epitracr
from epitracr.simulate import simulate
from support.model import axis
from support.protocols import small
from support.scans import smooth_gain

TRUTH = simulate(small(coils={"count": 12})).truth
IMAGE, MAPS = TRUTH.image[0], TRUTH.maps[0]
K = axis(48) * 48


def kspace(delay=0.0, phase=0.0, *, shots=1, lines=slice(None), first_reversed=False, kx=None):
    """[coil, line, sample] with an error in the reversed lines."""
    ky = K[lines]
    reverse = np.arange(len(ky)) // shots % 2 != first_reversed
    path = np.tile(K, (len(ky), 1)) if kx is None else np.outer(1 - 2 * reverse, kx)
    along_x = np.exp(-2j * np.pi * (path + delay * reverse[:, None])[..., None] * axis(48))
    hybrid = np.exp(-2j * np.pi * np.outer(ky, axis(48))) @ (MAPS * IMAGE)
    return np.einsum("clx,lsx->cls", hybrid, along_x) * np.exp(1j * phase * reverse)[:, None]


def assert_found(result, delay, phase, *, error=0.6):
    pixels = np.abs(result.image[-1])
    assert 100 * np.sqrt(np.mean((pixels / smooth_gain(pixels, IMAGE) - IMAGE) ** 2)) / IMAGE.max() < error
    np.testing.assert_allclose(result.delay[:, 1], delay, atol=0.02)
    np.testing.assert_allclose(result.phase[:, 1], phase, atol=0.02)


def test_one_frame_needs_nothing_else():
    result = epitracr.correct(kspace(1.4, -2.0))
    assert (result.image.shape, result.delay.shape) == ((1, 48, 48), (1, 2))
    assert_found(result, 1.4, -2.0)


def test_a_series_of_several_shots():
    assert_found(
        epitracr.correct([kspace(0.5, 0.3, shots=3), kspace(0.6, 0.2, shots=3)], shots=3), [0.5, 0.6], [0.3, 0.2]
    )


def test_a_reversed_first_line():
    assert_found(epitracr.correct(kspace(0.7, 0.4, first_reversed=True), first_reversed=True), 0.7, 0.4)


@pytest.mark.parametrize("aid", [{"reference": kspace(lines=slice(12, 36))}, {"maps": MAPS}], ids=["reference", "maps"])
def test_acceleration(aid):
    assert_found(epitracr.correct(kspace(0.7, 0.4, lines=slice(0, 48, 2)), acceleration=2, **aid), 0.7, 0.4, error=0.9)


def test_partial_fourier():
    data = kspace(0.7, 0.4, lines=slice(10, None))
    assert_found(epitracr.correct(data, {"output.partial_fourier": "pocs"}, centre_line=14), 0.7, 0.4)


def test_samples_on_ramps():
    kx = 23.9 * np.sin(np.linspace(-1.2, 1.2, 120)) / np.sin(1.2)
    assert_found(epitracr.correct(kspace(0.4, 0.4, kx=kx), {"correction.model": "linear"}, kx=kx), 0.4, 0.4, error=0.9)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.ones((4, 8, 8)), {}, "Give complex"),
        (np.ones((8, 8), complex), {}, r"\[repetition, coil, line, sample\]"),
        (np.full((4, 8, 8), np.nan, complex), {}, "non-finite"),
        (np.zeros((4, 8, 8), complex), {}, "are zero"),
        (kspace(), {"shots": 30}, "allow 24 shot"),
        (kspace(), {"acceleration": 2}, "no reference"),
        (kspace(), {"centre_line": 48}, "from 0 to 47"),
        (kspace(), {"kx": K / 48}, "cycles per FOV"),
        (kspace(), {"kx": K[::-1]}, "rising"),
        (kspace(), {"maps": MAPS[:3]}, "have 3 coils"),
        (kspace(), {"settings": {"correction.metod": "none"}}, "correction.method"),
    ],
)
def test_bad_arguments_name_their_cause(data, options, cause):
    with pytest.raises(epitracr.InputError, match=cause):
        epitracr.correct(data, **options)
