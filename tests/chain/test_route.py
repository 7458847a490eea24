from dataclasses import replace

import numpy as np
import pytest

from epitracr.data.description import Limit, Space
from epitracr.data.headers import Flag
from epitracr.errors import InputError
from support.lines import Sorted, encoding, header, navigators, samples_of, train

ASIDE = ["DUMMY", "HP_FEEDBACK", "RT_FEEDBACK", "SURFACE_COIL", "STABILISATION", "STABILISATION_REFERENCE"]


@pytest.mark.parametrize("flag", ASIDE)
def test_other_lines_are_set_aside_and_decide_no_shape(flag):
    other, image = train(range(3), flags=Flag[flag], coils=5, samples=40, kspace_encode_step_2=[0, 1, 2]), train()
    outcome = Sorted([other, image[:7], other, image[7:]])
    assert np.array_equal(samples_of(outcome.only.kspace.echoes), image.data)
    assert not outcome.only.kspace.echoes.shot.any()
    assert not outcome.notices


def test_navigators_go_with_the_shot_of_their_slice_that_follows():
    trains = [
        lines
        for shot in range(2)
        for number in range(2)
        for lines in (navigators(slice=number, seed=2 * number + shot), train(range(shot, 16, 2), slice=number))
    ]
    found = Sorted(trains).frames[1].kspace.navigators
    assert found.sets.tolist() == [1, 0, 1, 3, 2, 3]
    assert np.array_equal(samples_of(found), np.concatenate([navigators(seed=seed).data for seed in (2, 3)]))


def test_later_echoes_have_no_navigators():
    first, second = Sorted([navigators(), train(), train(contrast=1)]).frames
    assert (len(first.kspace.navigators.ky), second.kspace.navigators) == (3, None)


@pytest.mark.parametrize("flags", [0, Flag.DUMMY])
def test_the_navigators_of_dummy_shots_are_dropped(flags):
    trains = [navigators(flags=flags, seed=1), train(flags=Flag.DUMMY), navigators(seed=2), train()]
    assert np.array_equal(samples_of(Sorted(trains).only.kspace.navigators), navigators(seed=2).data)


def test_navigators_of_another_shape_or_with_nan_are_dropped():
    assert Sorted([navigators(samples=32), train()]).only.kspace.navigators is None
    broken = navigators()
    broken.data[1, 0, 3] = np.nan
    outcome = Sorted([broken, train()])
    assert outcome.only.kspace.navigators is None
    assert "non-finite" in outcome.said("warning")[0]


def test_repetitions_count_on_where_their_16_bits_wrap():
    outcome = Sorted([train(repetition=number) for number in (65534, 65535, 0, 1)])
    assert outcome.repetitions == [65534, 65535, 65536, 65537]
    assert not outcome.notices


def test_unflagged_lines_of_a_cartesian_encoding_are_no_images():
    description = header(encoding(), encoding(trajectory="cartesian"))
    outcome = Sorted([train(reverse="0", head={"encoding_space_ref": 1}), train(seed=1)], description)
    assert np.array_equal(samples_of(outcome.only.kspace.echoes), train(seed=1).data)
    assert "16 lines of another encoding space" in outcome.said("warning")[0]


def with_z(size, **counts):
    return header(replace(encoding(counts=counts), encoded=Space((16, 16, size), (200, 200, 3))))


REFUSED = {
    "3D": [
        (with_z(8, kspace_encoding_step_2=8), [train()]),
        (with_z(8), [train()]),
        (header(), [train(kspace_encode_step_2=3)]),
        (header(), [train(), train(kspace_encode_step_2=1)]),
    ],
    "multi-slice": [
        (header(encoding(multiband_factor=2)), [train()]),
        (header(user_parameters={"MultiBandFactor": 3}), [train()]),
    ],
    "not an EPI": [
        (header(encoding(trajectory="spiral")), [train()]),
        (header(encoding(trajectory="cartesian")), [train(reverse="0")]),
        (header(encoding(trajectory="cartesian")), [train(reverse="1")]),
    ],
    "no image lines": [(header(), []), (header(), [train(flags=Flag.NOISE), navigators()])],
    "no encoding": [(replace(header(), encodings=()), [train()])],
    "no 2D image": [(header(encoding((16, 0), lines=(0, 15, 8))), [train()])],
    "FOV does not fit": [(header(encoding(recon_fov=(0.2, 0.2))), [train()])],
    "60000 pixels.*limit is 1024": [(header(encoding(recon=(60000, 16))), [train()])],
    "300 coils.*limit is 256": [(header(), [train(coils=300)])],
    "4097 unfinished images": [(header(), [train([0] * 5000, samples=4, coils=1, slice=range(5000))])],
}


@pytest.mark.parametrize(("cause", "case"), [(cause, case) for cause, cases in REFUSED.items() for case in cases])
def test_refusals_name_their_cause(cause, case):
    with pytest.raises(InputError, match=cause):
        Sorted(case[1], case[0])


def test_a_2d_scan_may_count_slices_along_z_or_lie_at_a_central_partition():
    assert Sorted([train(), train(slice=1)], with_z(2, slice=2)).repetitions == [0, 0]
    central = encoding()
    central.limits["kspace_encoding_step_2"] = Limit(1, 1, 1)
    assert Sorted([train(kspace_encode_step_2=1)], header(central)).repetitions == [0]
