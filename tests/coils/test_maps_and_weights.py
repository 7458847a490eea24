"""Coil maps and unfolding weights, against the coils that made the images."""

import numpy as np
import pytest

from epitracr.coils.compression import compression, principal_coils
from epitracr.coils.sensitivities import estimate_maps, shifted, support_penalty
from epitracr.coils.separation import g_factor, leakage
from epitracr.coils.unfolding import SENSE_PENALTY, Unfolder, adaptive_weights
from epitracr.encoding.sense import EchoSets, Projection, Sense
from support.model import noise, problem
from support.protocols import small
from support.scans import run

RANDOM = np.random.default_rng


def strongest_first(case):
    basis, _ = principal_coils(case.maps * case.image[..., None])
    case.maps = (case.maps @ basis.T).astype(np.complex64)
    return case


def miss(found, true):
    """[y, x]: the sine of the angle between coil vectors."""
    return np.sqrt(np.maximum(1 - np.abs(np.sum(found.conj() * true, axis=-1)) ** 2, 0))


def unfolded(case, unfolder, coil_images):
    segments, ones = case.segments, np.ones((case.maps.shape[1], len(case.segments.sets)), np.complex64)
    data = Projection(unfolder.sense, segments.fold(segments.forward(coil_images, ones)))
    return segments.unstack(unfolder.pixels(data, ones))[0]


def test_maps_are_those_of_the_coils_up_to_the_edge_and_a_little_beyond():
    case = strongest_first(problem(64, width=64))
    found = estimate_maps(case.maps * case.image[..., None] + 0.002 * noise(RANDOM(0), *case.maps.shape))
    inside = case.image != 0
    beyond = np.roll(inside, 2, axis=0) & ~inside
    np.testing.assert_allclose(np.linalg.norm(found, axis=2), 1, atol=1e-5)
    assert miss(found, case.maps)[inside].mean() < 0.008
    assert miss(found, case.maps)[inside].max() < 0.055
    assert miss(found, case.maps)[beyond].max() < 0.12


@pytest.mark.parametrize(("acceleration", "limit"), [(2, 0.022), (3, 0.09)])
def test_adaptive_weights_unfold_coils_that_fit_no_single_map_better_than_sense(acceleration, limit):
    """A second object, such as fat that is displaced, shows in the same pixels with other coil vectors."""
    case = strongest_first(problem(60, 1, acceleration, width=48, coils=16))
    water = case.maps * case.image[..., None]
    both = water + 0.3 * np.roll(case.maps * (case.image * noise(RANDOM(1), 60, 48))[..., None], 5, axis=0)
    maps = estimate_maps(both)
    sense = Sense(EchoSets(case.segments), maps[None], SENSE_PENALTY)
    adaptive = Unfolder(sense, adaptive_weights(both, maps, acceleration)[None])
    expected = np.sum(maps.conj() * both, axis=2)
    ours, theirs = (np.linalg.norm(unfolded(case, one, both) - expected) for one in (adaptive, Unfolder(sense)))
    assert ours < limit * np.linalg.norm(expected)
    assert ours < 0.65 * theirs


def test_the_default_image_leaves_less_noise_beside_the_head_than_sense():
    protocol = small(acceleration=3, reference={}, coils={"count": 12, "noise": 0.005})
    default, sense = (run(protocol, settings).results[0].ghost for settings in ({}, {"output.combine": "sense"}))
    assert default < 0.35 * sense


def test_the_g_factor_is_the_noise_of_unfolded_noise():
    case = problem(24, 1, 3, coils=6)
    sense = case.sense(1e-5)
    draws = [unfolded(case, Unfolder(sense), noise(RANDOM(seed), *case.maps.shape)) for seed in range(200)]
    measured = np.std(draws, axis=0) / np.sqrt(2 * 3)
    assert g_factor(sense).max() > 1.5
    np.testing.assert_allclose(g_factor(sense)[0], measured, rtol=0.15)


def test_leakage_is_what_the_maps_miss():
    case = problem(24)
    maps = np.stack([case.maps, np.roll(case.maps, 8, axis=0)])
    sense = Sense(EchoSets(case.segments, 2), maps, 1e-6)
    exact = maps * case.image[..., None]
    assert leakage(sense, exact).max() < 1e-3
    leaked = leakage(sense, np.stack([exact[0], exact[1] + 0.1 * exact[0]]))
    np.testing.assert_allclose(
        leaked[0], 0.1 * np.abs(case.image) / np.abs(case.image)[case.image != 0].mean(), atol=0.01
    )


def test_compression_keeps_more_coils_where_there_is_more_to_separate():
    maps = problem(48, width=32, coils=32).maps
    group, inside = np.stack([np.roll(maps, 8 * band, axis=0) for band in range(6)]), np.ones((6, 48, 32), bool)
    assert len(compression(maps[None], inside[:1], 1, 0.002)) < len(compression(group, inside, 1, 0.002)) < 32


def test_the_penalty_spares_the_object_and_its_rim():
    inside = problem(64, width=64).image != 0
    penalty = support_penalty(inside.astype(np.float32))
    assert penalty[np.roll(inside, 1, axis=0) | inside].max() < 2e-3
    assert penalty[0, 0] > 100


def test_maps_move_by_parts_of_a_pixel():
    np.testing.assert_allclose(shifted(np.eye(4, dtype=np.complex64)[1], 0.3125), [0, 0, 0.75, 0.25])
