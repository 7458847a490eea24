"""The fit of a group's first frame: errors, slow terms, outline and, without a reference, the maps, by turns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from epitracr.coils.sensitivities import OBJECT_LEVEL, WINDOW, estimate_maps, support_penalty
from epitracr.coils.unfolding import SENSE_PENALTY
from epitracr.data.arrays import Complex, Index, Real, positions, root_sum_of_squares
from epitracr.encoding.phase import DELAY, corrections, difference, mismatch
from epitracr.encoding.readout import is_ramp_sampled
from epitracr.encoding.sense import Projection, Sense
from epitracr.tracr import shot_phase
from epitracr.tracr.first_frame import FirstFrame, Phases, object_columns
from epitracr.tracr.gradient_delay import best_lag
from epitracr.tracr.one_pass import ReducedCost, polarity_groups, refine, search, shared_errors
from epitracr.tracr.placement import place
from epitracr.tracr.slow_terms import LeastGain, SlowTerms, fit_slow_terms
from epitracr.tracr.sparsity import roughness, sharpest, sparsest, spread

Support: TypeAlias = Literal["fit", "shared", "navigator", "edges", "neighbour", "none"]
"""What the data can carry: errors for each set, one delay and phase for all shots, or no fit at all.
`edges` are the errors that give the first frame the sparsest edges."""

LEAST_PENALTY = 1e-4
"""Within the object: enough for single precision, and too little to bias a fit."""
FIT_COLUMNS = 24
"""A smooth phase that is fitted on so many columns adds under 1% to the image's noise."""

_CALIBRATION_COILS = 6
"""Self-calibration iterates on the strongest virtual coils, which hold nearly all that tells a ghost."""
_FIRST_LEVELS = (0.25, 0.14)
"""A ghost that is left would count as object, so the outline starts high and comes down."""
_FEW_COILS = 2
"""With so few the fit rests on the outline, and fails where the object fills the FOV."""
_MAX_ROUNDS = 14
_CONVERGED = 0.003
"""Radians: the RMS change of the correction over the object at which the rounds end. It is a ghost of 0.15%."""
_PARALLEL, _SLOWEST = 0.98, 0.9
"""The cosine from which two steps have one direction, and the largest ratio of their sizes. 0.86 was seen."""
_LEAST_GAIN = 0.05
"""A term must remove this share of the noise energy in the image to be kept."""
_MAP_FAULTS = (0.025, 1e-4)
"""The shares of the cost and of the signal that a false term along y was seen to explain."""
_GROUP_PENALTY = (2e-5, 0.2)
"""For a multiband group, within its outline and far outside, where signal is dimmed but not masked. Within, 5e-4
drew the phases of a real phantom's slices up to 0.17 rad off."""
_SMOOTHER = 0.99
"""A simpler correction wins if its picture has under this share of the roughness. On the real scans, the ratio is
never below 0.997."""
_LOST_SIGNAL = 0.05
"""The share of the energy that it may leave beyond the fit, where maps are given. They drop a ghost instead of
showing it, so a picture that has lost half of the signal can still be the smoother one."""


@dataclass(frozen=True)
class Model:
    """Which terms beyond the paper's are tried, and whether slow ones are kept even without support in the data."""

    terms: tuple[str, ...] = ()
    lag: bool = False
    keep_all: bool = False
    shot_phase: bool = False
    own_errors: bool = False
    """Whether each slice of a group has its own delay and phase."""


@dataclass(frozen=True, eq=False)
class Start:
    """What is known about the errors [set, 2] before the fit."""

    navigators: Real | None = None
    neighbour: Callable[[], Real | None] = lambda: None
    """Those of a nearby slice. It may wait for that slice, so it is asked only in doubt."""
    search: bool = True


@dataclass(frozen=True, eq=False)
class FirstFit:
    """The outcome."""

    phases: Phases
    magnitude: Real
    """[band, y, x]: the corrected image, which outlines the object."""
    steps: int = 0
    support: Support = "fit"
    placed: bool = True
    """False if the image may lie a fraction of the FOV from its true place."""


