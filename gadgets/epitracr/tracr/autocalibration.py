"""The fit of a slice's first frame: errors, slow terms, support and, without a reference, the maps, in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epitracr.coils.sensitivities import WINDOW, estimate_maps, support_penalty
from epitracr.data.arrays import Complex, Real, root_sum_of_squares
from epitracr.data.kspace import KSpace
from epitracr.encoding.readout import is_ramp_sampled, readout_operator
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import BentSets, Sense
from epitracr.tracr.gradient_delay import best_lag
from epitracr.tracr.higher_order import STRAIGHT, Bend, Hurdle, fit_bend
from epitracr.tracr.one_pass import DELAY, Evidence, corrections, ramps, refine, search
from epitracr.tracr.sparsity import centre, sparsest, spread

SUPPORT_LEVEL = 0.08
LEAST_PENALTY = 1e-4

_FIRST_LEVELS = (0.25, 0.14)
"""A ghost that is left would count as object, so the outline starts high and comes down."""
_MAX_ROUNDS = 14
_SETTLED = 0.003
"""Radians: the RMS change of the correction over the object at which the rounds end."""
_LEAST_GAIN = 0.05
"""A term must remove this share of the noise energy in the image to be kept."""
_MAP_FAULTS = (0.025, 1e-4)
"""The shares of the cost and of the signal that a false term along y was seen to explain."""
_DISAGREEMENT = 0.5


@dataclass(frozen=True)
class Model:
    """Which slow terms are tried, and whether they are kept even without support in the data."""

    terms: tuple[str, ...] = ()
    lag: bool = False
    keep_all: bool = False


@dataclass(frozen=True, eq=False)
class Start:
    """What is known about the errors [set, 2] before the fit."""

    navigators: Real | None = None
    neighbour: Real | None = None
    search: bool = True


@dataclass(frozen=True, eq=False)
class FirstFrame:
    """A frame's lines from `mix_coils` with the coils in order of strength, and the lag at which they are read."""

    kspace: KSpace
    segments: Segments
    mixed: Complex
    lag: float = 0.0

    @cached_property
    def folded(self) -> Complex:
        """[cell, x, set, coil]"""
        return self.segments.fold(readout_operator(self.kspace.readout, self.lag)(self.mixed, self.kspace.echoes))

    def coil_images(self, errors: Real, bend: Bend = STRAIGHT) -> Complex:
        """Return corrected coil images [y, x, coil] of an unaccelerated frame."""
        width = self.kspace.readout.width
        sets = BentSets(self.segments, bend.phase(self.segments.rows, width))
        return self.segments.scatter(sets.coil_images(self.folded, corrections(errors, width)))


@dataclass(frozen=True, eq=False)
class Settled:
    """The outcome of `settle`."""

    errors: Real
    bend: Bend
    lag: float
    magnitude: Real
    """[y, x]: the corrected image, which outlines the object."""
    steps: int


def mismatch(errors: Real, others: Real, magnitude: Real) -> float:
    """Return the RMS angle over the object by which two estimates differ, in the set where that is largest."""
    columns = np.square(magnitude).sum(axis=0)
    chords = 2 * np.sin(ramps(len(columns)) @ (errors - others).T / 2)
    return float(np.sqrt((columns @ chords**2).max() / max(float(columns.sum()), 1e-30)))


def disagree(errors: Real, navigators: Real, segments: Segments, magnitude: Real) -> bool:
    """Tell whether a fit is far from the navigators in the first shot, where no motion can explain that."""
    first = segments.sets // 2 == segments.sets[0] // 2
    return mismatch(errors[first], navigators[first], magnitude) > _DISAGREEMENT


def _start_without_maps(frame: FirstFrame, start: Start) -> Real:
    if start.navigators is not None and not start.search:
        return start.navigators
    known = [errors for errors in (start.navigators, start.neighbour) if errors is not None]
    candidates = [sparsest(frame.segments, frame.folded), *known]
    images = [root_sum_of_squares(frame.coil_images(errors)) for errors in candidates]
    best = int(np.argmin([spread(image) for image in images]))
    trust = 10.0 if start.navigators is not None else 1.5
    return centre(frame.segments, candidates[best], images[best], known[0] if known else None, trust)


