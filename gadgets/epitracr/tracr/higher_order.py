"""The slow terms: a phase of the reversed echoes that is curved along x or varies along y."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epitracr.coils.sensitivities import WINDOW, local_mean, node_grid
from epitracr.data.arrays import Complex, Real, positions
from epitracr.encoding.sense import Sense, apply, combine_sets
from epitracr.tracr.one_pass import corrections

POWERS = {"x2": (2, 0), "x3": (3, 0), "x4": (4, 0), "y": (0, 1), "xy": (1, 1), "y2": (0, 2), "x2y": (2, 1)}
"""Each term's powers of x and y. `y` is a shift in ky."""
ALONG_X = ("x2", "x3", "x4")

_LINEAR = ((0, 0), (1, 0))
_RIDGE = 1e-6
_ABSORBING_WINDOW = 0.8 * WINDOW
_ABSORBED_SHARE = 0.95
"""Less than all, so that a step falls short rather than overshoots."""


def _basis(names: tuple[str, ...], rows: int, width: int) -> Real:
    """Return [y, x, term], led by the constant and the linear term, each 1 at the edge of the FOV."""
    y, x = 2 * positions(rows)[:, None], 2 * positions(width)
    return np.stack([x**i * y**j for i, j in (*_LINEAR, *map(POWERS.__getitem__, names))], axis=-1).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Bend:
    """A polynomial phase. Its constant and linear part cancel what delay and phase can express of the others."""

    names: tuple[str, ...]
    weights: Real
    """[2 + term]"""

    def phase(self, rows: int, width: int) -> Real | None:
        """Return [y, x], or None if there is no term."""
        return _basis(self.names, rows, width) @ self.weights.astype(np.float32) if self.names else None


STRAIGHT = Bend((), np.zeros(2))


def _absorbed_by_maps(sense: Sense, image: Complex, changes: Complex, coupling: Complex, seen: Complex) -> Real:
    """Return the part of the Hessian that maps made from the same data would absorb.

    Where a ghost overlaps the object, a small change of the maps explains it. Without this
    correction a term would converge slowly, and a false one would sustain itself.
    """
    segments, maps = sense.segments, sense.maps[..., None, :]
    ghosts = coupling @ (changes[..., None] * maps).reshape(*image.shape, -1)
    across = ghosts.reshape(*changes.shape, -1) - seen[..., None] * maps
    across *= (image.conj() / np.sqrt(1 + sense.penalty))[..., None, None]
    nodes = node_grid(segments.rows, sense.width)
    power = local_mean(segments.scatter(image * image.conj()), nodes, _ABSORBING_WINDOW).real
    local = local_mean(segments.scatter(across), nodes, _ABSORBING_WINDOW)
    local /= np.sqrt(power + 1e-6 * power.max() + 1e-30)[..., None, None]
    columns = np.moveaxis(local, 2, 0).reshape(changes.shape[-1], -1)
    return np.asarray((columns.conj() @ columns.T).real * (image.size / power.size), np.float64)


def _linearise(sense: Sense, projections: Complex, errors: Real, basis: Real, own_maps: bool) -> tuple[Real, Real]:
    """Return H and g of the Gauss-Newton model `c H c - 2 g c` of the cost, the image eliminated."""
    reverse = sense.segments.reverse
    factors = corrections(errors, sense.width)
    image = sense.image(projections, factors)
    normal = sense.normal(reverse.astype(np.float32))
    residual = combine_sets(projections, factors * reverse) - apply(normal, image)
    changes = sense.segments.gather(basis) * (1j * image[..., None])
    seen = normal @ changes
    flat = (-1, basis.shape[-1])
    left = changes.reshape(flat).conj().T
    hessian = left @ seen.reshape(flat) - seen.reshape(flat).conj().T @ (sense.inverse @ seen).reshape(flat)
    curvature = hessian.real.astype(np.float64)
    if own_maps:
        coupling = sense.sets.coupling(reverse.astype(np.float32))
        curvature -= _ABSORBED_SHARE * _absorbed_by_maps(sense, image, changes, coupling, seen)
    return curvature, (left @ residual.ravel()).real.astype(np.float64)


class Hurdle(NamedTuple):
    """By how much the cost must fall for terms to be kept."""

    each: float
    along_y: float
    """For all terms that vary along y together. Faults of the maps can mimic those."""


def _choose(hessian: Real, gradient: Real, names: tuple[str, ...], hurdle: Hurdle) -> list[int]:
    """Take terms one by one for as long as the best of them clears the hurdle."""

    def gain(chosen: list[int]) -> float:
        return float(gradient[chosen] @ np.linalg.solve(hessian[np.ix_(chosen, chosen)], gradient[chosen]))

    def greedy(candidates: list[int]) -> tuple[float, list[int]]:
        chosen: list[int] = []
        reached = 0.0
        while len(chosen) < len(candidates):
            best, term = max((gain([*chosen, term]), term) for term in candidates if term not in chosen)
            if best - reached < hurdle.each:
                break
            chosen, reached = [*chosen, term], best
        return reached, sorted(chosen)

    along_x = greedy([term for term, name in enumerate(names) if name in ALONG_X])
    anywhere = greedy(list(range(len(names))))
    return anywhere[1] if anywhere[0] - along_x[0] >= hurdle.along_y else along_x[1]


def fit_bend(
    sense: Sense,
    projections: Complex,
    errors: Real,
    bend: Bend,
    names: tuple[str, ...],
    *,
    hurdle: Hurdle,
    own_maps: bool,
) -> tuple[Real, Bend]:
    """Take one Gauss-Newton step from `errors` and `bend`, which `sense` holds, and return the new ones.

    Of the terms `names`, those are kept that clear the `hurdle`. `own_maps` says that
    the maps were made from the same data.
    """
    basis = _basis(names, sense.segments.rows, sense.width)
    hessian, gradient = _linearise(sense, projections, errors, basis, own_maps)
    current = np.zeros(len(gradient))
    current[[2 + names.index(name) for name in bend.names]] = bend.weights[2:]
    gradient += hessian @ current
    hessian += np.eye(len(gradient)) * (_RIDGE * np.trace(hessian) + 1e-30)
    linear = np.linalg.solve(hessian[:2, :2], gradient[:2]) + bend.weights[:2]
    errors = errors + np.outer(sense.segments.reverse, linear * (1, -1 / np.pi))
    absorbed = np.linalg.solve(hessian[:2, :2], hessian[:2, 2:])
    hessian, gradient = hessian[2:, 2:] - hessian[2:, :2] @ absorbed, gradient[2:] - gradient[:2] @ absorbed
    chosen = _choose(hessian, gradient, names, hurdle)
    if not chosen:
        return errors, STRAIGHT
    weights = np.linalg.solve(hessian[np.ix_(chosen, chosen)], gradient[chosen])
    weights = np.concatenate([-absorbed[:, chosen] @ weights, weights])
    return errors, Bend(tuple(names[term] for term in chosen), weights)