def outline_penalty(magnitude: Real, reach: float = WINDOW) -> Real:
    """Return the penalty of the fit for images [band, y, x]. A group's also makes its images, and so is soft."""
    if len(magnitude) == 1:
        return LEAST_PENALTY + support_penalty(magnitude, reach=reach)
    inside, outside = _GROUP_PENALTY
    return np.asarray(inside + outside * np.minimum(support_penalty(magnitude, reach=max(reach, 1.5 * WINDOW)), 1))


def _least_gain(cost: ReducedCost, left: float, model: Model, bands: int) -> LeastGain:
    if model.keep_all:
        return LeastGain(-np.inf, -np.inf)
    each = cost.variance(left) * max(20.0, _LEAST_GAIN * cost.pixels / bands)
    return LeastGain(each, min(_MAP_FAULTS[0] * left, _MAP_FAULTS[1] * cost.energy))


def _change(old: Phases, new: Phases, magnitude: Real) -> float:
    """Return the RMS angle over the object by which two corrections differ."""
    rows, x = magnitude.shape[1], positions(magnitude.shape[2])
    total = mismatch(old.errors, new.errors, magnitude)
    for pair in (
        [one.terms.phase(rows, x) for one in (old, new)],
        [one.shots.on(rows, x) if one.shots else None for one in (old, new)],
    ):
        before, after = (0.0 if phase is None else phase for phase in pair)
        total += float(np.linalg.norm((after - before) * magnitude) / max(float(np.linalg.norm(magnitude)), 1e-30))
    return total


class _Creep:
    """Maps that are made from the frame absorb most of a shot's phase, so each round finds only a share of the rest.

    While the steps keep their direction and shrink evenly, this takes their whole series at once (Aitken).
    """

    def __init__(self) -> None:
        self._last: Real | None = None

    def ahead(self, before: Phases, after: Phases) -> Phases:
        last, self._last = self._last, None
        if before.shots is None or after.shots is None or before.shots.basis != after.shots.basis:
            return after
        step = after.shots.weights - before.shots.weights
        if last is not None and np.vdot(step, last) > _PARALLEL * np.linalg.norm(step) * np.linalg.norm(last):
            ratio = min(float(np.linalg.norm(step) / np.linalg.norm(last)), _SLOWEST)
            rest = ratio / (1 - ratio)
            shots = replace(after.shots, weights=after.shots.weights + rest * step)
            return replace(after, errors=after.errors + rest * difference(after.errors, before.errors), shots=shots)
        self._last = step
        return after


_Operator: TypeAlias = Callable[[Phases, int], tuple[Sense, Real]]
"""Gives a round's operator, with the slow terms, and the image [band, y, x] that outlines it."""


def _rounds(
    frame: FirstFrame, model: Model, phases: Phases, operator: _Operator, first: int, columns: Index | slice
) -> tuple[FirstFit, ReducedCost]:
    """Fit by turns until all stands still, but for at least `first` rounds. The operator is that of `columns`."""
    segments, shifts, steps = frame.segments, phases.terms.shifts, 0
    lag_round = first + 1 if model.lag and segments.reverse.any() and is_ramp_sampled(frame.kspace.readout) else -1
    # Sets that do not recur evenly fold as `Sense` assumes only in their sum.
    slow = (model.terms or (model.own_errors and len(shifts) > 1)) and segments.share.min() == 1
    slow = slow and segments.reverse.any() and not segments.reverse[0]
    shots = model.shot_phase and shot_phase.can_fit(segments, len(shifts), frame.mixed.shape[2])
    creep = _Creep()
    for number in range(_MAX_ROUNDS):
        before, (sense, magnitude) = phases, operator(phases, number)
        data = Projection(sense, frame.folded(phases.lag)[:, columns])
        if shots:
            few = data.columns(object_columns(magnitude[..., columns], FIT_COLUMNS))
            found = shot_phase.fit_shot_phase(
                few, phases.errors, phases.shots, shifts, rough=shot_phase.is_rough(phases.shots)
            )
            phases = replace(phases, errors=found.errors, shots=found.phase)
            data = shot_phase.with_shot_phase(data, found.phase)
        fit = refine(cost := ReducedCost.of(data), phases.errors)
        least = _least_gain(cost, fit.cost, model, len(shifts))
        phases, steps = replace(phases, errors=fit.errors), steps + fit.steps
        if number == lag_round and (lag := _find_lag(frame, data.sense, columns, fit.errors, least.each)):
            phases = replace(phases, lag=lag)
            continue
        if slow:
            errors, terms = fit_slow_terms(data, phases.errors, phases.terms, model.terms, least)
            phases = replace(phases, errors=errors, terms=terms)
        enough = _CONVERGED if phases.shots is None else _CONVERGED / 3  # See `_Creep`.
        if number >= max(first, lag_round) and _change(before, phases, magnitude) < enough:
            break
        phases = creep.ahead(before, phases)
    return FirstFit(phases, magnitude, steps), cost


