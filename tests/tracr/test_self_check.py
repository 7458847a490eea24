"""The judgement of an image, and the steps down to a simpler correction."""

from dataclasses import replace

import numpy as np
import pytest

from _stress.judge import SOUND, WRONG, judge
from support.protocols import small
from support.scans import run

BLIND = {"navigators": {"count": 0}}


@pytest.mark.parametrize("noise", [0.002, 0.02, 0.08])
@pytest.mark.parametrize("fields", [{}, {"coils": {"count": 1}}, {"acceleration": 2, "reference": {}}], ids=str)
def test_noise_is_no_fault(fields, noise):
    (result,) = run(small(**fields | {"coils": {**fields.get("coils", {}), "noise": noise}})).results
    assert (result.check.grade, result.warnings) == ("good", ())


def test_the_figures_grow_with_the_ghost():
    checks = [
        run(small(errors={"delay": 0, "phase": phase}), {"correction.method": "none"}).results[0].check
        for phase in (0.04, 0.25, 1)
    ]
    assert [check.grade for check in checks] == ["good", "check", "bad"]
    assert checks[1].unexplained == pytest.approx(100 * np.sin(0.25 / 2), rel=0.25)
    assert checks[0].artefact < 0.25 * checks[1].artefact < 0.1 * checks[2].artefact


def test_a_head_that_moved_against_its_reference_is_said_to_on_the_image():
    (result,) = run(small(acceleration=3, reference={}, subject={"reference_pose": (8, 5, 10)})).results
    assert result.check.grade != "good"
    assert "reference" in result.warnings[0]
    assert result.image.meta["TrACR_Check"] == [result.check.grade]


def test_one_coil_and_a_head_that_fills_the_fov_get_no_worse_than_by_the_navigators():
    protocol = small(coils={"count": 1}, subject={"size": 1.22})
    assert run(protocol).error < 1.05 * run(protocol, {"correction.method": "navigator"}).error


def test_shots_that_the_data_cannot_tell_apart_share_their_errors():
    protocol = small(matrix=(100, 48), shots=25, coils={"count": 1, "noise": 0.02}, errors={"shot_scatter": 0}, **BLIND)
    outcome = run(protocol)
    assert outcome.results[0].estimates.source == "shared"
    assert outcome.phase_miss < 0.05


def test_256_shots():
    outcome = run(small(matrix=(512, 16), shots=256, coils={"count": 4}, errors={"shot_scatter": 0}, **BLIND))
    assert not outcome.complaints
    assert outcome.error < 0.6


@pytest.mark.parametrize("phase", [-2.9, 0.5, 2.9])
def test_the_coils_place_a_head_that_fills_the_fov(phase):
    outcome = run(small(coils={"count": 16}, subject={"size": 1.22}, errors={"phase": phase}, **BLIND))
    assert (outcome.error < 0.7, outcome.complaints) == (True, [])


def test_the_navigators_place_a_head_that_lies_far_off_centre():
    assert run(small(subject={"size": 0.4, "centre": (0.3, 0)}, navigators={"count": 3})).error < 0.6


def test_a_scan_of_noise_alone_brings_a_warning():
    assert "nothing but noise" in run(small(subject={"weights": (0,)})).complaints[0]


def test_harsh_scans_give_no_wrong_image_without_a_warning():
    images = [image for seed in range(16) for image in judge(seed) or ()]
    wrong, sound = [one for one in images if one.error > WRONG], [one for one in images if one.error < SOUND]
    assert wrong
    assert all(image.warnings for image in wrong)
    assert sum(bool(image.warnings) for image in sound) < 0.1 * len(sound)


def test_no_correction_does_not_pass_for_better_because_the_maps_drop_its_ghost():
    errors = {"delay": -1.05, "phase": 1.73}
    outcome = run(small(reference={"kind": "segmented"}, coils={"count": 32}, subject={"size": 1.22}, errors=errors))
    assert (outcome.results[0].estimates.source, outcome.complaints) == ("fit", [])


def test_a_reference_of_noise_gives_way_to_the_scan_itself():
    images = judge(3362)  # One coil and two shots. The reference has no RF.
    assert len(images) == 6
    assert max(image.error for image in images) < 1.5


@pytest.mark.parametrize(("kind", "doubted"), [("segmented", True), ("cartesian", False)])
def test_an_epi_reference_whose_place_is_open_passes_its_doubt_on(monkeypatch, kind, doubted):
    monkeypatch.setattr("epitracr.tracr.placement._OPEN", np.inf)
    assert any("leave it open" in text for text in run(small(reference={"kind": kind})).complaints) == doubted


def test_many_shots_do_not_move_a_head_back_into_its_first_outline():
    poses = [(0, 0, 0), (-3, 0, 0)]  # One step of the shots' period.
    protocol = small(matrix=(48, 48), shots=8, repetitions=2, coils={"count": 1}, **BLIND)
    assert run(replace(protocol, subject={"size": 0.6, "poses": poses})).error < 1


def test_a_doubt_about_the_calibration_lasts_while_the_figures_stay_near_their_limit():
    wrong = [image for image in judge(4194) if image.error > WRONG]  # Factor 6 with 16 coils.
    assert [bool(image.warnings) for image in wrong] == [True] * 3


def test_the_coils_outweigh_the_middle_of_the_fov():
    outcome = run(small(coils={"count": 16}, subject={"centre": (0.3, 0)}, errors={"phase": 2.9}, **BLIND))
    assert outcome.error < 0.5


def test_a_frame_with_a_small_spike_is_bad_and_teaches_nothing():
    protocol = small(repetitions=3, coils={"count": 32, "noise": 0.02}, errors={"spikes": ((1, 0, 0.05),)})
    before, spoilt, after = run(protocol).results
    assert spoilt.check.unexplained < 12  # The figures alone would let it pass.
    assert [one.check.grade for one in (before, spoilt, after)] == ["good", "bad", "good"]
    assert spoilt.estimates.source == "previous"
    np.testing.assert_array_equal(spoilt.estimates.phase, before.estimates.phase)
