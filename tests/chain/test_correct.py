"""Each method and setting of the correction, on simulated scans."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from epitracr.data.calibration import CalibrationData
from epitracr.errors import InputError
from epitracr.simulate import simulate
from support.protocols import assert_right, small
from support.scans import run

REFERENCE = {"lines": 24}
DRIFT = {"delay_drift": 0.03, "phase_drift": 0.04}
ACCELERATED = small(acceleration=2, reference=REFERENCE, coils={"count": 16})


@cache
def drifting(method, **correction):
    settings = {f"correction.{key}": value for key, value in {"method": method, **correction}.items()}
    return run(small(shots=2, repetitions=4, errors=DRIFT), settings)


def reversed_misses(outcome):
    """By how much each repetition misses the phase of the first reversed set."""
    return [result.estimates.phase[1] for result in outcome.results] - outcome.scan.truth.phase[:, 0, 1]


def test_the_papers_algorithm_agrees_with_the_one_pass_fit():
    assert_right(drifting("tracr-paper"))
    np.testing.assert_allclose(reversed_misses(drifting("tracr-paper")), reversed_misses(drifting("tracr")), atol=0.005)


def test_the_papers_algorithm_gets_as_far_from_zero_as_from_the_navigators():
    settings = {"correction.method": "tracr-paper"}
    zero, navigators = (
        run(replace(ACCELERATED, shots=2), settings | {"correction.init": start}) for start in ("zero", "navigator")
    )
    np.testing.assert_allclose(zero.results[0].estimates.delay, navigators.results[0].estimates.delay, atol=0.005)


def test_navigators_follow_the_drift_with_their_own_error():
    np.testing.assert_allclose(reversed_misses(drifting("navigator")), 0.07, atol=0.01)


def test_a_calibration_is_held_while_the_errors_drift():
    np.testing.assert_allclose(reversed_misses(drifting("calibrated")), 0.07 - 0.04 * np.arange(4), atol=0.01)


def test_none_reports_zeros():
    for result in drifting("none").results:
        assert (result.estimates.source, result.estimates.delay.any(), result.estimates.phase.any()) == ("none", 0, 0)


def test_page_removes_the_ghost_without_estimates():
    outcome = run(small(reference=REFERENCE, coils={"count": 16}), {"correction.method": "page"})
    assert outcome.error < 0.9
    assert not outcome.results[0].estimates.phase.any()


def test_page_needs_a_coil_for_each_ghost():
    with pytest.raises(InputError, match="PAGE must separate 8"):
        run(small(shots=4, coils={"count": 4}), {"correction.method": "page"})


@pytest.mark.parametrize("method", ["tracr", "tracr-paper"])
def test_a_warm_start_takes_fewer_steps(method):
    warm, cold = (drifting(method, warm_start=start, init="zero") for start in (True, False))
    assert_right(cold)
    for first, second in zip(warm.results[1:], cold.results[1:], strict=True):
        assert first.estimates.steps < second.estimates.steps


@pytest.mark.parametrize(
    "setting",
    [{"correction.method": "navigator"}, {"correction.method": "calibrated"}, {"correction.init": "navigator"}],
)
def test_what_needs_navigators_says_so(setting):
    with pytest.raises(InputError, match="needs navigators"):
        run(small(navigators={"count": 0}), setting)


def test_a_zero_start_is_not_misled_by_wrong_navigators():
    assert_right(run(small(navigators={"delay_error": 2.0, "phase_error": 2.0}), {"correction.init": "zero"}))


def test_navigators_that_contradict_the_fit_bring_a_warning():
    assert "navigators disagree" in run(small(navigators={"phase_error": 1.0})).complaints[0]


@pytest.mark.parametrize(("shots", "acceleration", "delay", "phase"), [(3, 3, -2.4, -2.6), (4, 2, -3.6, 0.5)])
def test_the_search_keeps_many_shots_out_of_local_minima(shots, acceleration, delay, phase):
    protocol = replace(ACCELERATED, matrix=(64, 64), shots=shots, acceleration=acceleration, navigators={"count": 0})
    assert_right(run(replace(protocol, errors={"delay": delay, "phase": phase}, subject={"size": 1.15})))


def test_a_jump_of_the_errors_starts_a_new_search():
    outcome = run(small(repetitions=2, navigators={"count": 0}, errors={"delay_drift": 2.5, "phase_drift": 2.5}))
    assert_right(outcome)


def test_a_frame_without_signal_leans_on_the_previous_estimate():
    first, empty, last = run(small(repetitions=3, subject={"weights": (1, 0, 1)})).results
    assert (empty.estimates.source, last.estimates.source) == ("previous", "fit")
    assert "too little signal" in empty.warnings[0]
    np.testing.assert_array_equal(empty.estimates.delay, first.estimates.delay)
    assert last.ghost == pytest.approx(first.ghost, rel=0.1)


def test_a_slice_that_began_without_signal_is_calibrated_again():
    outcome = run(small(repetitions=3, subject={"weights": (0, 1, 1)}))
    outcome.results.pop(0)
    assert outcome.error < 0.6
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


def test_the_papers_160_lines_in_3_shots():
    assert_right(run(small(matrix=(160, 32), shots=3)))


@pytest.mark.parametrize("combine", ["adaptive", "sense", "rss"])
@pytest.mark.parametrize("protocol", [small(shots=2), ACCELERATED], ids=["full", "accelerated"])
def test_every_way_to_combine_coils(protocol, combine):
    assert_right(run(protocol, {"output.combine": combine}))


def test_given_maps_unfold_a_scan_without_a_reference():
    scan = simulate(replace(ACCELERATED, reference=None))
    assert_right(run(scan, given=CalibrationData(maps=scan.truth.maps)))


@pytest.mark.parametrize("method", ["tracr", "tracr-paper"])
def test_estimates_from_the_centre_of_k_space_correct_the_whole(method):
    protocol = small(matrix=(96, 96), shots=2, repetitions=3, errors=DRIFT)
    assert_right(run(protocol, {"correction.method": method, "correction.truncate": 0.3}))


@pytest.mark.parametrize("knots", [2, 5])
def test_knots_follow_errors_that_vary_along_the_train(knots):
    protocol = small(reference=REFERENCE, coils={"noise": 0.0005}, errors={"train_delay": 1.0, "train_phase": 1.0})
    assert run(protocol).error > 0.8
    assert run(protocol, {"correction.train_knots": knots}).error < 0.3


def test_a_joint_fit_gives_all_slices_one_estimate_that_is_more_certain():
    protocol = small(repetitions=3, slices={"count": 4}, errors=DRIFT | {"shot_scatter": 0})
    joint, alone = run(protocol, {"correction.joint_slices": True}), run(protocol)
    assert_right(joint)
    assert len({(result.key.repetition, result.estimates.delay[1]) for result in joint.results}) == 3
    assert joint.results[-1].estimates.delay_error[1] < 0.6 * alone.results[-1].estimates.delay_error[1]


@pytest.mark.parametrize("protocol", [small(), ACCELERATED], ids=["full", "accelerated"])
def test_coil_compression_costs_under_one_percent_of_snr(protocol):
    scan = simulate(replace(protocol, repetitions=24, coils={"count": 32}))
    inside = scan.truth.image[0] > 0.3
    compressed, whole = (
        (series.mean(axis=0) / series.std(axis=0))[inside].mean()
        for series in (run(scan, settings).series() for settings in ({}, {"coils.max_snr_loss": 0}))
    )
    assert compressed != whole
    assert compressed > 0.99 * whole
