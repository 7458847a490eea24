import numpy as np
import pytest

from epitracr.data.headers import Flag
from epitracr.errors import InputError
from support.lines import Sorted, encoding, header, navigators, samples_of, singly, train

ACCELERATED = header(encoding(acceleration=2))


def image(**fields):
    return train(range(0, 16, 2), end=True, **fields)


def cartesian(steps=range(4, 12), **fields):
    return train(steps, **{"flags": Flag.CALIBRATION, "reverse": "0", "seed": 5} | fields)


def test_a_cartesian_reference_of_another_matrix_oversampling_and_fov():
    other = encoding((24, 20), recon=(12, 20), fov=(400, 250), recon_fov=(200, 250), trajectory="cartesian")
    lines = cartesian(range(6, 14), samples=24, head={"encoding_space_ref": 1})
    reference = Sorted([lines, image()], header(*ACCELERATED.encodings, other)).only.reference
    assert (reference.rows, reference.readout.width, reference.ky_step) == (20, 12, 0.8)
    assert reference.readout.k[0].tolist() == [(sample - 12) / 2 for sample in range(24)]
    assert reference.echoes.ky.tolist() == list(range(-4, 4))


@pytest.mark.parametrize("cut", [list, singly])
@pytest.mark.parametrize("flags", [0, Flag.CALIBRATION])
def test_a_segmented_epi_reference_has_its_own_shots_and_navigators(flags, cut):
    shots = [train(range(4 + shot, 12, 2), flags=Flag.CALIBRATION) for shot in range(2)]
    first = navigators(flags=flags, seed=1)
    frame = Sorted(cut([first, shots[0], first, shots[1], navigators(seed=2), image()]), ACCELERATED).only
    assert frame.reference.echoes.sets.tolist() == [0, 1, 0, 1, 2, 3, 2, 3]
    assert np.array_equal(samples_of(frame.reference.navigators), np.concatenate([first.data] * 2))
    assert np.array_equal(samples_of(frame.kspace.navigators), navigators(seed=2).data)
    assert frame.reference.readout is frame.kspace.readout


def test_a_slice_keeps_its_first_reference():
    trains = [cartesian(), cartesian(seed=6, average=1), image(), cartesian(seed=7), image(repetition=1)]
    first, second = Sorted(trains, ACCELERATED).frames
    assert first.reference is second.reference
    assert np.array_equal(samples_of(first.reference.echoes), cartesian().data)


@pytest.mark.parametrize("cut", [list, singly])
def test_an_accelerated_frame_waits_for_a_reference_that_follows_it(cut):
    outcome = Sorted(cut([image(), cartesian(), image(repetition=1)]), ACCELERATED)
    assert [len(frame.reference.echoes.ky) for frame in outcome.frames] == [8, 8]


def test_a_reference_with_a_hole_is_cut_down_or_dropped_with_a_warning():
    lines = cartesian(range(16))
    lines.data[2, 1, 0] = np.inf
    outcome = Sorted([lines, image()], ACCELERATED)
    assert outcome.only.reference.echoes.ky.tolist() == list(range(-5, 8))
    assert "lines 3 to 15" in outcome.said("warning")[0]
    outcome = Sorted([cartesian(range(0, 16, 2)), image()], ACCELERATED)
    assert outcome.only.reference is None
    assert "not used" in outcome.said("warning")[0]


@pytest.mark.parametrize(("reverse", "trajectory"), [("0", "cartesian"), ("01", "epi")])
def test_plain_images_in_another_file_are_matched_by_position_and_coil_name(reverse, trajectory):
    other = [
        train(reverse=reverse, slice=number, seed=number, head={"position": (0, 0, -number)}) for number in range(3)
    ]
    reference = header(encoding(trajectory=trajectory), coil_names=("b", "a")), other
    description = header(*ACCELERATED.encodings, coil_names=("a", "b"))
    found = Sorted([image(head={"position": (0, 0, -2)})], description, reference=reference).only.reference
    assert np.array_equal(samples_of(found.echoes), other[2].data[:, ::-1])
    assert found.echoes.reverse.any() == (trajectory == "epi")


def test_counters_match_the_slices_of_a_file_without_geometry():
    other = [cartesian(slice=number, seed=number, head={"slice_dir": 0}) for number in range(2)]
    frame = Sorted([image(slice=1, head={"position": 9})], ACCELERATED, reference=(header(), other)).only
    assert np.array_equal(samples_of(frame.reference.echoes), other[1].data)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (cartesian(head={"position": (0, 0, 20)}), "no slice where"),
        (cartesian(head={"phase_dir": (0, -1, 0)}), "directions"),
        (cartesian(coils=3), "other coils"),
        (cartesian(flags=Flag.NOISE), "neither reference nor image"),
        (cartesian(kspace_encode_step_2=1), "3D"),
    ],
)
def test_a_reference_file_that_cannot_serve_is_refused(other, cause):
    with pytest.raises(InputError, match=cause):
        Sorted([image()], ACCELERATED, reference=(header(), [other]))
