"""The values of `correction.method`: each finds a frame's errors from the estimate before, if there was one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from epitracr.data.arrays import Real
from epitracr.encoding.phase import PHASE, difference
from epitracr.errors import InputError
from epitracr.settings import CorrectionSettings
from epitracr.tracr import shot_phase
from epitracr.tracr.observation import Observation
from epitracr.tracr.one_pass import ReducedCost, refine
from epitracr.tracr.picture import unfold
from epitracr.tracr.placement import following
from epitracr.tracr.published import alternate
from epitracr.tracr.sparsity import roughness
from epitracr.tracr.tracking import SPREAD, Estimate, estimate_of, follow, follow_shared, is_certain, is_worse, searched

_JUMP = 0.2
"""Radians or steps. A scanner's errors move by a tenth of this between frames."""
_UNLIKE_SHOTS = 0.2
"""Radians between shots at which the part of their field that varies along y, about half, blurs the image."""
_SHOTS_DIFFER = (
    "The shots differ in phase, as under breathing or motion, and the coils cannot separate so many. "
    "Expect blur and ghosts. Scan with fewer shots."
)
_LOCAL_MINIMUM = 0.02
"""The share of the signal by which the alternating algorithm may miss the best fit without a warning."""


def estimate(stack: Sequence[Observation], previous: Estimate | None, correction: CorrectionSettings) -> Estimate:
    """Find the errors of one frame, or with `tracr` those that a stack of slices shares."""
    usable = [one for one in stack if one.usable]
    if correction.method in ("page", "none"):
        return Estimate(np.zeros_like(stack[0].guess), "none")
    if not usable:
        return Estimate(stack[0].guess, "previous")
    first = usable[0]
    if first.calibrated and (correction.method in ("navigator", "calibrated") or correction.init == "navigator"):
        _require_navigators(first, correction)
    if correction.method == "tracr":
        found = _one_pass(usable, previous, correction)
        return replace(found, steps=found.steps + first.calibration.fit.steps * first.calibrated)
    if correction.method == "tracr-paper":
        return _alternating(first, previous, correction)
    return previous if previous and correction.method == "calibrated" else _navigators(first)


def _require_navigators(observation: Observation, correction: CorrectionSettings) -> None:
    if observation.navigators() is None:
        setting = "init=navigator" if correction.method.startswith("tracr") else f"method={correction.method}"
        raise InputError(
            f"correction.{setting} needs navigators of both polarities, and {observation.frame.key} has none. "
            "The default, correction.method=tracr with correction.init=auto, works without them."
        )


def _navigators(observation: Observation) -> Estimate:
    errors = observation.navigators()
    return Estimate(observation.guess, "previous") if errors is None else Estimate(errors, "navigator")


def _one_pass(stack: Sequence[Observation], previous: Estimate | None, correction: CorrectionSettings) -> Estimate:
    """Fit as much as the data can carry."""
    first, alone = stack[0], len(stack) == 1
    operators, support = first.operators, first.calibration.fit.support if alone else "fit"
    if support == "navigator":
        return _navigators(first)
    if support in ("edges", "neighbour", "none"):
        return Estimate(first.guess, support)
    scale, reverse = first.calibration.scale, operators.all_sets.reverse
    cost = reduce(add, (one.cost.scaled((one.calibration.scale / scale) ** 2) for one in stack))
    usual = previous.usual if previous else None
    cold = not (alone and first.calibrated) if usual is None else not correction.warm_start
    if support == "shared" or operators.many_shots:
        found = follow_shared(cost, reverse, first.guess, usual, first.navigators, cold=cold)
        if support == "fit":
            found = _each_of_many_shots(first, cost, found)
    else:
        if alone and has_shot_phases(first, correction):
            found = _with_shot_phases(first, previous, cold=cold)
        else:
            found = follow(cost, reverse, first.guess, usual, first.navigators, cold=cold)
        if not is_certain(found) and len(reverse) > 2:
            found = follow_shared(cost, reverse, first.guess, usual, first.navigators, cold=cold)
    if not is_certain(found):
        return _without_fit(first, found, previous)
    return (
        _unless_torn(first, found) if alone and previous and found.shots is None and not operators.many_shots else found
    )


def _unless_torn(observation: Observation, found: Estimate) -> Estimate:
    """Accept a jump of the errors only if the picture gains by it. With few coils, motion can pass for one."""
    if np.abs(difference(found.errors, observation.guess)).max() < _JUMP:
        return found
    found = replace(found, errors=following(observation.operators.segments, found.errors, observation.guess))
    return _smoother(observation, found, Estimate(observation.guess, "previous", warnings=found.warnings))


