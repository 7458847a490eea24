"""When a frame goes out, and when it is lost."""

import weakref

import numpy as np
import pytest

from epitracr.chain.pipeline import frames
from epitracr.data.frame import Frame
from epitracr.data.headers import Flag
from epitracr.errors import InputError
from epitracr.settings import Settings
from support.lines import Sorted, encoding, header, navigators, singly, train

FULL, EVEN, ODD = range(16), range(0, 16, 2), range(1, 16, 2)
MAPS = {"maps": np.ones(1)}


def series(*repetitions, end=False):
    """Each repetition is a list of shots. With `end`, every shot ends in a flag."""
    return [train(shot, repetition=number, end=end) for number, shots in enumerate(repetitions) for shot in shots]


AT_ONCE = {
    "one shot": ([FULL], {}, False),
    "blips down": ([FULL[::-1]], {}, False),
    "two shots": ([EVEN, ODD], {}, False),
    "two shots that are each flagged": ([EVEN, ODD], {}, True),
    "two shots from the centre outwards": ([range(8, 16), range(7, -1, -1)], {}, True),
    "two shots under a wrong acceleration": ([EVEN, ODD], {"acceleration": 2}, False),
    "centre off the middle": ([FULL], {"lines": (0, 15, 6)}, False),
    "partial Fourier in the limits": ([range(12)], {"lines": (0, 11, 4)}, False),
    "partial Fourier beyond the limits": ([range(4, 16)], {}, True),
    "accelerated": ([EVEN], {"acceleration": 2}, True),
    "accelerated in two shots": ([range(2, 16, 6), range(5, 16, 6)], {"acceleration": 3}, True),
    "limits too small": ([FULL], {"lines": (0, 11, 8)}, True),
    "limits too large": ([FULL], {"lines": (0, 31, 8)}, True),
}


@pytest.mark.parametrize("name", AT_ONCE)
def test_every_frame_goes_out_with_its_last_line(name):
    shots, stated, end = AT_ONCE[name]
    count = sum(map(len, shots))
    outcome = Sorted(singly(series(shots, shots, shots, end=end)), header(encoding(**stated)), **MAPS)
    assert outcome.read == [count, 2 * count, 3 * count]
    assert not outcome.notices


IN_DOUBT = {
    "accelerated": ([EVEN], {"acceleration": 2}),
    "partial Fourier beyond the limits": ([range(4, 16)], {}),
    "the end of the train left out": ([range(12)], {"lines": (0, 11, 8)}),
    "limits too small": ([FULL], {"lines": (0, 11, 8)}),
}


@pytest.mark.parametrize("name", IN_DOUBT)
def test_without_end_flags_only_the_first_frame_may_wait_for_the_next_line(name):
    shots, stated = IN_DOUBT[name]
    count = len(shots[0])
    outcome = Sorted(singly(series(shots, shots, shots)), header(encoding(**stated)), **MAPS)
    assert outcome.read == [count + 1, 2 * count, 3 * count]
    assert not outcome.notices


@pytest.mark.parametrize(("end", "read"), [(True, [26, 26, 39, 52]), (False, [27, 27, 39, 52])])
def test_a_second_frame_overrules_the_header(end, read):
    outcome = Sorted(singly(series(*[[range(13)]] * 4, end=end)))
    assert (outcome.repetitions, outcome.read, outcome.notices) == ([0, 1, 2, 3], read, [])


def test_an_acceleration_that_the_header_does_not_state_is_taken_with_a_warning():
    for count in (1, 3):
        outcome = Sorted(series(*[[EVEN]] * count, end=True), **MAPS)
        assert outcome.repetitions == list(range(count))
        assert "in steps of 2" in outcome.said("warning")[0]


def test_shots_may_alternate_between_slices_and_averages():
    loops = [{"slice": number, "average": average} for average in range(2) for number in range(3)]
    outcome = Sorted([train(shot, end=True, **counters) for shot in (EVEN, ODD) for counters in loops])
    assert outcome.read == [7, 8, 9, 10, 11, 12]
    assert all(len(frame.heads) == 16 for frame in outcome.frames)


def test_a_series_that_counts_sets_instead_of_repetitions_does_not_pile_up():
    outcome = Sorted([train(EVEN, set=number) for number in range(4)], header(encoding(acceleration=2)), **MAPS)
    assert outcome.read == [2, 2, 3, 4]


