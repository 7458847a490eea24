"""The Gauss-Newton fits, on lines that a direct sum gives of known phases."""

from dataclasses import replace

import numpy as np
import pytest

from epitracr.encoding.sense import EchoSets, Projection, Sense
from epitracr.tracr.one_pass import ReducedCost, refine
from epitracr.tracr.shot_phase import fit_shot_phase
from epitracr.tracr.slow_terms import POWERS, LeastGain, SlowTerms, fit_slow_terms
from support.model import axis, noise, problem
from support.protocols import small
from support.scans import run

Y, X = 2 * axis(32)[:, None], 2 * axis(28)


def lines_with(case, phase, which):
    """The lines of the sets `which` see the image with `phase` [y, x] on it."""
    phased = replace(case, image=case.image * np.exp(1j * phase))
    return np.where(which[case.segments.member][:, None, None], phased.lines(), case.lines())


def slow_fit(segments, maps, lines, shifts=(0.0,), names=tuple(POWERS)):
    """Return each band's whole odd/even phase [band, y, x], and the terms."""
    errors, terms = np.zeros((2, 2)), SlowTerms.none(shifts)
    for _ in range(5):
        sets = EchoSets(segments, len(maps)).with_odd_even_phase(terms.phase(32, X / 2))
        data = Projection(Sense(sets, maps, 1e-5), segments.fold(lines))
        errors, terms = fit_slow_terms(
            data, refine(ReducedCost.of(data), errors).errors, terms, names, LeastGain(1e-3, 1e-3)
        )
    phase = terms.phase(32, X / 2)
    return errors[1, 0] - np.pi * errors[1, 1] * X + (0 if phase is None else phase), terms


@pytest.mark.parametrize("acceleration", [1, 2])
@pytest.mark.parametrize("name", POWERS)
def test_each_slow_term_is_found_alone(name, acceleration):
    case = problem(32, 1, acceleration, width=28)
    phase = 0.4 * X ** POWERS[name][0] * Y ** POWERS[name][1]
    found, terms = slow_fit(case.segments, case.maps[None], lines_with(case, phase, case.segments.reverse))
    true = case.errors[1, 0] - np.pi * case.errors[1, 1] * X + phase
    assert terms.names(0) == (name,)
    assert np.abs(found[0] - true)[case.image != 0].max() < 2e-3


def test_each_slice_of_a_group_gets_its_own_delay_and_phase():
    cases = [
        problem(32, width=28, delay=delay, phase=phase, seed=seed)
        for seed, (delay, phase) in enumerate([(0.2, 0.1), (0.5, 0.7)])
    ]
    cases[1].maps = np.roll(cases[1].maps, 4, axis=2)
    segments, maps = cases[0].segments, np.stack([case.maps for case in cases])
    found, _ = slow_fit(segments, maps, sum(case.lines() for case in cases), (0.0, 0.0), ())
    for phase, case in zip(found, cases, strict=True):
        np.testing.assert_allclose(phase[0], case.errors[1, 0] - np.pi * case.errors[1, 1] * X, atol=2e-3)


def shot_fit(case, lines):
    data = Projection(case.sense(1e-5), case.segments.fold(lines))
    return fit_shot_phase(data, refine(ReducedCost.of(data), case.errors).errors, None, (0.0,))


def test_a_shots_field_is_found():
    case = problem(32, 2, width=28)
    phase = 0.5 * Y + 0.3 * X * Y - 0.4 * Y**2
    fit = shot_fit(case, lines_with(case, phase, case.segments.shot == 1))
    change = fit.errors[2] - case.errors[2]
    found = fit.phase.on(32, X / 2)[0, 0] + change[0] - np.pi * change[1] * X
    assert np.abs(found - phase)[case.image != 0].max() < 3e-3


def test_noise_is_not_taken_for_a_field():
    case = problem(32, 2, width=28)
    lines = case.lines()
    assert [shot_fit(case, lines + 0.1 * noise(np.random.default_rng(n), *lines.shape)).phase for n in range(20)] == [
        None
    ] * 20


def test_a_phase_along_y_is_taken_out_of_the_adaptive_unfolding():
    assert run(small(acceleration=2, reference={}, errors={"ky_shift": 0.3})).error < 0.45
