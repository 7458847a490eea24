"""Headers, counters and flags, as each converter writes them."""

import ismrmrd
import numpy as np
import pytest

from epitracr.data.headers import TICK_SECONDS, Flag, flagged
from epitracr.simulate import Protocol, simulate


def blocks(**fields):
    return list(simulate(Protocol(matrix=(16, 16), **fields)).lines())


def steps(block):
    return block.head["idx"]["kspace_encode_step_1"].tolist()


@pytest.mark.parametrize("style", ["plain", "siemens-epi", "siemens-default", "ge"])
def test_the_ismrmrd_library_reads_the_header(style):
    protocol = Protocol(matrix=(48, 64), reference={}, converter={"style": style, "noise_measurement_id": "7"})
    encoding = ismrmrd.xsd.CreateFromDocument(simulate(protocol).xml).encoding[0]
    assert encoding.encodedSpace.matrixSize.x == (128 if style == "siemens-default" else 64)
    assert (encoding.reconSpace.matrixSize.y, encoding.reconSpace.fieldOfView_mm.y) == (48, 180)


def test_shots_interleave_in_k_space_and_across_slices():
    trains = blocks(shots=2, acceleration=2, slices={"count": 2}, phase_encoding={"blip": -1})
    assert [int(train.head["idx"]["slice"][0]) for train in trains] == [0, 1, 0, 1]
    assert [steps(trains[0]), steps(trains[2])] == [[8, 8, 8, 14, 10, 6, 2], [8, 8, 8, 12, 8, 4, 0]]
    assert flagged(trains[0].head, Flag.REVERSE).tolist() == [True, False, True, False, True, False, True]
    assert flagged(trains[0].head, Flag.PHASE_CORRECTION).tolist() == [True] * 3 + [False] * 4


def test_time_stamps_keep_the_scanners_pace():
    starts = [train.head["acquisition_time_stamp"][0] for train in blocks(repetitions=2, slices={"count": 4})]
    np.testing.assert_allclose(np.diff(starts) * TICK_SECONDS, 0.5)


def test_an_interleaved_oblique_stack_lies_along_its_normal():
    slices = {"count": 3, "interleaved": True, "angles_deg": (90, 0, 0), "centre_mm": (1, 2, 3)}
    heads = np.array([train.head[0] for train in blocks(slices=slices)])
    np.testing.assert_allclose(heads["slice_dir"][0], (0, -1, 0), atol=1e-6)
    np.testing.assert_allclose(heads["position"], [(1, 6, 3), (1, -2, 3), (1, 2, 3)], atol=1e-6)


def test_ge_lines_are_flipped_and_unflagged():
    (plain,), (ge,) = blocks(), blocks(converter={"style": "ge"})
    np.testing.assert_array_equal(ge.data[4::2], plain.data[4::2, :, ::-1])
    assert not flagged(ge.head, Flag.REVERSE).any()


def test_an_embedded_reference_fills_the_centre_of_the_train():
    (train,) = blocks(acceleration=2, reference={"kind": "embedded", "lines": 8}, navigators={"count": 0})
    assert steps(train) == [0, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14]
    assert steps(train[flagged(train.head, Flag.CALIBRATION)]) == [5, 7, 9, 11]
    assert steps(train[flagged(train.head, Flag.CALIBRATION_AND_IMAGING)]) == [4, 6, 8, 10]


@pytest.mark.parametrize(("style", "expected"), [("every-repetition", 3), ("last", 1), ("none", 0)])
def test_end_flags(style, expected):
    trains = blocks(repetitions=3, converter={"end_flags": style})
    assert sum(flagged(train.head, Flag.LAST_IN_MEASUREMENT).sum() for train in trains) == expected


@pytest.mark.parametrize(("unit", "end"), [("normalised", 0.5), ("steps", 8), ("1/m", 8 / 0.24), ("radians", np.pi)])
def test_a_trajectory_ends_at_the_edge_of_k_space(unit, end):
    (train,) = blocks(readout={"stated_in": "trajectory", "unit": unit}, navigators={"count": 0})
    np.testing.assert_allclose(train.trajectory[:2, -1, 0], (end, -end), rtol=1e-6)