def _smoother(observation: Observation, *estimates: Estimate) -> Estimate:
    return min(estimates, key=lambda one: roughness(unfold(observation, one).images[..., None]))


def _without_fit(observation: Observation, found: Estimate, previous: Estimate | None) -> Estimate:
    cause = "The frame holds too little signal for a trustworthy fit"
    if previous is not None and previous.usual is not None:
        return Estimate(observation.guess, "previous", warnings=(f"{cause}, so the previous estimate is used.",))
    if (measured := observation.navigators()) is not None:
        return Estimate(measured, "navigator")
    return replace(found, usual=None, warnings=(f"{cause}, and there are no navigators. It may show a ghost.",))


def _each_of_many_shots(observation: Observation, cost: ReducedCost, shared: Estimate) -> Estimate:
    """Give each set its own errors if that makes a better picture. So many unknowns can also blur it."""
    own = estimate_of(refine(cost, shared.errors, spread=SPREAD), cost, shared.usual)
    if not is_certain(own):
        return shared
    best = _smoother(observation, shared, own)
    apart = difference(own.errors, shared.errors)[:, PHASE]
    return replace(best, warnings=(_SHOTS_DIFFER,)) if apart.std() > _UNLIKE_SHOTS else best


def has_shot_phases(observation: Observation, correction: CorrectionSettings) -> bool:
    """Tell whether each shot's smooth phase is fitted."""
    calibration = observation.calibration
    wanted = correction.method == "tracr" and correction.shot_field and correction.model != "linear"
    return wanted and shot_phase.can_fit(observation.operators.segments, len(calibration.maps), len(calibration.mixing))


def _with_shot_phases(observation: Observation, previous: Estimate | None, *, cold: bool) -> Estimate:
    """Fit the shots' phases on a few columns, and then the errors on all."""
    data, columns, plain = observation.data, observation.operators.columns, observation.cost
    phases, reverse = observation.calibration.fit.phases, observation.operators.all_sets.reverse
    usual, few = previous.usual if previous else None, data.columns(columns)
    start = phases.shots if observation.calibrated else previous.shots if previous and not cold else None

    def finished(found: shot_phase.ShotFit, without: Estimate) -> Estimate:
        if found.phase is None:
            return without
        cost = ReducedCost.of(observation.with_shot_phase(found.phase))
        fit = refine(cost, found.errors)
        return replace(estimate_of(fit, cost, usual), shots=found.phase, steps=without.steps + fit.steps)

    if cold or usual is None:
        near = follow(plain, reverse, observation.guess, usual, observation.navigators, cold=cold)
    else:
        near = estimate_of(refine(plain, observation.guess, spread=SPREAD), plain, usual)
    if observation.calibrated:
        found = finished(shot_phase.ShotFit(observation.guess, start, 0.0), near)
        return replace(found, usual=(found.unexplained * plain.energy, plain.energy))
    smooth = shot_phase.fit_shot_phase(
        few, near.errors, None if shot_phase.is_rough(start) else start, phases.terms.shifts
    )
    found = finished(smooth, near)
    suspect = observation.is_diffusion_weighted or shot_phase.is_rough(start)
    if usual and not suspect and not is_worse(found.unexplained * plain.energy, plain.energy, usual):
        return found
    far = estimate_of(searched(plain, reverse, refine(plain, near.errors), observation.navigators()), plain, usual)
    if far.unexplained < found.unexplained:
        smooth, near = shot_phase.fit_shot_phase(few, far.errors, None, phases.terms.shifts), far
    found = finished(shot_phase.or_rough(data, columns, smooth, observation.guess, phases.terms.shifts), near)
    return replace(found, usual=(found.unexplained * plain.energy, plain.energy))


def _alternating(observation: Observation, previous: Estimate | None, correction: CorrectionSettings) -> Estimate:
    start: Real | None = previous.errors if previous and correction.warm_start else None
    if start is None:
        start = np.zeros_like(observation.guess) if correction.init == "zero" else _navigators(observation).errors
    fit = alternate(observation.operators.masked_sense, observation.fit_lines, start)
    cost, warnings = observation.cost, []
    left = cost.at(fit.errors)
    if left - refine(cost, observation.operators.calibration_errors).cost > _LOCAL_MINIMUM * cost.energy:
        warnings.append("The alternating algorithm stopped short of the best fit. Use correction.method=tracr.")
    return Estimate(fit.errors, "fit", None, fit.steps, left / cost.energy, tuple(warnings))
