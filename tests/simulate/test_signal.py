"""The simulator against sums and values that are worked out here."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from epitracr.simulate import Protocol, simulate
from epitracr.simulate.gradient import Gradient
from epitracr.simulate.scene import Scene, State
from support.simulated import NO_GHOST, QUIET, coil_images, magnitude, rms


def test_a_line_is_equation_1_of_the_paper():
    protocol = replace(QUIET, shots=2, errors={"delay": 1.3, "phase": -2.0, "shot_scatter": 0.2})
    scan, scene = simulate(protocol), Scene(protocol)
    seen = scene.maps(0) * scene.magnetisation(0, State())
    kx = -(np.arange(32) - 15) + scan.truth.delay[0, 0, 3]
    ky = 15 - 16
    kernel = np.exp(-2j * np.pi * (kx[:, None, None] * scene.x + ky * scene.y[:, None]))
    expected = np.einsum("cyx,myx->cm", seen, kernel) * np.exp(1j * scan.truth.phase[0, 0, 3]) * 32 / 64**2

    line = list(scan.lines())[1][7:8]

    assert line.head["idx"]["kspace_encode_step_1"] == 15
    np.testing.assert_allclose(line.data[0], expected, atol=1e-5)


def test_the_trapezoid_gives_gadgetrons_positions():
    k = Gradient(width=80, samples=160, ramp_us=160).k()
    np.testing.assert_allclose(k[[0, 79, 80, 159]], [-39.86788, 0, 0.63008, 40], atol=1e-4)


def test_a_late_gradient_shifts_the_flat_top_more_than_the_ramps():
    gradient = Gradient(width=80, samples=160, ramp_us=160)
    np.testing.assert_allclose(gradient.k(late_us=3.1)[1:], gradient.k()[:-1], atol=1e-9)


@pytest.mark.parametrize("style", ["plain", "siemens-epi"])
def test_an_inverse_fft_gives_the_true_maps_times_the_true_image(style):
    protocol = replace(QUIET, errors=NO_GHOST, converter={"style": style})
    truth = simulate(protocol).truth
    combined = np.abs(np.sum(truth.maps[0].conj() * coil_images(protocol), axis=0))
    if protocol.siemens:
        combined = np.roll(combined[::-1, ::-1], 1, (0, 1))
    assert rms(combined - truth.image[0]) < 0.005
    assert rms(truth.image[0] - truth.image[0, ::-1]) > 0.05
    assert truth.image[~truth.mask].max() < 0.03


@pytest.mark.parametrize("blip", [1, -1])
def test_off_resonance_moves_the_image_along_the_blips(blip):
    protocol = replace(QUIET, errors=NO_GHOST, phase_encoding={"blip": blip})
    two_pixels_hz = 2 / (32 * 0.6e-3)
    moved = magnitude(replace(protocol, errors=NO_GHOST | {"off_resonance_hz": two_pixels_hz}))
    assert rms(moved - np.roll(magnitude(protocol), 2 * blip, axis=0)) < 0.01


def test_a_pose_moves_the_head_by_pixels():
    truth = simulate(replace(QUIET, repetitions=2, subject={"poses": [(0, 0, 0), (2, -1, 0)]})).truth
    assert rms(truth.image_at(1, 0) - np.roll(truth.image[0], (2, -1), (0, 1))) < 1e-3


def test_activation_comes_in_blocks_and_stays_in_its_patch():
    truth = simulate(Protocol(subject={"activation": 0.05, "block": 2})).truth
    changes = [truth.image_at(repetition, 0) / truth.image[0] - 1 for repetition in range(5)]
    assert [change[truth.active[0]].mean() for change in changes] == pytest.approx([0, 0, 0.05, 0.05, 0], abs=0.002)
    assert np.abs(changes[2][:32][truth.image[0, :32] > 0.2]).max() < 1e-3


def test_the_noise_of_an_image_is_as_stated():
    noisy = replace(QUIET, coils={"count": 4, "noise": 0.01})
    assert rms(coil_images(noisy) - coil_images(QUIET)) == pytest.approx(0.01, rel=0.05)


def test_noise_lines_show_the_coils_correlation():
    coils = {"count": 4, "noise_lines": 64, "correlation": 0.6, "dead": [3]}
    (lines,) = simulate(Protocol(coils=coils, parts=["noise"])).lines()
    samples = lines.data.transpose(1, 0, 2).reshape(4, -1)
    assert np.abs(np.corrcoef(samples[:3])[0]) == pytest.approx([1, 0.6, 0.36], abs=0.03)
    assert not samples[3].any()


def test_32_coils_are_neither_alike_nor_useless_at_acceleration_4():
    truth = simulate(Protocol(coils={"count": 32})).truth
    energy = np.linalg.svd(truth.maps[0][:, truth.mask[0]], compute_uv=False) ** 2
    assert energy[:8].sum() < 0.95 * energy.sum()
    folded = truth.maps[0].reshape(32, 4, -1).transpose(2, 0, 1)
    g_squared = np.linalg.inv(folded.conj().transpose(0, 2, 1) @ folded).diagonal(axis1=1, axis2=2).real
    assert 1.05 < np.sqrt(g_squared).mean() < 2


def test_lines_are_lazy_and_repeatable():
    scan = simulate(Protocol(matrix=(16, 16), repetitions=1_000_000))
    first, again = (np.array([block.data for block in islice(scan.lines(), 3)]) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert rms(first[0] - first[1]) > 0
