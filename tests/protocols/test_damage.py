"""A damaged frame is reported, and the frames after it are as good as ever."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from epitracr.simulate import simulate
from support.protocols import small
from support.scans import run

DRIFTING = small(repetitions=3, errors={"delay_drift": 0.05, "phase_drift": 0.05})


def with_sample(value):
    def damage(train):
        data = train.data.copy()
        data[20, 1, 7] = value
        return replace(train, data=data)

    return damage


def with_zeros(lines):
    def damage(train):
        data = train.data.copy()
        data[lines] = 0
        return replace(train, data=data)

    return damage


def with_spike(train, line, sample, size):
    """Add a spike of `size` times the peak of k-space to all coils. The first three lines are navigators."""
    data = train.data.copy()
    data[line, :, sample] += size * np.abs(data).max()
    return replace(train, data=data)


DAMAGE = {
    "a line missing": (lambda train: train[np.arange(len(train)) != 25], "missing"),
    "the last lines missing": (lambda train: train[:-9], "missing"),
    "the first lines missing": (lambda train: train[np.r_[:3, 9 : len(train)]], "missing"),
    "NaN": (with_sample(np.nan), "finite"),
    "infinity": (with_sample(np.inf), "finite"),
    "lines of zeros": (with_zeros(slice(25, 29)), "only zeros"),
    "zeros from before the centre on": (with_zeros(slice(20, None)), "only zeros"),
    "a line twice": (lambda train: train[np.r_[:26, 25 : len(train)]], "twice"),
}


def damaged(scan, name, repetition):
    lines = list(scan.lines())
    lines[repetition] = DAMAGE[name][0](lines[repetition])
    return lines


LIKE_PARTIAL_FOURIER = ("the first lines missing", 0)


@pytest.mark.parametrize(
    ("name", "repetition"), [case for case in product(DAMAGE, range(3)) if case != LIKE_PARTIAL_FOURIER]
)
def test_only_the_damaged_frame_is_lost(name, repetition):
    scan = simulate(DRIFTING)
    outcome = run(scan, lines=damaged(scan, name, repetition))
    (lost,) = [notice.text for notice in outcome.notices if notice.level == "lost"]
    assert re.search(f"repetition {repetition}.*{DAMAGE[name][1]}", lost, re.IGNORECASE)
    assert [result.key.repetition for result in outcome.results] == sorted({0, 1, 2} - {repetition})
    assert outcome.error < 0.6
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


def test_a_first_frame_that_passed_for_partial_fourier_is_reported_by_the_second(recon):
    scan = simulate(DRIFTING)
    lines = damaged(scan, *LIKE_PARTIAL_FOURIER)
    ending = recon(scan, lines=lines)
    assert "before repetition 1, slice 0: only 42 of 48" in ending.message
    assert (ending.status, ending.repetitions) == (1, [0, 1, 2])
    outcome = run(scan, lines=lines)
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


@pytest.mark.parametrize("name", ["a line missing", "NaN", "a line twice"])
def test_a_lost_frame_gives_status_1(recon, name):
    scan = simulate(DRIFTING)
    ending = recon(scan, lines=damaged(scan, name, 1))
    assert DAMAGE[name][1] in ending.message
    assert (ending.status, ending.repetitions) == (1, [0, 2])


def test_a_missing_shot_is_not_taken_for_acceleration():
    scan = simulate(replace(DRIFTING, shots=2, reference={}))
    lines = list(scan.lines())
    del lines[4]
    outcome = run(scan, lines=lines)
    assert [result.key.repetition for result in outcome.results] == [0, 2]
    assert any("missing" in text for text in outcome.complaints)


def test_a_navigator_that_is_not_finite_spoils_no_image():
    scan = simulate(DRIFTING)
    lines = list(scan.lines())
    lines[0].data[1, 0, 0] = np.nan
    outcome = run(scan, lines=lines)
    assert {1, 2} <= {result.key.repetition for result in outcome.results}
    assert outcome.error < 0.6


def test_echoes_that_neither_counter_nor_header_show_are_neither_overwritten_nor_averaged(recon):
    scan = simulate(small(echoes=2))
    lines = list(scan.lines())
    for train in lines:
        train.head["idx"]["contrast"] = 0
    ending = recon(scan, lines=lines, xml=simulate(small()).xml)
    assert "twice" in ending.message
    assert ending.status == 1
    first_echo = run(scan).series()[0]
    for image in ending.images:
        np.testing.assert_allclose(image.pixels, first_echo, atol=1e-3 * first_echo.max())


@pytest.mark.parametrize("size", [0.3, 3, 100])
@pytest.mark.parametrize("repetition", [0, 1])
@pytest.mark.parametrize("fields", [{}, {"navigators": {"count": 0}}, {"acceleration": 2, "reference": {}}], ids=str)
def test_a_spike_marks_its_own_image_and_spoils_no_other(fields, repetition, size):
    scan = simulate(replace(DRIFTING, **fields))
    lines = list(scan.lines())
    lines[repetition - 3] = with_spike(lines[repetition - 3], 8, 30, size)
    outcome = run(scan, lines=lines)
    assert "spike" in outcome.results.pop(repetition).warnings[0]
    assert not outcome.complaints
    assert outcome.error < 0.6
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("method", ["tracr", "tracr-paper"])
def test_a_spike_in_the_first_echo_does_not_outlive_the_calibration_that_the_second_repeats(method, size):
    scan = simulate(replace(DRIFTING, echoes=2, navigators={"count": 0}, errors={"delay": 2.5, "phase": -2.0}))
    first, *others = scan.lines()
    outcome = run(scan, {"correction.method": method}, lines=[with_spike(first, 8, 30, size), *others])
    assert "spike" in outcome.results.pop(0).warnings[0]
    assert not outcome.complaints
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


def test_a_spike_at_the_centre_of_k_space_shows_in_the_background():
    scan = simulate(replace(DRIFTING, coils={"count": 1}))
    first, second, third = scan.lines()
    outcome = run(scan, lines=[first, with_spike(second, 30, 52, 1), third])
    assert [bool(result.warnings) for result in outcome.results] == [False, True, False]


def test_a_spike_in_the_first_navigators_invents_no_drift():
    scan = simulate(replace(DRIFTING, repetitions=4))
    first, *others = scan.lines()
    outcome = run(scan, lines=[with_spike(first, 0, 44, 1), *others])
    assert max(abs(result.estimates.drift) for result in outcome.results) < 1e-3


def test_partial_fourier_that_was_padded_with_zeros_is_still_corrected():
    scan = simulate(DRIFTING)
    outcome = run(scan, lines=list(map(with_zeros(slice(3, 9)), scan.lines())))
    assert all("6 lines at the edge" in result.warnings[0] for result in outcome.results)
    assert outcome.complete
    assert max(outcome.delay_miss, outcome.phase_miss) < 0.025


def test_missing_reverse_flags_bring_a_warning_even_if_the_mirror_image_does_not_show():
    scan = simulate(replace(DRIFTING, coils={"count": 1}, converter={"reverse_flags": False}))
    assert "scan.polarity" in run(scan).complaints[0]


def test_samples_that_were_rounded_to_zero_are_no_damage():
    scan = simulate(DRIFTING)
    lines = [replace(train, data=np.round(train.data * 4)) for train in scan.lines()]
    assert not lines[0].data.any(axis=(1, 2)).all()
    outcome = run(scan, lines=lines)
    assert outcome.complete
    assert not [text for text in outcome.complaints if "zeros" in text or "holds a spike" in text]


@pytest.mark.parametrize("acceleration", [1, 4])
def test_an_echo_far_from_the_centre_is_no_spike(acceleration):
    scan = simulate(small(acceleration=acceleration, coils={"count": 16}, reference={}))
    reference, train = scan.lines()
    data = np.concatenate([train.data[:3], np.roll(train.data[3:], 16 // acceleration, axis=0)])
    assert not [text for text in run(scan, lines=[reference, replace(train, data=data)]).complaints if "spike" in text]
