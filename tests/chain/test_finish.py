from dataclasses import replace

import numpy as np
import pytest

from epitracr.chain.finish import finish
from epitracr.chain.pipeline import expected_images
from epitracr.configuration import load_settings
from epitracr.data.frame import Notice
from epitracr.data.result import Corrected, Estimates, Result
from epitracr.errors import InputError
from support.lines import Sorted, encoding, header, train

ESTIMATES = Estimates(np.array([0, 0.5]), np.array([0, 4.0]), np.array([0, 0.01]), np.array([0, np.nan]), "fit")
DISC = (np.hypot(*np.ogrid[-8:8, -8:8]) < 5).astype(np.complex64)


def corrected(pixels=DISC, description=None, lines=None, **counters):
    frame = Sorted([lines or train(**counters)], description).only
    return Corrected(frame, np.asarray(pixels, np.complex64), ESTIMATES, ghost=1.5)


def finished(items, description=None, *, to_scanner=False, live=True, **output):
    settings = load_settings(None, {f"output.{name}": value for name, value in output.items()})
    return list(finish(items, description or header(), settings, to_scanner=to_scanner, live=live))


def peaks(results):
    return [float(np.abs(result.image.pixels).max()) for result in results if isinstance(result, Result)]


def test_the_header_comes_from_the_centre_line():
    lines = train(slice=2, contrast=1, set=3, repetition=7, head={"position": (1, 2, 3), "measurement_uid": 9})
    lines.head["acquisition_time_stamp"] = 100 + np.arange(16)
    (result,) = finished([corrected(lines=lines)])
    head = result.image.head
    expected = {"slice": 2, "contrast": 1, "set": 3, "repetition": 7, "measurement_uid": 9, "position": [1, 2, 3]}
    expected |= {"acquisition_time_stamp": 108, "image_index": 1, "image_series_index": 0, "image_type": 1}
    expected |= {"matrix_size": [16, 16, 1], "field_of_view": [200, 200, 3], "phase_dir": [0, 1, 0], "data_type": 5}
    assert {name: head[name].tolist() for name in expected} == expected
    assert (result.sampling.start_tick, result.sampling.blip, result.sampling.lines) == (100, 1, 16)


def test_the_meta_holds_the_estimates_and_marks_a_warning():
    plain, marked = finished([corrected(), replace(corrected(repetition=1), warnings=("Poor fit.",))])
    meta = plain.image.meta
    assert (meta["TrACR_Delay"], meta["TrACR_Ghost"], meta["TrACR_Shots"]) == (["0", "0.5"], ["1.5"], ["1"])
    assert float(meta["TrACR_Phase"][1]) == pytest.approx(4 - 2 * np.pi)
    assert (meta["ImageRowDir"], meta["GADGETRON_DataRole"]) == (["1", "0", "0"], ["Image"])
    assert "TrACR_Warning" not in meta
    assert marked.image.meta["TrACR_Warning"] == ["Poor fit."]
    assert "WARNING" in marked.image.meta["GADGETRON_ImageComment"]


@pytest.mark.parametrize(
    ("vendor", "orientation", "side"), [("", "auto", 1), ("Siemens", "auto", -1), ("Siemens", "plain", 1)]
)
def test_a_spot_keeps_its_place_through_cropping_interpolation_and_the_turn(vendor, orientation, side):
    description = header(encoding(recon=(32, 25), fov=(200, 256), recon_fov=(200, 200)), vendor=vendor)
    spot = np.zeros((16, 16))
    spot[8 + 2, 8 - 3] = 1  # At y = 32 mm and x = -37.5 mm.
    (result,) = finished([corrected(spot, description)], description, orientation=orientation)
    pixels = result.image.pixels
    assert (pixels.shape, pixels.max()) == ((25, 32), pytest.approx(1, abs=1e-5))
    assert np.unravel_index(pixels.argmax(), pixels.shape) == (12 + side * 4, 16 - side * 6)


def test_a_centre_off_the_middle_leaves_no_phase_ramp():
    description = header(encoding(lines=(0, 15, 6)))
    item = corrected(description=description)
    ky = item.frame.kspace.echoes.ky[6]
    item = replace(item, pixels=np.outer(np.exp(2j * np.pi * ky * (np.arange(16) - 8) / 16), np.ones(16)))
    assert finished([item], description, dtype="complex64")[0].image.pixels == pytest.approx(1, abs=1e-5)


