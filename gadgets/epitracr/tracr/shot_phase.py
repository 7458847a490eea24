"""A smooth phase for each shot against the first: the field of breathing at the echo time, or diffusion's phase."""

from dataclasses import dataclass

import numpy as np

from epitracr.coils.sensitivities import WINDOW, local_mean, node_grid
from epitracr.data.arrays import Complex, Index, Real, phasor, positions
from epitracr.encoding.blocks import apply, invert, with_diagonal
from epitracr.encoding.phase import SLOPE_TO_ERRORS, Basis, Polynomial, corrections
from epitracr.encoding.segmented import Segments
from epitracr.encoding.sense import Projection, combine_sets
from epitracr.tracr.gauss_newton import Quadratic, linearise
from epitracr.tracr.one_pass import ReducedCost, polarity_groups, q_matrix, refine, search, shared_errors

FIELD_ORDER = 2
"""The chest is far from the head, so its field is close to a polynomial of this order there."""

_DIFFUSION_ORDERS = (4, 6, 8)
_START_ORDER = 4
"""One shot alone is too noisy for more."""
_MOST_UNKNOWNS = 400
_LARGEST_SYSTEM = 256
"""Pixels of a block times the shots. The work grows with the square of these two sizes."""
_MAX_STEPS = 12
_CONVERGED = 0.1
"""A step that gains less than this share of the residual leaves a next one that gains about its square."""
_GAIN_PER_TERM, _LEAST_GAIN = 1.5, 10.0
"""In noise variances. Noise alone gains 0.5 for each term."""
_MAP_FAULTS = (0.05, 1e-4)
"""The shares of the cost and of the signal that faults of the maps can pass for a shot's phase."""
_FAR_BETTER = 0.8
"""The share of the cost that diffusion's orders may leave. They take less than the rest from a scan that is still."""
_ALONE_PENALTY = 3e-3
"""For a shot that is unfolded alone: it trades some aliasing, which smoothing removes, for much noise."""


@dataclass(frozen=True, eq=False)
class ShotFit:
    """Errors, and what varies beyond them."""

    errors: Real
    phase: Polynomial | None
    """Weights [shot - 1, band, term]"""
    cost: float


def is_rough(phase: Polynomial | None) -> bool:
    """Tell whether a phase has more detail than a field has."""
    return phase is not None and sum(phase.basis.powers[-1]) > FIELD_ORDER


def can_fit(segments: Segments, bands: int, coils: int) -> bool:
    """Tell whether the shots' phases can be fitted. One coil has only the outline to go by, which motion defeats."""
    others = int(segments.shot[-1])
    return bool(coils > 1 and 0 < others * bands * segments.period <= _LARGEST_SYSTEM and segments.share.min() == 1)


def with_shot_phase(data: Projection, phase: Polynomial | None) -> Projection:
    """Return the data under an operator that holds the shots' phases too."""
    sense = data.sense
    if phase is None:
        return data
    return data.under(sense.with_sets(sense.sets.with_shot_phase(phase.on(sense.segments.rows, sense.x))))


def _sets_of_shots(segments: Segments) -> list[Index]:
    return [np.flatnonzero(segments.shot == shot) for shot in range(segments.shot[-1] + 1)]


def _terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _supported(model: Quadratic, shape: tuple[int, ...], orders: list[int], cost: ReducedCost, left: float) -> Real:
    """Return the weights of the order that gains most beyond what noise and the maps' faults would."""
    term = np.broadcast_to(np.arange(shape[-1]), shape).ravel()
    best, highest = model.best(np.flatnonzero(term < 2)), 0.0
    base, variance = best @ model.gradient, cost.variance(left)
    floor = min(_MAP_FAULTS[0] * left, _MAP_FAULTS[1] * cost.energy)
    for number, order in enumerate(orders, 1):
        chosen = np.flatnonzero(term < _terms(order))
        weights = model.best(chosen)
        needed = max(variance * (_LEAST_GAIN + _GAIN_PER_TERM * len(chosen)), number * floor)
        if (gain := float(weights @ model.gradient - base - needed)) > highest:
            best, highest = weights, gain
    return best.reshape(shape)


def _split(errors: Real, weights: Real, shifts: tuple[float, ...], shot: Index) -> tuple[Real, Polynomial | None]:
    """Move the constant and linear weights that the bands share into the errors, and drop unused orders."""
    mean = weights[..., :2].mean(axis=1)
    weights = weights.copy()
    weights[..., :2] -= mean[:, None]
    errors = errors + np.vstack([(0, 0), mean * SLOPE_TO_ERRORS])[shot]
    if not weights[..., 2:].any():
        return errors, None
    order = next(order for order in (FIELD_ORDER, *_DIFFUSION_ORDERS) if not weights[..., _terms(order) :].any())
    return errors, Polynomial(Basis.up_to(order, shifts), weights[..., : _terms(order)])


