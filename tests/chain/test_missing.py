import pytest

from epitracr.chain.pipeline import frames
from epitracr.data.headers import Flag
from epitracr.errors import InputError
from epitracr.settings import Settings
from support.lines import Sorted, encoding, header, train


def stack(references, *slices_by_repetition):
    trains = [train(flags=Flag.CALIBRATION, reverse="0", slice=number) for number in range(references)]
    for repetition, slices in enumerate(slices_by_repetition):
        trains += [train(slice=number, repetition=repetition) for number in slices]
    return trains


@pytest.mark.parametrize("repetitions", [1, 3])
@pytest.mark.parametrize("imaged", [2, 3])
def test_no_collapsed_slice_goes_out(imaged, repetitions):
    with pytest.raises(InputError, match=f"multi-slice.*6 slices have a reference, but only {imaged}"):
        next(frames(header(), stack(6, *[range(imaged)] * repetitions), Settings()))


def test_frames_wait_only_until_multiband_is_ruled_out():
    assert Sorted(stack(4, range(4), range(4))).read == [7, 7, 7, 8, 9, 10, 11, 12]


def test_a_reference_for_more_slices_than_the_header_states_is_no_multiband():
    assert Sorted(stack(4, range(2)), header(encoding(counts={"slice": 2}))).repetitions == [0, 0]


def test_an_image_of_which_no_line_arrives_is_reported():
    outcome = Sorted(stack(0, [0, 1], [0], [0, 1]))
    assert outcome.said("lost") == ["No image for repetition 1, slice 1: all its lines are missing."]


def test_a_repetition_of_which_no_line_arrives_is_reported():
    assert "repetitions 1, 2." in Sorted(stack(0, [0], [], [], [0])).said("warning")[0]
