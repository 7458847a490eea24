"""What a fit takes from the frame before it, from other slices, and from the navigators."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.encoding.sense import Projection
from epitracr.simulate import simulate
from epitracr.tracr.one_pass import ReducedCost
from epitracr.tracr.tracking import follow, is_certain
from support.model import noise, problem
from support.protocols import small
from support.scans import run

CASE = problem()


def followed(level, start, usual, seed=0, errors=None):
    lines = CASE.lines(errors)
    folded = CASE.segments.fold(lines + level * noise(np.random.default_rng(seed), *lines.shape))
    cost = ReducedCost.of(Projection(CASE.sense(1e-4), folded))
    return follow(cost, CASE.segments.reverse, start, usual, lambda: None, cold=False)


def test_a_weak_frame_leans_on_the_one_before_and_a_strong_one_does_not():
    def scatter(usual):
        return np.std([followed(0.6, CASE.errors, usual, seed).errors[1, 1] for seed in range(30)])

    assert scatter(followed(0.6, CASE.errors, None).usual) < 0.5 * scatter(None)
    start = CASE.errors + np.array([(0, 0), (0.1, 0.1)])
    np.testing.assert_allclose(followed(0.01, start, followed(0.01, start, None).usual).errors, CASE.errors, atol=0.01)


def test_a_frame_that_fits_far_worse_is_searched_again():
    jumped = np.array([(0, 0), (2.0, -3.0)])
    found = followed(0.01, CASE.errors, followed(0.01, CASE.errors, None).usual, errors=jumped)
    np.testing.assert_allclose(found.errors, jumped, atol=0.01)


def test_a_fit_to_noise_is_uncertain():
    assert is_certain(followed(0.1, CASE.errors, None))
    assert not is_certain(followed(10, CASE.errors, None))


def test_an_empty_slice_takes_its_neighbours_errors_and_passes_on_none_of_its_own():
    errors = {"delay": 1.5, "phase": 2.8}
    outcome = run(small(slices={"count": 4}, navigators={"count": 0}, subject={"empty_slices": (0, 2)}, errors=errors))
    assert outcome.results[2].estimates.phase[1] == pytest.approx(2.8, abs=0.02)
    assert replace(outcome, results=outcome.results[1::2]).error < 0.5


def test_the_neighbour_places_a_slice_that_cannot_tell_where_it_is():
    """With one coil and no navigators, a head a quarter of the FOV off centre lies as well on the other side."""
    fields = {"slices": {"count": 2}, "coils": {"count": 1}, "navigators": {"count": 0}, "errors": {"phase": 1.6}}
    centred, aside = (simulate(small(subject={"size": 0.5, "centre": (y, 0)}, **fields)) for y in (0, 0.26))
    first, second = next(centred.lines()), list(aside.lines())[1]
    assert "moved by a part of the FOV" in run(aside).results[1].warnings[0]
    placed = run(aside, lines=[first, second]).results[1]
    assert (placed.estimates.phase[1], placed.warnings) == (pytest.approx(1.6, abs=0.05), ())


def test_joint_slices_count_by_their_signal():
    scan = simulate(small(slices={"count": 2}, errors={"phase": 0.5, "phase_per_slice": 0.2}))
    strong, faint = scan.lines()
    outcome = run(scan, {"correction.joint_slices": True}, lines=[strong, replace(faint, data=faint.data / 10)])
    assert outcome.results[0].estimates.phase[1] == pytest.approx(0.502, abs=0.005)


def test_a_damaged_frame_takes_the_errors_of_its_own_echo():
    scan = simulate(small(repetitions=3, echoes=2, navigators={"count": 0}, errors={"spikes": ((2, 0, 1.0),)}))
    lines = list(scan.lines())
    for block in lines[1::2]:
        block.data[1::2] *= np.exp(0.6j)
    phases = [result.estimates.phase[1] for result in run(scan, lines=lines).results]
    np.testing.assert_allclose(phases, [0.5, 1.1] * 3, atol=0.01)


def test_volumes_without_rf_set_no_scale_and_keep_their_noise():
    outcome = run(small(repetitions=5, subject={"weights": (0, 0, 1, 1, 0)}, coils={"noise": 0.01}), to_scanner=True)
    assert [(one.clipped, one.check.has_signal) for one in outcome.results] == [(0, flag) for flag in (0, 0, 1, 1, 0)]
    images, beside = outcome.series(), ~outcome.scan.truth.mask[0]
    assert 900 < images[2].max() < 1200
    assert np.sqrt(np.mean(images[4] ** 2)) == pytest.approx(np.sqrt(np.mean(images[3][beside] ** 2)), rel=0.25)
