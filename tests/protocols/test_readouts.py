"""Where the samples of a line lie."""

import pytest

from support.protocols import assert_right, small
from support.scans import run

OFF_CENTRE = {"centre_mm": (40.0, 0.0, 0.0)}


@pytest.mark.parametrize(("ramp_us", "oversampling"), [(0, 1), (0, 2), (60, 2), (200, 2)])
def test_flat_and_ramp_sampled_readouts(ramp_us, oversampling):
    assert_right(run(small(readout={"ramp_us": ramp_us, "oversampling": oversampling})))


@pytest.mark.parametrize(
    ("unit", "dimensions"), [("normalised", 1), ("steps", 2), ("radians", 2), ("1/m", 3), ("rad/m", 3)]
)
def test_ramps_given_as_a_trajectory(unit, dimensions):
    assert_right(run(small(readout={"stated_in": "trajectory", "unit": unit, "dimensions": dimensions})))


def test_a_trajectory_tells_the_polarity_where_the_flags_do_not():
    assert_right(run(small(readout={"stated_in": "trajectory"}, converter={"reverse_flags": False})))


def test_ramps_given_as_settings():
    assert_right(run(small(readout={"stated_in": "nowhere"}), {"scan.ramp_up_us": 160, "scan.flat_top_us": 240}))


def test_an_off_centre_readout_is_corrected():
    assert_right(run(small(slices=OFF_CENTRE)))
    assert run(small(slices=OFF_CENTRE), {"scan.off_centre": "off"}).error > 0.6


def test_an_off_centre_readout_with_a_trajectory_is_left_alone():
    assert_right(run(small(slices=OFF_CENTRE, readout={"stated_in": "trajectory"})))


@pytest.mark.parametrize("errors", [{"late_us": 6.0}, {"cubic_phase": 0.8}, {"ky_shift": 0.08}], ids=str)
def test_errors_beyond_the_papers_model(errors):
    protocol = small(errors=errors)
    outcome = run(protocol)
    assert_right(outcome, error=0.3, estimates=False)
    assert outcome.error < run(protocol, {"correction.model": "linear"}).error


def test_errors_that_vary_along_the_echo_train():
    protocol = small(errors={"train_delay": 0.6, "train_phase": 1.0}, reference={})
    outcome = run(protocol, {"correction.train_knots": 3, "correction.model": "linear"})
    assert_right(outcome, error=0.3, estimates=False)
    assert run(protocol, {"correction.model": "linear"}).error > 2 * outcome.error
