"""The scale and the attributes of finished images."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.chain import scale
from epitracr.chain.label import labelled
from epitracr.data.description import Diffusion
from epitracr.data.result import Corrected, SelfCheck
from support.lines import Sorted, encoding, header, train
from support.results import ESTIMATES, SAMPLING

DISC = (np.hypot(*np.ogrid[-8:8, -8:8]) < 5).astype(np.complex64)
FRAME = Sorted([train()]).only
SOUND, NOISE, SPIKE = SelfCheck(), SelfCheck(has_signal=False), SelfCheck("bad", spike=True)


def image(gain=1.0, check=SOUND, repetition=0, slice_=0, **fields):
    frame = replace(FRAME, key=FRAME.key._replace(repetition=repetition, slice=slice_), **fields)
    return Corrected(frame, gain * DISC, ESTIMATES, 1.5, check=check)


def series(*volumes):
    return [image(gain, check, repetition) for repetition, (gain, check) in enumerate(volumes)]


def scaled(images, slices=1):
    return scale.with_scale(images, header(encoding(counts={"slice": slices})), "uint16")


def peaks(images, slices=1):
    return [int(found.apply(item.pixels)[0].max()) for item, found in scaled(images, slices)]


def label(item, number=1):
    [(_, found)] = scaled([item])
    return labelled(item, encoding(), SAMPLING, found, "tracr", number)[0]


def test_neither_noise_nor_a_spike_sets_the_scale():
    assert peaks(series((1 / 128, NOISE), (1 / 128, NOISE), (1, SOUND), (2, SOUND))) == [8, 8, 1024, 2048]
    assert peaks(series((50, SPIKE), (1, SOUND))) == [4095, 1024]
    assert peaks([image(1 / 128, NOISE), image(50, SPIKE, slice_=1), image(slice_=2)], slices=3) == [8, 4095, 1024]


def test_a_sound_image_does_not_wait():
    source = iter(series((1, SOUND), (1, SOUND)))
    next(scaled(source, slices=9))
    assert len(list(source)) == 1


def test_noise_does_not_wait_for_ever_and_leaves_room(monkeypatch):
    monkeypatch.setattr(scale, "_MOST_WAITING", 2)
    assert peaks(series((1, NOISE), (1, NOISE), (50, SOUND))) == [64, 64, 3200]
    assert peaks(series((1, NOISE))) == [1024]


def test_a_clipped_image_says_so():
    warnings = [item.warnings for item, _ in scaled(series((1, SOUND), (3.99, SOUND), (4.1, SOUND)))]
    assert warnings[:2] == [(), ()]
    assert "clipped" in warnings[2][0]


def test_a_weighted_first_volume_leaves_room_for_the_unweighted_one():
    first, later = (Diffusion(b_value, (1, 0, 0)) for b_value in (1000, 0))
    assert peaks([image(diffusion=first), image(6, repetition=1, diffusion=later)]) == [460, 2761]


@pytest.mark.parametrize("check", [SOUND, NOISE])
def test_a_single_band_reference_has_its_own_scale(check):
    assert peaks([image(8, check, role="single-band"), image(), image(2, repetition=1)]) == [1024, 1024, 2048]


def test_a_single_band_reference_is_a_series_with_its_own_name():
    reference, multiband = label(image(role="single-band")), label(image())
    assert (reference.head["image_series_index"], multiband.head["image_series_index"]) == (1, 0)
    assert reference.meta["GADGETRON_SeqDescription"] == ["TrACR_SBRef"]


def test_the_object_fills_both_windows():
    served = label(image(3e-5))
    meta = {name: float(values[0]) for name, values in served.meta.items() if "Window" in name or "Rescale" in name}
    assert served.pixels.max() * meta["RescaleSlope"] == pytest.approx(3e-5)
    assert (meta["WindowCenter"], meta["WindowWidth"]) == pytest.approx((1.5e-5, 3e-5))
    assert (meta["GADGETRON_WindowCenter"], meta["GADGETRON_WindowWidth"]) == (512, served.pixels.max())


def test_what_was_measured_is_stated_and_nothing_else():
    item = image(check=SelfCheck("check", 2.5, 4.0, spike=True), echo_time=0.03, diffusion=Diffusion(0, (0, 0, 0)))
    meta = label(replace(item, estimates=replace(ESTIMATES, field_hz=(0.0, 1.5)))).meta
    measured = {"EchoTime": ["30"], "GADGETRON_TE": ["30"], "TrACR_BValue": ["0"], "TrACR_Field": ["0", "1.5"]}
    measured |= {"TrACR_Unexplained": ["2.5"], "TrACR_Artefact": ["4"]}
    assert (measured | {"TrACR_Check": ["check"], "TrACR_Spike": ["1"], "TrACR_Signal": ["1"]}).items() <= meta.items()
    assert not set(measured) & set(label(image(echo_time=None)).meta)


def test_counters_survive_a_long_run():
    images = [label(image(repetition=70_000), number) for number in (65_535, 65_536)]
    assert [(one.head["image_index"], one.head["repetition"]) for one in images] == [(65_535, 4464), (1, 4464)]
    assert (images[1].meta["TrACR_Repetition"], images[1].meta["GADGETRON_ImageNumber"]) == (["70000"], ["65536"])
