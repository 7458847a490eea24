"""The field of each shot: breathing, drift without navigators, diffusion, and no harm where there is none."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.quality.stability import sfnr
from support.protocols import small
from support.scans import run

BREATHING = {"breathing_hz": 4.0}
OFF = {"correction.shot_field": False, "correction.drift": False}
BLIND = {"navigators": {"count": 0}}


def series(**fields):
    return small(**{"repetitions": 8, "te_ms": 25, "tr_ms": 900, "coils": {"count": 16}, **fields})


def fluctuation(outcome):
    images = outcome.series()
    inside = outcome.scan.truth.image[0] > 0.3
    return np.sqrt(images.var(axis=0)[inside].mean()) / images.mean(axis=0)[inside].mean()


@pytest.mark.parametrize(
    "fields",
    [{"shots": 4, "reference": {}}, {"shots": 2, **BLIND}, {"shots": 2, "acceleration": 2, "reference": {}}],
    ids=str,
)
def test_a_breathing_subject_is_as_steady_as_a_phantom(fields):
    breathing, still = run(series(subject=BREATHING, **fields)), fluctuation(run(series(**fields)))
    assert not breathing.complaints
    assert fluctuation(breathing) < 1.2 * still
    assert fluctuation(run(breathing.scan, OFF)) > 2 * still
    assert "shots" in breathing.results[-1].estimates.terms


@pytest.mark.parametrize(
    "fields",
    [
        {},
        BLIND,
        {"shots": 3},
        {"shots": 2, "phase_encoding": {"blip": -1}},
        {"shots": 2, "converter": {"style": "siemens-epi"}},
    ],
    ids=str,
)
def test_each_shots_field_is_given_in_hertz(fields):
    outcome = run(series(subject=BREATHING, errors={"frequency_drift_hz": 1.5, "shot_scatter": 0}, **fields))
    truth = outcome.scan.truth.field_hz[:, 0]
    found = np.array([list(map(float, one.image.meta["TrACR_Field"])) for one in outcome.results])
    np.testing.assert_allclose(found, truth - truth[0].mean(), atol=0.4)


@pytest.mark.parametrize("fields", [{}, {"coils": {"count": 1}}, {"converter": {"style": "ge"}}], ids=str)
def test_drift_of_many_turns_is_removed_without_navigators(fields):
    protocol = series(repetitions=12, errors={"frequency_drift_hz": 8}, **BLIND, **fields)
    assert run(protocol).error < 0.6
    assert run(protocol, OFF).error > 5


def test_drift_is_removed_whatever_the_fit_starts_from():
    assert run(series(errors={"frequency_drift_hz": 6}), {"correction.init": "zero"}).error < 0.5


def test_drift_is_removed_from_trains_with_an_embedded_reference():
    outcome = run(
        small(repetitions=6, acceleration=2, reference={"kind": "embedded"}, errors={"frequency_drift_hz": 6})
    )
    first, *_, last = outcome.series()
    assert np.sqrt(np.mean((last - first) ** 2)) < 0.006 * first.max()


@pytest.mark.parametrize("navigators", [0, 3])
def test_a_brighter_volume_does_not_make_the_series_jump(navigators):
    drifting = series(errors={"frequency_drift_hz": 5}, navigators={"count": navigators})
    assert run(replace(drifting, subject={"weights": (1, 1, 1, 4, 1, 1, 1, 1)})).errors[4:].max() < 0.5


@pytest.mark.parametrize(
    "fields", [{"shots": 2}, {"shots": 2, "reference": {}}, {"shots": 4, "reference": {}}], ids=str
)
def test_diffusion_shots_are_brought_into_phase(fields):
    protocol = series(repetitions=3, diffusion={"b_values": (0, 1000, 1000)}, **fields)
    outcome = run(protocol)
    assert not outcome.complaints
    assert outcome.error < 0.7
    assert run(protocol, OFF).error > 3


def test_diffusion_shots_that_the_coils_cannot_separate_bring_a_warning():
    still, weighted = run(series(repetitions=2, shots=4, coils={"count": 2}, diffusion={"b_values": (0, 1000)})).results
    assert not still.warnings
    assert any("cannot separate" in warning for warning in weighted.warnings)


@pytest.mark.parametrize("shots", [1, 2])
def test_motion_is_not_taken_for_a_field(shots):
    poses = [(0.15 * step, -0.05 * step, 0.2 * step) for step in (0, 1, 2, 3, 3, 9, 9, 8)]
    outcome = run(series(shots=shots, subject={"poses": poses}, **BLIND))
    assert outcome.error < 0.6
    assert np.abs([one.estimates.field_hz for one in outcome.results]).max() < 1


@pytest.mark.parametrize("shots", [1, 4])
@pytest.mark.parametrize("noise", [0.002, 0.05])
@pytest.mark.parametrize("coils", [1, 16])
def test_the_sfnr_of_a_still_scan_does_not_fall(coils, noise, shots):
    protocol = series(matrix=(40, 40), repetitions=24, shots=shots, coils={"count": coils, "noise": noise}, **BLIND)
    on, off = run(protocol), run(protocol, OFF)
    inside = on.scan.truth.image[0] > 0.3
    assert sfnr(on.series())[inside].mean() > 0.99 * sfnr(off.series())[inside].mean()


def test_activation_is_neither_removed_nor_spread_while_breathing_is_removed():
    protocol = series(shots=4, reference={}, repetitions=6, coils={"count": 16, "noise": 0.0002})
    active, resting = (
        run(replace(protocol, subject=BREATHING | {"activation": size, "block": 3})) for size in (0.03, 0)
    )
    truth = active.scan.truth
    change = active.series()[3:].mean(axis=0) / resting.series()[3:].mean(axis=0) - 1
    elsewhere = (truth.image[0] > 0.3) & (np.abs(truth.image_at(3, 0) - truth.image[0]) < 1e-4)
    assert change[truth.active[0]].mean() == pytest.approx(0.03, rel=0.1)
    assert np.abs(change[elsewhere]).max() < 0.05 * 0.03


def test_the_linear_model_has_no_field():
    protocol = series(shots=2, repetitions=3, subject=BREATHING, **BLIND)
    linear, plain = (run(protocol, {"correction.model": "linear", **more}) for more in ({}, OFF))
    np.testing.assert_array_equal(linear.series(), plain.series())
    assert {(one.estimates.terms, one.estimates.field_hz) for one in linear.results} == {((), ())}


@pytest.mark.parametrize("fields", [{}, {"shots": 2}, {"acceleration": 2, "reference": {}}], ids=str)
def test_the_off_resonance_of_a_slice_is_removed_only_on_request(fields):
    protocol = series(repetitions=3, errors={"off_resonance_hz": 60, "frequency_drift_hz": 4}, **fields)
    assert run(protocol, {"correction.off_resonance": "remove"}).error < 0.6
    assert run(protocol).error > 3


def test_off_resonance_that_no_navigators_measure_is_said_to_stay():
    (complaint,) = run(series(repetitions=2, **BLIND), {"correction.off_resonance": "remove"}).complaints
    assert "no navigators" in complaint
