"""Where the coil maps of an accelerated scan come from."""

from dataclasses import replace

import pytest

from epitracr.data.calibration import CalibrationData
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import simulate
from support.protocols import assert_right, small
from support.scans import run

REFERENCES = {
    "cartesian": {"kind": "cartesian"},
    "single-shot EPI": {"kind": "epi"},
    "segmented EPI": {"kind": "segmented"},
    "embedded in the train": {"kind": "embedded"},
    "embedded by further shots": {"kind": "embedded-shots"},
    "smaller matrix": {"width": 32},
    "larger matrix": {"width": 64, "lines": 64},
    "odd matrix": {"width": 33, "lines": 25},
    "not oversampled": {"oversampling": 1},
    "larger FOV": {"fov": 1.25, "lines": 32},
}


def accelerated(reference=None, **fields):
    return small(
        **{"acceleration": 2, "coils": {"count": 12}, "reference": {"lines": 24, **(reference or {})}} | fields
    )


def with_reference_from(protocol, other):
    reference = simulate(replace(other, parts=("reference",)))
    given = CalibrationData(reference=(parse_header(reference.xml), reference.lines()))
    return run(replace(protocol, parts=("images",)), given=given)


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_in_the_scan(name):
    assert_right(run(accelerated(REFERENCES[name], repetitions=2)))


@pytest.mark.parametrize("kind", ["epi", "segmented"])
def test_an_epi_reference_is_corrected_without_navigators(kind):
    assert_right(run(accelerated({"kind": kind}, navigators={"count": 0}, errors={"delay": 1.8, "phase": -1.0})))


@pytest.mark.parametrize("name", ["cartesian", "segmented EPI", "smaller matrix"])
def test_reference_in_another_file(name):
    protocol = accelerated(REFERENCES[name], slices={"count": 2})
    assert_right(with_reference_from(protocol, protocol))


@pytest.mark.parametrize("style", ["plain", "siemens-epi"])
def test_maps_in_place_of_a_reference(style):
    scan = simulate(accelerated(parts=("images",), converter={"style": style}))
    assert_right(run(scan, given=CalibrationData(maps=scan.truth.maps)))


def test_a_reference_with_phase_oversampling_and_partial_fourier():
    protocol = accelerated(phase_encoding={"oversampling": 0.25, "partial_fourier": 0.75})
    assert_right(run(protocol, {"output.partial_fourier": "pocs"}), error=1.2)


def test_a_reference_that_does_not_fit_is_warned_of():
    other_coils = {"count": 12, "order": [(coil + 4) % 12 for coil in range(12)], "named": False}
    outcome = with_reference_from(accelerated(), accelerated(coils=other_coils))
    assert any("reference" in text for text in outcome.complaints)


def test_a_reference_from_before_a_small_movement_still_serves():
    assert_right(run(accelerated(subject={"poses": [(1.0, -1.0, 1.0)]})))
