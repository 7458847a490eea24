"""The values of `correction.method`: each finds the errors of the frames that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from epitracr.chain.correct_slice import Observation
from epitracr.data.arrays import Real
from epitracr.errors import InputError
from epitracr.settings import CorrectionSettings
from epitracr.tracr.one_pass import refine
from epitracr.tracr.published import alternate
from epitracr.tracr.tracking import Tracker, Verdict

Method = Callable[[Sequence[Observation]], Verdict]
"""Follows one series of frames. It gets one frame at a time, or a stack for a joint estimate."""

_LOCAL_MINIMUM = 0.02
"""The share of the signal by which the alternating algorithm may miss the best fit without a warning."""


def _needed_navigators(observation: Observation, setting: str) -> Real:
    errors = observation.navigators()
    if errors is None:
        raise InputError(
            f"{setting} needs navigators of both polarities, and {observation.frame.key} has none. "
            "The default, correction.method=tracr with correction.init=auto, works without them."
        )
    return errors


class _OnePass:
    def __init__(self, correction: CorrectionSettings) -> None:
        self._correction = correction
        self._tracker: Tracker | None = None

    def __call__(self, stack: Sequence[Observation]) -> Verdict:
        first, correction = stack[0], self._correction
        scale = first.calibration.scale
        evidence = reduce(add, (one.evidence.scaled((one.calibration.scale / scale) ** 2) for one in stack))
        steps = 0
        if self._tracker is None:
            calibrated = len(stack) == 1 and first.calibrated
            if calibrated and correction.init == "navigator":
                _needed_navigators(first, "correction.init=navigator")
            reverse = first.operators.segments.reverse
            self._tracker = Tracker(reverse, first.guess, searched=calibrated, warm=correction.warm_start)
            steps = first.calibration.fit.steps * calibrated
        verdict = self._tracker.update(evidence, first.navigators)
        return replace(verdict, steps=verdict.steps + steps)


class _Alternating:
    def __init__(self, correction: CorrectionSettings) -> None:
        self._correction = correction
        self._previous: Real | None = None

    def _cold_start(self, observation: Observation) -> Real:
        if self._correction.init == "zero":
            return np.zeros_like(observation.guess)
        errors = observation.navigators()
        if errors is None and observation.calibrated and self._correction.init == "navigator":
            return _needed_navigators(observation, "correction.init=navigator")
        return observation.guess if errors is None else errors

    def __call__(self, stack: Sequence[Observation]) -> Verdict:
        (observation,) = stack
        operators, evidence = observation.operators, observation.evidence
        start = self._cold_start(observation) if self._previous is None else self._previous
        fit = alternate(operators.sense.segments, operators.masked_maps, observation.central, start)
        if self._correction.warm_start:
            self._previous = fit.errors
        cost, warnings = evidence.cost(fit.errors), []
        if cost - refine(evidence, observation.calibration_errors).cost > _LOCAL_MINIMUM * evidence.energy:
            warnings.append("The alternating algorithm stopped short of the best fit. Use correction.method=tracr.")
        return Verdict(fit.errors, "fit", None, fit.steps, cost / evidence.energy, tuple(warnings))


class _Navigators:
    def __init__(self, correction: CorrectionSettings) -> None:
        self._method = correction.method
        self._held: Real | None = None

    def __call__(self, stack: Sequence[Observation]) -> Verdict:
        (observation,) = stack
        if self._held is not None and self._method == "calibrated":
            return Verdict(self._held, "navigator")
        errors = observation.navigators()
        if errors is not None:
            self._held = errors
            return Verdict(errors, "navigator")
        if observation.calibrated:
            _needed_navigators(observation, f"correction.method={self._method}")
        return Verdict(observation.guess, "previous")


def _uncorrected(stack: Sequence[Observation]) -> Verdict:
    return Verdict(np.zeros_like(stack[0].guess), "none")


def start_method(correction: CorrectionSettings) -> Method:
    """Return the chosen method, with no history."""
    match correction.method:
        case "tracr":
            return _OnePass(correction)
        case "tracr-paper":
            return _Alternating(correction)
        case "navigator" | "calibrated":
            return _Navigators(correction)
        case "page" | "none":
            return _uncorrected
