"""Where the samples lie."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.encoding.trapezoid import Trapezoid, off_centre_factors
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.protocol.vendors.ge import GE
from epitracr.simulate import Protocol, simulate
from support.lines import Sorted, encoding, header, samples_of, train

TIMING = {"rampUpTime": 160, "flatTopTime": 240, "rampDownTime": 160, "dwellTime": 15.5, "numSamples": 32}
RAMPED = Trapezoid(160, 240, 160, 15.5).path(32, 16)
FLAT = (np.arange(32) - 15) / 2
OVERSAMPLED = {"size": (32, 16), "recon": (16, 16), "fov": (400, 200), "recon_fov": (200, 200)}


def described(parameters=TIMING, vendor="", **fields):
    return header(encoding(identifier="ConventionalEPI", parameters=parameters, **fields), vendor=vendor)


def without(*names):
    return {name: value for name, value in TIMING.items() if name not in names}


def kspace(description, lines=None, **scan):
    settings = {f"scan.{name}": value for name, value in scan.items()}
    return Sorted([lines or train(samples=32)], description, settings).only.kspace


def assert_path(found, forward, width=16):
    assert found.readout.k == pytest.approx(np.array([forward, -forward]), abs=1e-4)
    assert found.readout.width == width


@pytest.mark.parametrize("spaces", [{}, OVERSAMPLED, OVERSAMPLED | {"fov": (0, 0), "recon_fov": (0, 0)}])
def test_both_ways_of_stating_oversampling_give_one_path(spaces):
    assert_path(kspace(described(**spaces)), RAMPED)
    assert_path(kspace(described({}, **spaces)), FLAT)


def test_settings_replace_the_header():
    assert_path(kspace(header(), ramp_up_us=160, flat_top_us=240, dwell_us=15.5), RAMPED)
    assert_path(kspace(described(), ramp_up_us=0), FLAT)


def test_the_lines_supply_a_missing_dwell_time():
    assert_path(kspace(described(without("dwellTime")), train(samples=32, head={"sample_time_us": 15.5})), RAMPED)


def test_the_constant_dwell_time_of_ge_gives_way_to_its_delay():
    (stated,) = described(TIMING | {"dwellTime": 2, "acqDelayTime": 32, "numSamples": 32}).encodings
    assert_path(kspace(header(GE().corrected(stated), vendor="GE")), RAMPED)


def test_a_matrix_larger_than_the_samples_is_taken_as_interpolation():
    assert_path(kspace(header(encoding((64, 16)))), 2 * FLAT, width=32)
    assert np.diff(kspace(described(size=(64, 16))).readout.k[0]).max() == pytest.approx(1)


def test_an_asymmetric_echo():
    found = kspace(header(), train(samples=12, head={"center_sample": 3})).readout
    assert found.k.tolist() == [list(range(-2, 10)), list(range(8, -4, -1))]


def test_discarded_samples_are_cut_whether_or_not_the_header_counts_them():
    longer = train(samples=37, head={"discard_pre": 2, "discard_post": 3})
    assert_path(kspace(described(), longer), RAMPED)
    assert np.array_equal(samples_of(kspace(described(), longer).echoes), longer.data[..., 2:34])
    assert_path(kspace(described(), train(samples=32, head={"discard_pre": 2, "discard_post": 3})), RAMPED[2:29])


def with_trajectory(unit=1.0, reverse="01", signs=(1, -1)):
    path = np.zeros((16, 32, 2), np.float32)
    path[..., 0], path[..., 1] = np.outer(np.tile(signs, 8), RAMPED) * unit, np.arange(16)[:, None] * unit
    return replace(train(samples=32, reverse=reverse), trajectory=path)


UNITS = {"normalised": 1 / 16, "to 1": 1 / 8, "radians": np.pi / 8, "steps": 1, "oversampled steps": 2}
UNITS |= {"1/m": 5, "rad/m": 10 * np.pi, "1/mm": 1 / 200, "rad/mm": np.pi / 100, "1/cm": 1 / 20}


@pytest.mark.parametrize("unit", UNITS)
def test_a_trajectory_in_any_usual_unit(unit):
    assert_path(kspace(header(encoding(**OVERSAMPLED)), with_trajectory(UNITS[unit])), RAMPED)


def test_a_trajectory_tells_reversed_and_flipped_lines():
    assert kspace(header(), with_trajectory(reverse="0")).echoes.reverse.tolist() == [False, True] * 8
    lines = with_trajectory()
    lines.trajectory[1::2] = lines.trajectory[1::2, ::-1]
    found = kspace(header(), lines)
    assert_path(found, RAMPED)
    assert np.array_equal(samples_of(found.echoes)[1], lines.data[1, :, ::-1])


@pytest.mark.parametrize(
    ("description", "lines", "scan", "cause"),
    [
        (header(), train(samples=32), {}, "ramp timing is missing"),
        (described({}), train(samples=27), {}, "ramp timing is missing"),
        (described({"acqDelayTime": 32}), train(samples=32), {}, "ramp timing is missing"),
        (described({"rampUpTime": 0}, "GE"), train(samples=27), {}, "ramp timing is missing"),
        (described(without("rampUpTime")), train(samples=32), {}, "rise time"),
        (described(without("dwellTime")), train(samples=32), {}, "scan.dwell_us"),
        (header(), train(samples=32), {"ramp_up_us": 100, "dwell_us": 4}, "scan.flat_top_us"),
        (described(), train(samples=32), {"dwell_us": 30}, "does not fit"),
        (header(), with_trajectory(signs=(1, np.nan)), {}, "not finite"),
        (header(), with_trajectory(1e5), {}, "no usual unit"),
        (header(), train(head={"discard_pre": 20}), {}, "discard_pre"),
    ],
)
def test_a_path_that_cannot_be_known_is_refused(description, lines, scan, cause):
    with pytest.raises(InputError, match=cause):
        kspace(description, lines, **scan)


def test_each_slice_has_its_own_offset_and_equal_ones_share_a_readout():
    places = [(0, 9, 0), (30, 0, 0), (30, 0, 5), (-20, 0, 0)]
    trains = [train(samples=32, slice=number, head={"position": place}) for number, place in enumerate(places)]
    for lines in trains:
        lines.data[:] = 0
    readouts = [frame.kspace.readout for frame in Sorted(trains, described()).frames]
    assert readouts[0].demodulation is None
    assert readouts[1] is readouts[2]
    assert readouts[1].demodulation == pytest.approx(off_centre_factors(RAMPED, -30 / 200))
    assert readouts[3].demodulation == pytest.approx(off_centre_factors(RAMPED, 20 / 200))
    assert kspace(described({}), trains[1]).readout.demodulation is None
    assert kspace(described(), trains[1], off_centre="off").readout.demodulation is None


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_the_sign_of_the_off_centre_term_follows_the_data(sign):
    scan = simulate(Protocol(matrix=(32, 64), navigators={"count": 0}))
    description, (lines,) = parse_header(scan.xml), scan.lines()
    factors = off_centre_factors(kspace(description, lines).readout.k[0], sign * 40 / 240)
    lines.head["position"] = 40 * lines.head["read_dir"]
    lines.data[:] *= factors[np.arange(32) % 2, None].conj()
    found = kspace(description, lines).readout.demodulation
    assert (1 if found is None else found) * factors.conj() == pytest.approx(1, abs=1e-4)