def test_partial_fourier_is_filled_only_where_there_is_a_phase():
    item = corrected(
        np.outer(np.exp(2j * np.pi * 6 * np.arange(16) / 16) / 4 + 1, np.ones(16)), lines=train(range(4, 16), end=True)
    )
    assert peaks(finished([item])) == pytest.approx([1.25])
    assert peaks(finished([item], partial_fourier="homodyne")) == pytest.approx([1.5])
    warning, *results = finished([item, item], partial_fourier="pocs", combine="rss", averages="separate")
    assert "zero-filled" in warning.text
    assert peaks(results) == pytest.approx([1.25, 1.25])


@pytest.mark.parametrize("unit", [1e-12, 1e17])
def test_one_integer_scale_holds_for_the_series_and_clipping_is_counted(unit):
    items = [corrected(DISC * unit * gain, repetition=number) for number, gain in enumerate((1, 0.5, 3, 5))]
    results = finished(items, to_scanner=True)
    assert results[0].image.pixels.dtype == np.uint16
    assert peaks(results) == [1024, 512, 3072, 4095]
    assert [result.clipped for result in results] == [0, 0, 0, np.count_nonzero(DISC)]
    assert float(results[2].image.meta["RescaleSlope"][0]) * 3072 == pytest.approx(3 * unit, rel=1e-5)


def test_the_range_follows_the_bits_that_the_scanner_stores():
    assert peaks(finished([corrected()], header(user_parameters={"BitsStored": 16}), dtype="uint16")) == [16384]


@pytest.mark.parametrize("first", [0 * DISC, train().data[:, 0] / 200, np.diag(np.arange(16) == 8) / 20])
def test_a_first_slice_that_misses_the_object_does_not_set_the_scale(first):
    description = header(encoding(counts={"slice": 3}))
    items = [corrected(pixels, slice=number) for number, pixels in enumerate((first, DISC, 2 * DISC))]
    assert peaks(finished(items, description, to_scanner=True))[1:] == [1024, 2048]


def averaged(count, repetitions=2):
    """Magnitudes 1, 2, 3 and so on, each with another phase."""
    return [
        corrected(DISC * (number + 1) * np.exp(1j + 2j * number), average=number, repetition=repetition)
        for repetition in range(repetitions)
        for number in range(count)
    ]


@pytest.mark.parametrize(("stated", "live"), [(3, True), (5, True), (1, False), (5, False)])
def test_averages_are_combined_whatever_their_phase(stated, live):
    results = finished(averaged(3), header(encoding(counts={"average": stated})), live=live, dtype="complex64")
    assert [(result.key.repetition, result.warnings) for result in results] == [(0, ()), (1, ())]
    assert results[1].image.pixels == pytest.approx(2 * np.exp(1j) * DISC, abs=1e-5)


def test_a_live_scan_learns_of_averages_that_its_header_left_out():
    results = finished(averaged(2))
    assert peaks(results) == pytest.approx([1, 2, 1.5])
    assert "too few averages" in results[1].warnings[0]


def test_too_many_stated_averages_keep_the_images_in_order():
    items = [corrected(slice=number, repetition=repetition) for repetition in range(2) for number in range(2)]
    results = finished(items, header(encoding(counts={"average": 4})))
    assert [result.key for result in results] == [item.frame.key for item in items]


def test_a_lost_average_marks_its_image():
    items = averaged(2)
    items[1] = Notice("lost", "")
    _, first, second = finished(items, header(encoding(counts={"average": 2})))
    assert (first.warnings, peaks([first, second])) == (("Only 1 of 2 averages arrived.",), pytest.approx([1, 1.5]))


def test_images_in_hand_are_finished_before_a_fault_is_raised():
    def items():
        yield corrected(0 * DISC)
        raise InputError("cut short")

    results = finish(items(), header(encoding(counts={"average": 2})), load_settings(), to_scanner=True)
    assert next(results).warnings == ("Only 1 of 2 averages arrived.",)
    with pytest.raises(InputError, match="cut short"):
        next(results)


def test_expected_images():
    description = header(encoding(counts={"slice": 3, "repetition": 5, "average": 2}))
    assert expected_images(description, load_settings()) == 15
    assert expected_images(description, load_settings(None, {"output.averages": "separate"})) == 30
    assert expected_images(header(), load_settings()) is None