def test_echoes_and_repetitions_may_have_patterns_of_their_own():
    outcome = Sorted([train(range(4, 16), end=True), train(contrast=1, end=True)])
    assert [len(frame.heads) for frame in outcome.frames] == [12, 16]
    outcome = Sorted(series([EVEN], [ODD], [EVEN], end=True), header(encoding(acceleration=2)), **MAPS)
    assert (outcome.read, outcome.notices) == ([1, 2, 3], [])


DAMAGE = {
    "a hole": ([[0, 2, 4, 8, 10, 12, 14], ODD], "1 of 16 lines are missing (6)"),
    "no first line": ([EVEN[1:], ODD], "1 of 16 lines are missing (0)"),
    "no last line": ([EVEN, ODD[:-1]], "1 of 16 lines are missing (15)"),
    "no first shot": ([ODD], "8 of 16 lines are missing"),
    "no last shot": ([EVEN], "8 of 16 lines are missing"),
    "one line only": ([[3]], "missing"),
    "a line twice": ([[0, 2, *EVEN[1:]], ODD], "twice (2)"),
    "a line in place of another": ([[0, 2, 2, *EVEN[3:]], ODD], "twice (2)"),
}


@pytest.mark.parametrize("cut", [list, singly])
@pytest.mark.parametrize("end", [False, True])
@pytest.mark.parametrize("where", range(3))
@pytest.mark.parametrize("name", DAMAGE)
def test_only_the_damaged_frame_is_lost(name, where, end, cut):
    shots, reason = DAMAGE[name]
    outcome = Sorted(cut(series(*(shots if number == where else [EVEN, ODD] for number in range(3)), end=end)))
    (notice,) = outcome.notices
    assert (notice.level, notice.key.repetition, reason in notice.text) == ("lost", where, True)
    assert outcome.repetitions == sorted({0, 1, 2} - {where})
    assert all(len(frame.heads) == 16 for frame in outcome.frames)


@pytest.mark.parametrize("shots", [[EVEN], [range(13)]])
def test_a_lone_frame_that_stops_short_is_lost(shots):
    outcome = Sorted(series(shots), **MAPS)
    assert (outcome.frames, len(outcome.said("lost"))) == ([], 1)


def test_a_first_frame_that_passed_for_partial_fourier_is_reported_by_the_second():
    outcome = Sorted(series([range(4, 16)], [FULL], [range(4, 16)], end=True))
    assert outcome.repetitions == [0, 1]
    assert "12 of 16" in outcome.said("lost")[0]
    assert "repetition 2" in outcome.said("lost")[1]


@pytest.mark.parametrize("cut", [list, singly])
def test_echoes_that_share_a_counter_are_reported_once_and_the_first_is_kept(cut):
    both = [train([*FULL] * 3, repetition=number) for number in range(2)]
    outcome = Sorted(cut(both))
    assert np.array_equal(np.concatenate(outcome.frames[1].kspace.echoes.blocks), both[1].data[:16])
    assert ["twice" in text for text in outcome.said("lost")] == [True, True]


def test_a_header_that_is_wrong_twice_over_costs_one_reported_frame():
    outcome = Sorted(series(*[[EVEN, ODD]] * 3, end=True), header(encoding(acceleration=2)), **MAPS)
    assert [len(frame.heads) for frame in outcome.frames] == [8, 16, 16]
    assert "incomplete" in outcome.said("lost")[0]


def test_lines_that_change_in_size_lose_their_frame():
    outcome = Sorted([train(), train(repetition=1, coils=3), train(repetition=2)])
    assert outcome.repetitions == [0, 2]
    assert "2 x 16 and 3 x 16" in outcome.said("lost")[0]


def test_a_stream_cut_after_the_first_shots_gives_no_frame():
    def stream():
        yield from (train(EVEN, slice=number, end=True) for number in range(3))
        raise InputError("cut short")

    items = []
    with pytest.raises(InputError, match="cut short"):
        items.extend(frames(header(), stream(), Settings()))
    assert [item.level for item in items] == ["lost"] * 3


def test_samples_are_neither_copied_nor_kept():
    buffers = []

    def stream():
        for number in range(40):
            parts = [navigators(repetition=number), train(repetition=number)]
            for lines in [train(flags=Flag.NOISE), train(flags=Flag.CALIBRATION), *parts]:
                buffers.append(weakref.ref(lines.data.base))
                yield lines

    for item in frames(header(), stream(), Settings()):
        assert isinstance(item, Frame)
        assert np.shares_memory(item.kspace.echoes.blocks[0], buffers[-1]())
        assert sum(buffer() is not None for buffer in buffers) < 12