def fit_shot_phase(
    data: Projection, errors: Real, start: Polynomial | None, shifts: tuple[float, ...], *, rough: bool = False
) -> ShotFit:
    """Fit the errors and the shots' phases by turns, from `start` or from none, whichever fits better.

    The data's operator must hold no such phase yet. `rough` allows the orders that diffusion needs.
    """
    segments, groups = data.sense.segments, _sets_of_shots(data.sense.segments)[1:]
    allowed = [order for order in _DIFFUSION_ORDERS if len(groups) * len(shifts) * _terms(order) <= _MOST_UNKNOWNS]
    orders = [FIELD_ORDER, *allowed * rough]
    basis, shape = Basis.up_to(orders[-1], shifts), (len(groups), len(shifts), _terms(orders[-1]))

    def evaluate(errors: Real, phase: Polynomial | None) -> tuple[ShotFit, Projection, ReducedCost]:
        cost = ReducedCost.of(phased := with_shot_phase(data, phase))
        fit = refine(cost, errors)
        return ShotFit(fit.errors, phase, fit.cost), phased, cost

    starts = [None] if start is None else [start] if rough else [None, start]
    fit, phased, cost = min((evaluate(errors, phase) for phase in starts), key=lambda trial: trial[0].cost)
    for _ in range(_MAX_STEPS):
        current = np.zeros(shape)
        if fit.phase is not None:
            current[..., : fit.phase.weights.shape[-1]] = fit.phase.weights[..., : shape[-1]]
        model = linearise(phased, corrections(fit.errors, data.sense.x), groups, basis).about(current.ravel())
        weights = _supported(model, shape, orders, cost, fit.cost)
        stepped = _split(fit.errors, weights, shifts, segments.shot)
        if stepped[1] is None and fit.phase is None:
            break
        step = (weights - current).ravel()
        if (gain := float(step @ model.hessian @ step)) < _CONVERGED * fit.cost and not rough:
            return ShotFit(*stepped, fit.cost - gain)
        before, (fit, phased, cost) = fit, evaluate(*stepped)
        if fit.cost > (1 - _CONVERGED**2) * before.cost:
            return min(before, fit, key=lambda one: one.cost)
    return fit


def _polynomial_of(products: Complex, basis: Basis) -> Real:
    """Return the weights [band, term] of the phase of `products` [band, y, x]. Its slopes need no unwrapping."""
    nodes = node_grid(*products.shape[1:])
    weights = []
    for values, one in zip(basis.values(nodes[0], positions(nodes[1])), products, strict=True):
        smooth = local_mean(one, nodes, WINDOW)
        smooth /= np.abs(smooth).max() + 1e-30
        steps = np.concatenate(
            [(smooth[1:] * smooth[:-1].conj()).ravel(), (smooth[:, 1:] * smooth[:, :-1].conj()).ravel()]
        )
        slopes = np.concatenate([np.diff(values, axis=axis).reshape(-1, values.shape[-1]) for axis in (0, 1)])
        size = np.abs(steps) ** 0.5
        found = np.linalg.lstsq(slopes * size[:, None], np.angle(steps) * size, rcond=1e-3)[0]
        found[0] = np.angle((smooth * phasor(-values @ found)).sum())
        weights.append(found)
    return np.array(weights, np.float64)


def _unfold_shots_alone(
    data: Projection, errors: Real | None, shifts: tuple[float, ...]
) -> tuple[Real, Polynomial | None]:
    """Return a start for any phases, as MUSE finds it (Chen and others, NeuroImage 72:41).

    The shots' odd/even errors are fitted on each shot alone too, from `errors` or by a search.
    """
    sense, segments = data.sense, data.sense.segments
    groups, polarity = _sets_of_shots(segments), polarity_groups(segments.reverse)
    penalty = np.minimum(sense.penalty, 1 / segments.period) + _ALONE_PENALTY / len(groups)
    solved, q = np.empty_like(data.parts), np.zeros((len(sense.x), len(polarity), len(polarity)), np.complex128)
    for sets in groups:
        inverse = invert(with_diagonal(sense.normal(sets), penalty))
        solved[:, :, sets] = data.parts[:, :, sets] @ inverse.swapaxes(2, 3)
        q[:, sets[:, None], sets] = q_matrix(data.parts[:, :, sets], solved[:, :, sets])
    whole = ReducedCost.of(data)
    cost = ReducedCost(q, sense.x, whole.energy, whole.freedom, whole.pixels).shared(polarity)
    if errors is None:
        errors = search(cost, np.arange(polarity.max() + 1) > 0).errors[polarity]
    else:
        errors = shared_errors(errors, segments.reverse)[polarity]
    factors = corrections(errors, sense.x)
    first, *others = (segments.unstack(combine_sets(solved[:, :, sets], factors[:, sets])) for sets in groups)
    basis = Basis.up_to(_START_ORDER, shifts)
    weights = np.array([_polynomial_of(image * first.conj(), basis) for image in others])
    return _split(errors, weights, shifts, segments.shot)


def or_rough(
    data: Projection, columns: Index, smooth: ShotFit, errors: Real | None, shifts: tuple[float, ...]
) -> ShotFit:
    """Return a fit with diffusion's orders if it is far better on `columns` than the `smooth` one, and else that."""
    if data.folded.shape[3] < data.sense.aliases * (data.sense.segments.shot[-1] + 1):
        return smooth
    rough = fit_shot_phase(data.columns(columns), *_unfold_shots_alone(data, errors, shifts), shifts, rough=True)
    return rough if rough.cost < _FAR_BETTER * smooth.cost else smooth


def displacement_error(data: Projection, factors: Complex, image: Complex, changes: Complex) -> Complex | None:
    """Return what it does to `image` [cell, x, pixel] that each shot sees it changed by `changes` [shot, band, y, x].

    Return None if the data are explained better without the changes.
    """
    sense = data.sense
    seen, gain = np.zeros_like(image), 0.0
    for sets, change in zip(_sets_of_shots(sense.segments), map(sense.segments.stack, changes), strict=True):
        through = apply(sense.normal(sets), change)
        measured = combine_sets(data.parts[:, :, sets], factors[:, sets])
        gain += 2 * (np.vdot(change, measured) - np.vdot(through, image)).real - np.vdot(change, through).real
        seen += through
    error = sense.solve(seen[:, :, None])[:, :, 0]
    return error if gain + np.vdot(seen, error).real > 0 else None
