"""Lines that say what they are in another way than by their counters, and scans that fall short of their header."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from epitracr.data.calibration import CalibrationData
from epitracr.data.headers import Flag, flagged
from epitracr.errors import InputError
from epitracr.formats.maps import read_maps
from epitracr.formats.sources import open_scan
from epitracr.simulate import simulate
from support.files import save
from support.protocols import assert_right, assert_same_images, small
from support.scans import run

WITH_KY = {"readout": {"stated_in": "trajectory", "dimensions": 2}, "navigators": {"count": 0}}


def relabelled(scan, counter, values):
    lines = list(scan.lines())
    for block in lines:
        block.head["idx"][counter] = values(len(block))
    return lines


@pytest.mark.parametrize("counted", [np.arange, np.zeros], ids=["in order of arrival", "not at all"])
@pytest.mark.parametrize("fields", [{"phase_encoding": {"blip": -1}}, {"shots": 2}], ids=str)
def test_the_trajectorys_ky_goes_before_the_counter(fields, counted):
    scan = simulate(small(**WITH_KY, **fields))
    assert_right(run(scan, lines=relabelled(scan, "kspace_encode_step_1", counted)))


def test_echoes_that_the_header_states_are_counted_in_order_of_arrival():
    scan = simulate(small(echoes=3, repetitions=2))
    assert_right(run(scan, lines=relabelled(scan, "contrast", np.zeros)))


def test_navigators_may_carry_the_navigation_flag_alone():
    scan = simulate(small())
    (block,) = scan.lines()
    navigators = flagged(block.head, Flag.PHASE_CORRECTION)
    block.head["flags"][navigators] = block.head["flags"][navigators] & np.uint64(Flag.REVERSE) | np.uint64(
        Flag.NAVIGATION
    )
    assert_same_images(*(run(scan, {"correction.method": "navigator"}, lines=lines) for lines in ([block], None)))


def test_an_asymmetric_oversampled_echo_keeps_its_width():
    scan = simulate(small(readout={"ramp_us": 0, "stated_in": "nowhere", "polarity": "flyback"}))
    (block,) = scan.lines()
    block.head["number_of_samples"], block.head["center_sample"] = 72, block.head["center_sample"] - 24
    assert run(scan, lines=[replace(block, data=block.data[..., 24:])]).error < 2  # The blur of the missing quarter.


def test_accelerated_lines_that_were_numbered_without_gaps_are_unfolded_on_request():
    scan = simulate(small(acceleration=2, converter={"style": "ge"}, coils={"count": 16}))
    limits = b"<kspace_encoding_step_1><minimum>0</minimum><maximum>23</maximum><center>12</center>"
    xml = re.sub(rb"<kspace_encoding_step_1>\s*<minimum>.*?</center>", limits, scan.xml, count=1, flags=re.DOTALL)
    packed = {
        "xml": xml,
        "lines": relabelled(scan, "kspace_encode_step_1", lambda count: np.arange(count) - count + 24),
    }
    assert "may be folded" in run(scan, **packed).complaints[0]
    assert run(scan, {"scan.acceleration": 2}, given=CalibrationData(maps=scan.truth.maps), **packed).error < 0.9


@pytest.mark.parametrize(
    ("counter", "kept", "words"),
    [("repetition", 2, "3 repetitions, and 2"), ("slice", 1, "2 slices, and 1"), ("contrast", 1, "2 echoes, and 1")],
)
def test_less_than_the_header_states_is_said(counter, kept, words):
    scan = simulate(small(matrix=(32, 32), repetitions=3, echoes=2, slices={"count": 2}))
    outcome = run(scan, lines=[block for block in scan.lines() if block.head["idx"][counter][-1] < kept])
    assert [(words in notice.text, notice.incomplete) for notice in outcome.notices] == [(True, True)]


def test_noise_and_scan_in_one_file_belong_together(tmp_path):
    noise = save(tmp_path / "noise.h5", coils={"count": 4, "noise_lines": 8}, parts=("noise",))
    save(tmp_path / "scan.h5")
    with h5py.File(tmp_path / "both.h5", "w") as both:
        for name in ("noise", "scan"):
            with h5py.File(tmp_path / f"{name}.h5") as file:
                file.copy("dataset", both, name)
    with open_scan(tmp_path / "both.h5") as source:
        np.testing.assert_array_equal(next(source.lines).data, next(noise.lines()).data)
        assert "(scan) is the scan" in source.contents


def test_one_of_several_measurements_can_be_chosen(tmp_path):
    with h5py.File(tmp_path / "both.h5", "w") as both:
        for name, coils in (("rest", 2), ("motor", 3)):
            save(tmp_path / "scan.h5", coils={"count": coils})
            with h5py.File(tmp_path / "scan.h5") as file:
                file.copy("dataset", both, name)
    for wanted, coils in (("rest", 2), ("motor", 3)):
        with open_scan(tmp_path / "both.h5", measurement=wanted) as source:
            assert next(source.lines).data.shape[1] == coils


def test_sizes_that_a_small_file_cannot_hold_are_refused_at_once(tmp_path):
    save(tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        file["dataset/data"].resize((10**11,))
    with pytest.raises(InputError, match=r"scan\.h5 states"), open_scan(tmp_path / "scan.h5") as source:
        next(source.lines)
    with (tmp_path / "maps.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": (10**4,) * 4})
    with pytest.raises(InputError, match=r"maps\.npy states"):
        read_maps(tmp_path / "maps.npy")
