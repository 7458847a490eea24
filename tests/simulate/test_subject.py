"""Breathing, the field map, decay, diffusion, motion and mishaps, against sums and values worked out here."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from epitracr.simulate import simulate
from epitracr.simulate.field import breath, breathing_field
from epitracr.simulate.scene import Scene, State
from epitracr.simulate.sequence import trains
from support.simulated import NO_GHOST, QUIET, coil_images, magnitude, rms

STILL = replace(QUIET, errors=NO_GHOST | {"shot_scatter": 0})


def samples(protocol):
    return np.array([block.data for block in simulate(protocol).lines()])


@pytest.mark.parametrize(("line", "ky", "time_ms"), [(1, 0, 3.6), (3, -15, 25 - 7.5 * 0.6), (17, 13, 25 + 6.5 * 0.6)])
def test_the_phase_of_the_field_grows_from_the_excitation(line, ky, time_ms):
    subject = {"breathing_hz": 5, "field_map_hz": 40}
    protocol = replace(STILL, shots=2, te_ms=25, tr_ms=900, navigators={"count": 3}, subject=subject)
    scene = Scene(protocol)
    hertz = breathing_field(breath(protocol.subject, 900), scene.y, scene.x, 0)
    hertz += 40 * scene.section(0, State(), scene.y, scene.x).field()
    seen = scene.maps(0) * scene.magnetisation(0, State()) * np.exp(-2j * np.pi * hertz * time_ms / 1000)
    kernel = np.exp(-2j * np.pi * ((np.arange(32) - 15)[:, None, None] * scene.x + ky * scene.y[:, None]))
    expected = np.einsum("cyx,myx->cm", seen, kernel) * 32 / 64**2
    np.testing.assert_allclose(samples(protocol)[1, line], expected, atol=1e-5)


def test_the_true_field_is_what_turns_the_image():
    protocol = replace(STILL, repetitions=4, tr_ms=1100, te_ms=12, subject={"breathing_hz": 2})
    first, *later = samples(protocol)
    turns = np.array([np.angle(np.vdot(first, lines)) for lines in later]) / (2 * np.pi)
    field_hz = simulate(protocol).truth.field_hz[:, 0, 0]
    np.testing.assert_allclose(-turns / 0.012, field_hz[1:] - field_hz[0], atol=0.15)
    assert 3 < np.ptp(field_hz) < 4.5


def test_all_shots_pass_the_centre_at_the_headers_echo_times():
    protocol = replace(STILL, shots=3, echoes=2, te_ms=25, subject={"t2_star_ms": 20, "field_map_hz": 30})
    scan = simulate(protocol)
    stated = ismrmrd.xsd.CreateFromDocument(scan.xml).sequenceParameters.TE
    assert stated == pytest.approx([25, 31.6])
    for train in trains(protocol):
        np.testing.assert_allclose(train.times_ms, stated[train.contrast] + 0.2 * train.ky)


@pytest.mark.parametrize(("style", "blip"), [("plain", 1), ("plain", -1), ("siemens-epi", 1)])
def test_the_true_image_has_the_distortion_and_the_decay(style, blip):
    fields = {"converter": {"style": style}, "phase_encoding": {"blip": blip}, "te_ms": 20}
    protocol = replace(STILL, subject={"field_map_hz": 60, "t2_star_ms": 40}, **fields)
    image, truth = magnitude(protocol), simulate(protocol).truth.image[0]
    if protocol.siemens:
        image = np.roll(image[::-1, ::-1], 1, (0, 1))
    plain = simulate(STILL).truth.image[0]
    assert rms(image - truth) < 0.005
    assert truth[16:].sum() / plain[16:].sum() == pytest.approx(np.exp(-20 / 40), rel=0.1)
    assert rms(truth / truth.mean() - plain / plain.mean()) > 0.15


def test_diffusion_weights_a_volume_and_gives_each_shot_its_own_phase():
    protocol = replace(STILL, repetitions=3, averages=2, diffusion={"b_values": (0, 1000)})
    scan, lines = simulate(protocol), samples(protocol)
    stated = ismrmrd.xsd.CreateFromDocument(scan.xml).sequenceParameters.diffusion
    assert [one.bvalue for one in stated] == [0, 1000, 0]
    np.testing.assert_allclose([rms(one) / rms(lines[0]) for one in lines[::2]], scan.truth.weight.ravel(), rtol=0.01)
    assert scan.truth.weight[1] == pytest.approx(0.45, abs=0.01)
    np.testing.assert_array_equal(lines[0], lines[5])
    assert abs(np.vdot(lines[2], lines[3])) < 0.9 * np.vdot(lines[2], lines[2]).real


def test_a_reference_may_see_another_pose():
    resting = replace(STILL, reference={"kind": "epi"})
    moved = samples(replace(resting, subject={"reference_pose": (2, 0, 0)}))
    np.testing.assert_array_equal(moved[0], samples(replace(resting, subject={"poses": [(2, 0, 0)]}))[0])
    np.testing.assert_array_equal(moved[1], samples(resting)[1])


def test_a_lift_brings_the_slice_below_into_view():
    protocol = replace(STILL, slices={"count": 2}, subject={"lifts_mm": (0, 70 / 3.4)})
    truth = simulate(protocol).truth
    np.testing.assert_allclose(truth.image_at(1, 1), truth.image[0], atol=1e-4)
    assert rms(truth.image[1] - truth.image[0]) > 0.01


def test_head_and_coils_move_off_centre_together():
    moved = coil_images(replace(STILL, subject={"size": 0.7, "centre": (4 / 32, -2 / 32)}))
    assert rms(moved - np.roll(coil_images(replace(STILL, subject={"size": 0.7})), (4, -2), (1, 2))) < 1e-4


def test_an_empty_slice_has_no_signal():
    protocol = replace(STILL, slices={"count": 2}, subject={"empty_slices": [0]})
    truth = simulate(protocol).truth
    for parts in (samples(protocol), truth.image, truth.mask):
        assert [part.any() for part in parts] == [False, True]


def test_a_spike_is_one_sample_and_its_stripes_are_as_large_as_stated():
    protocol = replace(STILL, repetitions=2, slices={"count": 2})
    spike = samples(replace(protocol, errors=replace(STILL.errors, spikes=[(1, 0, 0.1)]))) - samples(protocol)
    assert spike.any(axis=2).sum(axis=(1, 2)).tolist() == [0, 0, 1, 0]
    assert np.linalg.norm(spike) / 32 == pytest.approx(0.1)