def _find_lag(frame: FirstFrame, sense: Sense, columns: Index | slice, errors: Real, least_gain: float) -> float:
    def cost(lag: float) -> float:
        return refine(ReducedCost.of(Projection(sense, frame.folded(lag)[:, columns])), errors).cost

    return best_lag(cost, float(errors[sense.segments.reverse, DELAY].mean()), least_gain)


def _step_down(
    frame: FirstFrame,
    fit: FirstFit,
    cost: ReducedCost,
    start: Start,
    picture: Callable[[Phases], Complex],
    most: float = np.inf,
) -> FirstFit:
    """Return the fit, or a simpler correction whose picture is clearly better and whose cost is at `most` that."""
    reverse, plain = frame.segments.reverse, SlowTerms.none(fit.phases.terms.shifts)
    images = picture(fit.phases)
    best, limit = replace(fit, magnitude=root_sum_of_squares(images)), _SMOOTHER * roughness(images)

    def consider(support: Support, errors: Real | None, *, placed: bool = True) -> None:
        nonlocal best, limit
        if errors is None or cost.at(errors) > most:
            return
        if (rough := roughness(image := picture(Phases(errors, plain)))) < limit:
            best = FirstFit(Phases(errors, plain), root_sum_of_squares(image), fit.steps, support, placed)
            limit = _SMOOTHER * rough

    if len(reverse) > 2:
        groups = polarity_groups(reverse)
        consider(
            "shared",
            refine(cost.shared(groups), shared_errors(fit.phases.errors, reverse)).errors[groups],
            placed=fit.placed,
        )
    consider("navigator", start.navigators)
    if frame.mixed.shape[2] <= _FEW_COILS and len(images) == frame.segments.acceleration == 1:
        errors = sharpest(frame.segments, frame.hybrid(0.0))
        errors, sure = place(
            frame.segments, errors, frame.coil_images(Phases(errors)), start.navigators, start.neighbour
        )
        consider("edges", errors, placed=sure)
    consider("none", np.zeros_like(fit.phases.errors))
    if best.support == "none":
        limit /= _SMOOTHER
        consider("neighbour", start.neighbour())
    return best


def without_fit(frame: FirstFrame, start: Start, shifts: tuple[float, ...]) -> Phases:
    """Return the best guess for a frame that holds only noise."""
    errors = start.neighbour()
    return Phases(np.zeros((len(frame.segments.sets), 2)) if errors is None else errors, SlowTerms.none(shifts))


def fit_without_maps(frame: FirstFrame, model: Model, start: Start) -> FirstFit:
    """Fit an unaccelerated slice. Maps from ghosted data absorb part of the ghost, so they are made anew each round."""
    frame = replace(frame, mixed=np.ascontiguousarray(frame.mixed[..., :_CALIBRATION_COILS]))
    segments, errors, placed = frame.segments, start.navigators, True
    if errors is None or start.search:
        candidates = sparsest(segments, frame.folded(0.0), errors) + ([] if errors is None else [errors])
        images = [frame.coil_images(Phases(one)) for one in candidates]
        best = int(np.argmin([spread(root_sum_of_squares(image)) for image in images]))
        errors, placed = place(segments, candidates[best], images[best], start.navigators, start.neighbour)

    def operator(phases: Phases, number: int) -> tuple[Sense, Real]:
        coil_images = frame.coil_images(phases)
        magnitude = root_sum_of_squares(coil_images)[None]
        penalty = LEAST_PENALTY + support_penalty(magnitude, (*_FIRST_LEVELS, OBJECT_LEVEL)[min(number, 2)])
        return Sense(phases.echo_sets(segments, frame.width), estimate_maps(coil_images)[None], penalty), magnitude

    fit, cost = _rounds(frame, model, Phases(errors), operator, len(_FIRST_LEVELS), slice(None))
    fit = replace(fit, placed=placed)
    return _step_down(frame, fit, cost, start, lambda phases: frame.coil_images(phases)[None])