def _start_with_maps(frame: FirstFrame, start: Start, maps: Complex, outline: Real) -> tuple[Real, Real, int]:
    """Return errors, their image and the steps taken. A reference never quite matches, so its outline counts little."""
    segments = frame.segments
    penalty = np.minimum(support_penalty(outline, SUPPORT_LEVEL, reach=2 * WINDOW), 1 / segments.acceleration**4)
    sense = Sense(segments, maps, LEAST_PENALTY + penalty)
    projections = sense.project(frame.folded)
    evidence = sense.evidence(frame.folded, projections)
    fits = [] if start.navigators is None else [refine(evidence, start.navigators)]
    if start.search or not fits:
        fits.append(search(evidence, segments.reverse, [] if start.neighbour is None else [start.neighbour]))
    images = [np.abs(segments.scatter(sense.image(projections, corrections(fit.errors, sense.width)))) for fit in fits]
    # The lowest cost may owe more to the maps' faults than to the data. The sparser image is the better witness.
    best = int(np.argmin([spread(image) for image in images]))
    return fits[best].errors, images[best], sum(fit.steps for fit in fits)


def _hurdle(evidence: Evidence, cost: float, model: Model) -> Hurdle:
    if model.keep_all:
        return Hurdle(-np.inf, -np.inf)
    each = evidence.variance(cost) * max(20.0, _LEAST_GAIN * evidence.pixels)
    return Hurdle(each, min(_MAP_FAULTS[0] * cost, _MAP_FAULTS[1] * evidence.energy))


def _find_lag(frame: FirstFrame, sense: Sense, errors: Real, least_gain: float) -> float:
    def cost(lag: float) -> float:
        folded = replace(frame, lag=lag).folded if lag else frame.folded
        return refine(sense.evidence(folded, sense.project(folded)), errors).cost

    return best_lag(cost, float(errors[sense.segments.reverse, DELAY].mean()), least_gain)


def _bend_change(old: Bend, new: Bend, magnitude: Real) -> float:
    before, after = (bend.phase(*magnitude.shape) for bend in (old, new))
    change = (0.0 if after is None else after) - (0.0 if before is None else before)
    return float(np.linalg.norm(change * magnitude) / max(float(np.linalg.norm(magnitude)), 1e-30))


def settle(frame: FirstFrame, model: Model, start: Start, reference: tuple[Complex, Real] | None = None) -> Settled:
    """Fit a first frame. `reference` holds maps and a magnitude image; without it the maps come from the frame.

    Maps made from ghosted data absorb part of the ghost, so they alternate with the fit until both stand still.
    """
    segments, bend, steps = frame.segments, STRAIGHT, 0
    if segments.reverse[0] or not segments.reverse.any():
        model = Model()
    elif (segments.share < 1).any():  # Sets that do not recur evenly fold as `Sense` assumes only in their sum.
        model = replace(model, terms=())
    if reference is None:
        errors = _start_without_maps(frame, start)
    else:
        maps = reference[0]
        errors, magnitude, steps = _start_with_maps(frame, start, *reference)
    levels = _FIRST_LEVELS if reference is None else ()
    lag_round = len(levels) + 1 if model.lag and is_ramp_sampled(frame.kspace.readout) else -1
    for number in range(_MAX_ROUNDS):
        if reference is None:
            coil_images = frame.coil_images(errors, bend)
            maps, magnitude = estimate_maps(coil_images), root_sum_of_squares(coil_images)
        level = levels[number] if number < len(levels) else SUPPORT_LEVEL
        sense = Sense(segments, maps, LEAST_PENALTY + support_penalty(magnitude, level), bend.phase(*magnitude.shape))
        projections = sense.project(frame.folded)
        evidence = sense.evidence(frame.folded, projections)
        fit = refine(evidence, errors)
        hurdle = _hurdle(evidence, fit.cost, model)
        before, old_bend, errors, steps = errors, bend, fit.errors, steps + fit.steps
        if reference is not None:
            loose = Sense(segments, maps, 10 * LEAST_PENALTY, bend.phase(*magnitude.shape))
            magnitude = np.abs(segments.scatter(loose.image(projections, corrections(errors, sense.width))))
        if number == lag_round and (lag := _find_lag(frame, sense, errors, hurdle.each)):
            frame = replace(frame, lag=lag)
            continue
        if model.terms:
            errors, bend = fit_bend(
                sense, projections, errors, bend, model.terms, hurdle=hurdle, own_maps=reference is None
            )
        change = mismatch(errors, before, magnitude) + _bend_change(old_bend, bend, magnitude)
        if number >= max(len(levels), lag_round) and change < _SETTLED:
            break
    return Settled(errors, bend, frame.lag, magnitude, steps)
