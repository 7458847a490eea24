"""Shots, polarity and ky."""

import numpy as np
import pytest

from epitracr.data.headers import Flag
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import Protocol, simulate
from support.lines import Sorted, encoding, header, navigators, samples_of, train

GE = header(vendor="GE MEDICAL SYSTEMS")


def sets(trains, description=None, **scan):
    settings = {f"scan.{name}": value for name, value in scan.items()}
    return "".join(map(str, Sorted(trains, description, settings).only.kspace.echoes.sets))


def test_interleaved_shots_are_told_whatever_the_segment_says():
    trains = [train(range(shot, 16, 3), segment=7) for shot in (1, 0, 2)]
    assert sets(trains) == "01010" + "232323" + "45454"


def test_shots_that_share_out_k_space_in_blocks():
    assert sets([train(range(8, 16)), train(range(7, -1, -1))]) == "01" * 4 + "23" * 4
    assert sets([navigators(), train(range(8)), navigators(), train(range(8, 16))]) == "01" * 4 + "23" * 4


def test_shots_that_a_converter_has_sorted_by_line():
    assert sets([train(reverse="0011")]) == "0213" * 4
    assert sets([train(reverse="0")], shots=2, polarity="forward-first") == "0213" * 4


def test_the_count_of_shots_can_be_set():
    assert sets([train()], shots=2) == "01" * 4 + "23" * 4
    assert sets([train(range(0, 16, 2)), train(range(1, 16, 2))], shots=1) == "01" * 8


@pytest.mark.parametrize(("polarity", "expected"), [("reversed-first", "10"), ("flyback", "00"), ("flags", "01")])
def test_the_polarity_can_be_set(polarity, expected):
    assert sets([train()], polarity=polarity) == expected * 8


def test_lines_without_reverse_flags_are_said_to_be_taken_as_flyback():
    outcome = Sorted([train(reverse="0")])
    assert not outcome.only.kspace.echoes.reverse.any()
    assert "flyback" in outcome.said("warning")[0]


@pytest.mark.parametrize(
    ("converter", "settings", "warned"),
    [
        ({}, {}, False),
        ({"reverse_flags": False}, {}, True),
        ({}, {"scan.flipped": True}, True),
        ({"style": "ge"}, {}, False),
        ({"style": "ge"}, {"scan.flipped": False}, True),
    ],
)
def test_lines_that_run_the_other_way_than_assumed_are_warned_of(converter, settings, warned):
    scan = simulate(Protocol(matrix=(32, 32), converter=converter))
    outcome = Sorted(scan.lines(), parse_header(scan.xml), settings)
    assert ["mirror" in text for text in outcome.said("warning")] == [True] * warned


def test_ge_lines_alternate_within_each_shot_and_are_flipped_back():
    trains = [navigators(reverse="0"), *(train(range(shot, 16, 3), reverse="0") for shot in range(3))]
    kspace = Sorted(trains, GE).only.kspace
    assert "".join(map(str, kspace.echoes.sets)) == "010101" + "23232" + "45454"
    assert np.array_equal(samples_of(kspace.echoes)[:2], [trains[1].data[0], trains[1].data[1, :, ::-1]])
    assert kspace.navigators.reverse.tolist() == [True, False, True]
    assert np.array_equal(samples_of(kspace.navigators)[0], trains[0].data[0, :, ::-1])


def test_ge_lines_with_reverse_flags_are_left_in_time_order():
    assert np.array_equal(samples_of(Sorted([train()], GE).only.kspace.echoes), train().data)


def test_embedded_reference_lines_between_those_of_the_image_are_left_out_of_it():
    steps = [0, 2, 4, *range(5, 11), 12, 14]
    flags = [Flag.CALIBRATION_AND_IMAGING * (4 <= step <= 10) for step in steps]
    lines = train(steps, end=True)
    lines.head["flags"] |= np.array(flags, np.uint64)
    frame = Sorted([lines], header(encoding(acceleration=2))).only
    assert frame.kspace.echoes.ky.tolist() == list(range(-8, 8, 2))
    assert not frame.kspace.echoes.shot.any()
    assert frame.reference.echoes.ky.tolist() == list(range(-4, 3))


def peaked(steps, peak, **fields):
    lines = train(steps, end=True, **fields)
    lines.data[list(steps).index(peak)] *= 30
    return lines


def first_ky(lines, description, settings=None):
    return Sorted([lines], description, settings).only.kspace.echoes.ky[0]


def test_the_centre_line_comes_from_the_setting_then_siemens_own_then_the_header():
    stated, own = encoding(lines=(0, 11, 6)), train(range(12), end=True, user=[0, 0, 0, 0, 0, 4, 0, 0])
    assert first_ky(own, header(stated, vendor="SIEMENS"), {"scan.centre_line": 5}) == -5
    assert first_ky(own, header(stated, vendor="SIEMENS")) == -4
    assert first_ky(own, header(stated)) == -6
    with pytest.raises(InputError, match="centre_line is 40"):
        first_ky(own, header(stated), {"scan.centre_line": 40})


@pytest.mark.parametrize(("peak", "centre"), [(9, 8), (31, 32), (20, 20)])
def test_a_centre_that_ignores_partial_fourier_is_found_from_the_signal(peak, centre):
    assert first_ky(peaked(range(40), peak), header(encoding((16, 64), lines=(0, 39, 20)))) == -centre


def test_lines_with_a_centre_off_the_middle_are_moved_into_the_rows():
    frame = Sorted([train()], header(encoding(lines=(0, 15, 6)))).only
    assert (frame.kspace.rows, frame.kspace.echoes.ky[0], frame.kspace.ky_shift) == (16, -8, 2)


def test_an_encoded_matrix_that_counts_only_the_measured_lines_is_widened():
    frame = Sorted([train(range(12))], header(encoding((16, 12), recon=(16, 16), lines=(0, 11, 4)))).only
    assert (frame.kspace.rows, frame.kspace.echoes.ky[0], frame.kspace.ky_shift) == (16, -4, 0)


def test_accelerated_lines_that_are_numbered_without_gaps_are_warned_of():
    outcome = Sorted([train(range(8), end=True)], header(encoding(lines=(0, 7, 4), acceleration=2)))
    assert "folded" in outcome.said("warning")[0]
