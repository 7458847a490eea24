"""Scans that cannot be reconstructed end with status 1, a message that names the cause, and no wrong image."""

import re
from dataclasses import replace

import pytest

from epitracr.simulate import simulate
from support.protocols import small


def assert_refused(ending, cause, kept=()):
    assert re.search(cause, ending.message), ending.message
    assert ending.status == 1
    assert ending.repetitions == list(kept)


def test_a_good_scan_is_not_refused(recon):
    ending = recon(simulate(small()))
    assert (ending.status, ending.repetitions) == (0, [0])


def test_not_epi(recon):
    flyback = {"polarity": "flyback", "ramp_us": 0}
    scan = simulate(small(readout=flyback, navigators={"count": 0}, converter={"style": "siemens-default"}))
    assert_refused(recon(scan), "not (an )?epi")


@pytest.mark.parametrize("stated", [True, False])
def test_3d(recon, stated):
    scan = simulate(small(slices={"count": 4}))
    lines = list(scan.lines())
    for partition, train in enumerate(lines):
        train.head["idx"]["slice"], train.head["idx"]["kspace_encode_step_2"] = 0, 3 - partition
    xml = scan.xml.replace(b"<z>1</z>", b"<z>4</z>") if stated else scan.xml
    assert_refused(recon(scan, lines=lines, xml=xml), "3d")


def collapsed(scan):
    """Add the upper half of a stack of four to the lower, after a reference of all four slices."""
    trains = list(scan.lines())
    reference, images = trains[:-4], trains[-4:]
    return reference + [replace(images[low], data=images[low].data + images[low + 2].data) for low in range(2)]


def test_simultaneous_multi_slice_stated_in_the_header(recon):
    scan = simulate(small(slices={"count": 4}))
    multiband = b"<multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"
    xml = scan.xml.replace(b"</parallelImaging>", multiband)
    assert_refused(recon(scan, lines=collapsed(scan), xml=xml), "multi-slice")


@pytest.mark.parametrize("style", ["plain", "ge"])
def test_accelerated_without_a_reference(recon, style):
    scan = simulate(small(acceleration=2, readout={"ramp_us": 0, "oversampling": 1}, converter={"style": style}))
    assert_refused(recon(scan), "accelerated.*reference")


@pytest.mark.parametrize("parts", [(), ("noise",), ("reference",)], ids=str)
def test_no_image_lines(recon, parts):
    scan = simulate(small(coils={"noise_lines": 8}, reference={}, converter={"extra_lines": True}))
    lines = list(simulate(replace(scan.protocol, parts=parts)).lines()) or [next(iter(list(scan.lines())[1:]))]
    assert_refused(recon(scan, lines=lines), "no image lines")


@pytest.mark.parametrize("lost", [rb"rampUpTime", rb"flatTopTime|dwellTime"])
def test_ramp_timing_that_is_incomplete(recon, lost):
    scan = simulate(small())
    lines = list(scan.lines())
    lines[0].head["sample_time_us"] = 0
    assert_refused(recon(scan, lines=lines, xml=re.sub(lost, b"other", scan.xml)), "ramp|dwell")


def test_mrd_v2(recon):
    assert_refused(recon(simulate(small()), damage=lambda _: b"yardl\1\0\0\0" + bytes(99)), "mrd v2.*mrd_to_ismrmrd")


def test_a_raw_vendor_file(recon):
    twix = b"\0\0\0\0\1\0\0\0" + bytes(10240)
    assert_refused(recon(simulate(small()), damage=lambda _: twix), "siemens raw data with damage")


def test_a_stream_cut_short_keeps_its_finished_images(recon):
    ending = recon(simulate(small(repetitions=4)), damage=lambda data: data[: len(data) * 5 // 8])
    assert_refused(ending, "cut short", kept=[0, 1])


def test_an_hdf5_file_cut_short(recon):
    ending = recon(simulate(small()), name="scan.h5", damage=lambda data: data[: len(data) // 2])
    assert_refused(ending, "cut short")