def least_squares(frame: FirstFrame, sense: Sense, phases: Phases) -> tuple[Sense, Complex]:
    """Return the operator of the same maps with `phases`, and its image [cell, x, pixel]."""
    data = Projection(sense.with_sets(phases.echo_sets(frame.segments, frame.width)), frame.folded(phases.lag))
    data = shot_phase.with_shot_phase(data, phases.shots)
    return data.sense, data.image(corrections(phases.errors, sense.x))


def _start_with_maps(
    frame: FirstFrame, model: Model, start: Start, sense: Sense, known: Phases, columns: Index
) -> tuple[Phases, int]:
    """Return the best of the starts, and the steps taken."""
    segments, shifts = frame.segments, known.terms.shifts
    data = Projection(sense, frame.folded(known.lag))
    cost = ReducedCost.of(data)
    fits = [] if start.navigators is None else [refine(cost, start.navigators)]
    if start.search or not fits:
        fits.append(search(cost, segments.reverse, [known.errors]))
    # The lowest cost may owe more to the maps' faults than to the data. The sparser image is the better witness.
    fit = min(fits, key=lambda fit: spread(np.abs(data.image(corrections(fit.errors, sense.x)))))
    phases = replace(known, errors=fit.errors)
    if model.shot_phase and shot_phase.can_fit(segments, len(shifts), frame.mixed.shape[2]):
        smooth = shot_phase.fit_shot_phase(data.columns(columns), fit.errors, None, shifts)
        found = shot_phase.or_rough(data, columns, smooth, start.navigators, shifts)
        phases = replace(known, errors=found.errors, shots=found.phase)
    return phases, sum(fit.steps for fit in fits)


def fit_with_maps(
    frame: FirstFrame, model: Model, start: Start, maps: Complex, outline: Real, known: Phases
) -> FirstFit:
    """Fit a group with `maps` [band, y, x, coil], from the `known` phases and the reference's image `outline`."""
    segments, single = frame.segments, len(maps) == 1
    # A reference never quite matches, so a single slice is soon outlined by its own image.
    loose = np.minimum(outline_penalty(outline, 2 * WINDOW), 1 / segments.acceleration**4)
    sense = Sense(known.echo_sets(segments, frame.width), maps, loose if single else outline_penalty(outline))
    unbiased = sense.with_penalty(SENSE_PENALTY) if single else sense
    columns = object_columns(outline, FIT_COLUMNS)
    phases, steps = _start_with_maps(frame, model, start, sense, known, columns)
    few = sense if single else sense.columns(columns)

    def picture(phases: Phases) -> Complex:
        return segments.unstack(least_squares(frame, unbiased, phases)[1])[..., None]

    def operator(phases: Phases, number: int) -> tuple[Sense, Real]:
        sets = phases.echo_sets(segments, frame.width)
        if not single:
            return few.with_sets(sets.columns(columns)), outline
        magnitude = np.abs(segments.unstack(least_squares(frame, unbiased if number else sense, phases)[1]))
        return sense.with_sets(sets).with_penalty(outline_penalty(magnitude)), magnitude

    fit, cost = _rounds(frame, model, phases, operator, 0, slice(None) if single else columns)
    most = cost.at(fit.phases.errors) + _LOST_SIGNAL * cost.energy
    return _step_down(frame, replace(fit, steps=fit.steps + steps), cost, start, picture, most)
