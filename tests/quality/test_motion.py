"""Motion, DVARS and the volumes to censor, from images made by hand."""

import numpy as np
import pytest

from epitracr.data.description import Diffusion
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import SelfCheck
from epitracr.quality.motion import MotionTrace
from support.results import result

PIXEL_MM = (5.0, 4.0)
Y, X = np.mgrid[-24:24, -20:20] * np.reshape(PIXEL_MM, (2, 1, 1))


def head(x=0.0, y=0.0, degrees=0.0):
    """An ellipse with two dark spots, moved by millimetres."""
    place = (X - x + 1j * (Y - y)) * np.exp(-1j * np.radians(degrees))
    spots = sum(np.exp(-(np.abs(place - spot) ** 2) / 200) for spot in (25 + 30j, -25 - 30j))
    return (1 - 0.6 * spots) / (1 + np.exp(18 * (np.hypot(place.real / 55, place.imag / 80) - 1)))


def image(repetition, pixels, slice_=0, *counters, noise=0.003, **fields):
    pixels = np.abs(pixels + np.random.default_rng([repetition, slice_]).normal(scale=noise, size=X.shape))
    return result(repetition, slice_, *counters, pixels=pixels, head={"field_of_view": (160, 240, 3)}, **fields)


def volumes(items):
    trace = MotionTrace()
    for item in items:
        trace.add(item)
    return trace.volumes()


def censored(items):
    return {repetition: volume.censor for repetition, volume in volumes(items).items() if volume.censor}


def still(count=12, **fields):
    return [image(n, head(), **fields) for n in range(count)]


@pytest.mark.parametrize("pose", [(0.3, 0, 0), (0, -13, 0), (-14, 22, 0), (0, 0, 1), (2, 1, -2)])
def test_shifts_and_turns_are_measured_in_millimetres(pose):
    found = volumes([image(0, head()), image(1, 0.8 * head(*pose))])[1]
    expected = (*pose[:2], 50 * np.radians(pose[2]))
    np.testing.assert_allclose(found.position, expected, atol=0.05)
    assert found.displacement == pytest.approx(np.abs(expected).sum(), abs=0.08)


def test_a_jerk_censors_its_volume_and_the_next_and_a_lasting_step_only_its_own():
    assert list(censored([image(n, head(y=13 * (n == 5))) for n in range(12)])) == [5, 6]
    assert censored([image(n, head(x=4 * (n >= 5))) for n in range(12)]) == {5: ("motion", "dvars")}
    assert censored([image(n, head(x=0.9 * (n >= 5)), noise=0.02) for n in range(12)]) == {5: ("motion",)}


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.1])
def test_noise_is_no_motion(noise):
    assert censored(still(60, noise=noise)) == {}


def test_slices_beyond_the_head_and_later_echoes_do_not_lead():
    empty = [image(n, 0 * X, slice_) for n in range(6) for slice_ in (1, 2)]
    echo = [image(n, 0.4 * head(), 0, 1) for n in range(6)]
    assert censored(sorted([*still(6), *empty, *echo], key=lambda item: item.key)) == {}


def test_dvars_is_the_change_in_percent_and_sees_what_is_no_shift():
    found = volumes([image(n, (0.9 if n >= 7 else 1) * (head() > 0.5), noise=0) for n in range(12)])
    assert (found[7].dvars, found[7].censor) == (pytest.approx(10), ("dvars",))
    assert found[8].cells() == {"displacement": 0, "dvars": 0, "censor": 0, "censor_reason": ""}


def test_the_onset_of_a_task_is_not_censored():
    patch = np.hypot(X, Y + 50) < 15
    assert censored([image(n, head() * (1 + 0.05 * patch * (n >= 6)), noise=0.001) for n in range(12)]) == {}


def test_spikes_losses_and_volumes_without_rf_are_censored_and_spare_their_neighbours():
    items = still()
    items[0] = image(0, 0 * X, check=SelfCheck(has_signal=False))
    items[4] = image(4, head() + np.cos(X), check=SelfCheck("bad", spike=True))
    items[6] = image(6, head(), check=SelfCheck("bad"))
    items[8] = Notice("lost", "Lines are missing.", FrameKey(8, 0))
    assert censored(items) == {0: ("no signal",), 4: ("spike",), 6: ("bad",), 8: ("lost",)}


def test_diffusion_reversed_blips_and_a_single_band_reference_are_no_motion():
    weighted = [image(n, head(y=n) * 0.5**n, diffusion=Diffusion(1000.0 * n, (1, 0, 0))) for n in range(4)]
    reversed_in_turn = [image(n, head(y=5 * (-1) ** n), sampling={"blip": (-1) ** n}) for n in range(6)]
    for items in (weighted, reversed_in_turn, [image(0, head(x=9), single_band=True), *still()]):
        assert censored(items) == {}
