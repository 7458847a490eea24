"""Collapsed lines against sums of the same slices taken singly, and how each layout labels them."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from epitracr.data.headers import TICK_SECONDS, Flag, flagged
from epitracr.simulate import Protocol, simulate

OWN_ERRORS = {"delay_per_slice": 0.1, "phase_per_slice": 0.2, "cubic_phase_per_slice": 0.1, "ky_shift_per_slice": 0.02}


def stack(*, slices=None, **multiband):
    return Protocol(
        matrix=(24, 16),
        coils={"noise": 0},
        slices={"count": 6, "interleaved": True} | (slices or {}),
        errors=OWN_ERRORS,
        multiband={"factor": 3} | multiband,
    )


def counters(blocks):
    return [int(block.head["idx"]["slice"][0]) for block in blocks]


def weights(protocol):
    """[band, line]: what the single-band lines must be multiplied by to give those of the first group."""
    scan = simulate(protocol)
    blocks = list(scan.lines())
    bands = np.stack([blocks[slice_].data for slice_ in scan.truth.groups[0]], axis=-1)
    found = []
    for singly, collapsed in zip(bands, blocks[6].data, strict=True):
        singly = singly.reshape(collapsed.size, -1)
        found.append(np.linalg.lstsq(singly, collapsed.ravel(), rcond=None)[0])
        np.testing.assert_allclose(singly @ found[-1], collapsed.ravel(), atol=1e-4)
    return np.transpose(found)


@pytest.mark.parametrize(("shift", "acceleration"), [(3, 1), (-3, 1), (2, 2), (0, 1)])
def test_each_band_is_shifted_against_the_one_below(shift, acceleration):
    protocol = replace(stack(shift=shift, cycle_start=1), acceleration=acceleration)
    expected = np.arange(3) / (shift * acceleration) if shift else np.zeros(3)
    found, truth = weights(protocol), simulate(protocol).truth

    np.testing.assert_allclose(found[:, :3], 1, atol=1e-3)
    steps = np.exp(-2j * np.pi * acceleration * expected)[:, None]
    np.testing.assert_allclose(found[:, 4:], found[:, 3:-1] * steps, atol=1e-3)
    np.testing.assert_allclose(truth.shift[truth.groups[0]], expected)


@pytest.mark.parametrize("start", [0, 2])
def test_the_shared_phase_is_a_sawtooth_that_grows_with_the_distance_from_the_isocentre(start):
    protocol = stack(shift=3, cycle_start=start, shared_phase=True, slices={"centre_mm": (0, 0, 13)})
    z_mm, band_spacing_mm = np.array([3, 11, 19]), 8
    sawtooth = (np.arange(-12, 12) + start) % 3 - 1
    expected = np.exp(-2j * np.pi * np.outer(z_mm, sawtooth) / (3 * band_spacing_mm))
    np.testing.assert_allclose(weights(protocol)[:, 3:], expected, atol=1e-3)


def test_the_pulse_gives_each_band_a_phase_that_only_cmrrs_reference_shares():
    product = weights(stack(shift=0, band_phase=3))
    np.testing.assert_allclose(product / product[:, :1], 1, atol=1e-3)
    assert np.ptp(np.angle(product[:, 0])) > 1
    np.testing.assert_allclose(weights(stack(layout="cmrr", shift=3, band_phase=3, shared_phase=True)), 1, atol=1e-3)


def test_cmrrs_shift_does_not_shrink_with_acceleration():
    truth = simulate(replace(stack(layout="cmrr", shift=4, unshifted_band=1), acceleration=2)).truth
    np.testing.assert_allclose(truth.shift[truth.groups[0]], [-0.25, 0, 0.25])


def test_siemens_layouts_have_an_unflagged_reference_and_counters_with_gaps():
    scan = simulate(replace(stack(factor=2, order=(0, 1, 2)), repetitions=2))
    blocks = list(scan.lines())
    assert counters(blocks) == [0, 1, 2, 3, 4, 5, 3, 0, 4, 3, 0, 4]
    assert [block.head["idx"]["repetition"][0] for block in blocks] == [0] * 9 + [1] * 3
    assert not any(flagged(block.head, Flag.CALIBRATION).any() for block in blocks)
    assert b"multiband" not in scan.xml
    stamps = [block.head["acquisition_time_stamp"][0] for block in blocks]
    assert (stamps[9] - stamps[6]) * TICK_SECONDS == pytest.approx(2, abs=0.003)


def test_the_header_layout_states_the_factor_and_flags_its_reference():
    scan = simulate(replace(stack(layout="header", counter="group", position="centre"), reference={"lines": 8}))
    blocks = list(scan.lines())
    stated = ismrmrd.xsd.CreateFromDocument(scan.xml).encoding[0].parallelImaging.multiband
    assert (stated.multiband_factor, stated.spacing[0].dZ, stated.calibration_encoding) == (3, [8], 1)
    assert counters(blocks) == [0, 1, 2, 3, 4, 5, 0, 1]
    assert [flagged(block.head, Flag.CALIBRATION).all() for block in blocks] == [True] * 6 + [False] * 2
    assert [block.head["position"][0, 2] for block in blocks[6:]] == [-2, 2]


def test_a_helmet_of_32_coils_separates_8_bands():
    truth = simulate(Protocol((24, 24), coils={"count": 32}, slices={"count": 8}, multiband={"factor": 8})).truth
    folded = np.stack([np.roll(maps, 8 * band, axis=1) for band, maps in enumerate(truth.maps)], -1).reshape(32, -1, 8)
    g_squared = np.linalg.inv(np.einsum("cpa,cpb->pab", folded.conj(), folded)).diagonal(axis1=1, axis2=2).real
    assert 1.05 < np.sqrt(g_squared).mean() < 1.8
