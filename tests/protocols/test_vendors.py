"""The habits of converters, and the overrides for those that get it wrong."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.data.messages import Lines
from epitracr.simulate import simulate
from support.protocols import assert_right, assert_same_images, small
from support.scans import run

FLAT = {"ramp_us": 0, "oversampling": 1}
VENDORS = {
    "Siemens EPI stylesheet": {"converter": {"style": "siemens-epi"}},
    "Siemens EPI stylesheet, flat": {"converter": {"style": "siemens-epi"}, "readout": {"ramp_us": 0}},
    "Siemens default stylesheet": {"converter": {"style": "siemens-default"}},
    "Siemens default stylesheet, flat": {"converter": {"style": "siemens-default"}, "readout": {"ramp_us": 0}},
    "Siemens, odd matrix in shots": {"converter": {"style": "siemens-epi"}, "matrix": (45, 47), "shots": 2},
    "Siemens, accelerated": {"converter": {"style": "siemens-default"}, "acceleration": 2, "reference": {}},
    "GE": {"converter": {"style": "ge"}, "readout": FLAT},
    "GE without navigators": {"converter": {"style": "ge"}, "readout": FLAT, "navigators": {"count": 0}},
    "GE with ramps": {"converter": {"style": "ge"}},
}


@pytest.mark.parametrize("name", VENDORS)
def test_vendor(name):
    assert_right(run(small(**VENDORS[name])))


def test_the_siemens_turn_can_be_overridden():
    protocol = small(converter={"style": "siemens-epi"})
    plain, turned = run(protocol, {"output.orientation": "plain"}).series()[0], run(protocol).series()[0]
    np.testing.assert_allclose(np.roll(plain[::-1, ::-1], 1, (0, 1)), turned, atol=1e-4 * turned.max())


@pytest.mark.parametrize("polarity", ["forward-first", "reversed-first"])
def test_polarity_override(polarity):
    protocol = small(readout={"polarity": polarity}, converter={"reverse_flags": False})
    assert_right(run(protocol, {"scan.polarity": polarity}))


def test_flipped_lines_override():
    scan = simulate(small(converter={"style": "ge"}, readout=FLAT))
    xml = scan.xml.replace(b"GE MEDICAL SYSTEMS", b"Unknown")
    assert_right(run(scan, {"scan.flipped": True, "scan.polarity": "forward-first"}, xml=xml))


def test_shots_override_for_lines_that_were_sorted_by_ky():
    scan = simulate(small(shots=2, navigators={"count": 0}, errors={"shot_scatter": 0.2}))
    head, data = (np.concatenate([getattr(train, part) for train in scan.lines()]) for part in ("head", "data"))
    order = np.argsort(head["idx"]["kspace_encode_step_1"])
    assert_right(run(scan, {"scan.shots": 2}, lines=[Lines(head, data)[order]]))


@pytest.mark.parametrize(
    "converter",
    [{"extra_lines": True}, {"end_flags": "none"}, {"end_flags": "last"}, {"count_error": 3}, {"count_error": -1}],
    ids=str,
)
def test_habits_that_must_not_change_the_images(converter):
    protocol = small(matrix=(32, 32), shots=2, repetitions=2, slices={"count": 2})
    outcome = run(replace(protocol, converter=converter))
    assert outcome.complete
    assert outcome.error < 0.6
    assert_same_images(outcome, run(protocol))


@pytest.mark.parametrize("scale", [1e-12, 1e17])
@pytest.mark.parametrize("fields", [{}, {"acceleration": 2, "reference": {}, "coils": {"noise_lines": 16}}], ids=len)
def test_any_signal_scale_gives_the_same_image(scale, fields):
    scaled, plain = (run(small(converter={"scale": factor}, **fields)).series() for factor in (scale, 1))
    np.testing.assert_allclose(scaled / scaled.max(), plain / plain.max(), atol=2e-3)


def test_the_images_do_not_depend_on_how_the_stream_is_cut():
    scan = simulate(small(shots=2, repetitions=2))
    singly = [train[index : index + 1] for train in scan.lines() for index in range(len(train))]
    assert_same_images(run(scan, lines=singly), run(scan), tolerance=1e-4)
