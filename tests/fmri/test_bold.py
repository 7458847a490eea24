"""What fitting every frame does to a BOLD series.

The yardstick is the same scan, with the same noise, without errors and without correction.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from epitracr.quality.stability import sfnr
from support.protocols import small
from support.scans import run

ACTIVATION = 0.03
REPETITIONS, BLOCK = 40, 5
TASK = np.arange(REPETITIONS) // BLOCK % 2
STEADY = {"shot_scatter": 0}
DRIFTING = {"shot_scatter": 0, "delay_drift": 0.005, "phase_drift": 0.01, "jitter": 0.06}
SAMPLINGS = {
    "one shot": {},
    "two shots": {"shots": 2},
    "accelerated": {"acceleration": 2, "reference": {"lines": 24}},
}
every_sampling = pytest.mark.parametrize("sampling", SAMPLINGS)


def protocol_of(sampling, errors, activation=0.0):
    subject = {"activation": activation, "block": BLOCK}
    coils = {"count": 8, "noise": 0.005}
    return small(repetitions=REPETITIONS, coils=coils, errors=errors, subject=subject, **SAMPLINGS[sampling])


@cache
def flawless(sampling, activation=0.0):
    protocol = replace(protocol_of(sampling, STEADY, activation), errors=STEADY | {"delay": 0, "phase": 0})
    return run(protocol, {"correction.method": "none", "correction.drift": False})


@cache
def corrected(sampling, activation=0.0):
    return run(protocol_of(sampling, DRIFTING, activation))


def task_fit(outcome):
    """The relative change with the task and its t value, for each pixel."""
    series = outcome.series()
    design = np.stack([TASK, np.ones(REPETITIONS), np.arange(REPETITIONS)], axis=1)
    weights, squares, *_ = np.linalg.lstsq(design, series.reshape(REPETITIONS, -1), rcond=None)
    deviation = np.sqrt(squares / (REPETITIONS - 3) * np.linalg.inv(design.T @ design)[0, 0])
    return (weights[0] / weights[1]).reshape(series.shape[1:]), (weights[0] / deviation).reshape(series.shape[1:])


def brain_sfnr(outcome):
    return sfnr(outcome.series())[outcome.scan.truth.image[0] > 0.3].mean()


@every_sampling
def test_activation_is_kept(sampling):
    patch = flawless(sampling, ACTIVATION).scan.truth.active[0]
    (change, t), (_, best_t) = task_fit(corrected(sampling, ACTIVATION)), task_fit(flawless(sampling, ACTIVATION))
    assert change[patch].mean() == pytest.approx(ACTIVATION, rel=0.1)
    # The correction turns the phase of the noise, so the two t values are separate draws.
    scatter = np.sqrt((1 + best_t[patch].mean() ** 2 / (2 * (REPETITIONS - 3))) / patch.sum())
    assert t[patch].mean() == pytest.approx(best_t[patch].mean(), abs=2 * scatter)


@every_sampling
def test_activation_appears_nowhere_else(sampling):
    outcome = corrected(sampling, ACTIVATION)
    truth = outcome.scan.truth
    still = (truth.image[0] > 0.3) & (np.abs(truth.image_at(BLOCK, 0) - truth.image[0]) < 1e-4)
    leak = (task_fit(outcome)[0] - task_fit(corrected(sampling))[0])[still]
    assert np.abs(leak).max() < 0.05 * ACTIVATION


@every_sampling
def test_no_activation_is_invented_at_rest(sampling):
    outcome = corrected(sampling)
    t = task_fit(outcome)[1][outcome.scan.truth.image[0] > 0.3]
    assert abs(t.mean()) < 0.15
    assert np.mean(np.abs(t) > 2.026) < 0.075  # 5% by chance, with 37 degrees of freedom


@every_sampling
def test_sfnr_rises_under_drift(sampling):
    calibrated = run(protocol_of(sampling, DRIFTING), {"correction.method": "calibrated"})
    assert brain_sfnr(corrected(sampling)) > 1.1 * brain_sfnr(calibrated)
    assert brain_sfnr(corrected(sampling)) > 0.98 * brain_sfnr(flawless(sampling))


@every_sampling
def test_sfnr_does_not_fall_without_drift(sampling):
    assert brain_sfnr(run(protocol_of(sampling, STEADY))) > 0.99 * brain_sfnr(flawless(sampling))
