"""Following the errors from frame to frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.encoding.phase import Polynomial
from epitracr.tracr.one_pass import Fit, ReducedCost, polarity_groups, refine, search, shared_errors

SPREAD = 0.05
"""How far the errors are expected to move between frames, in radians or steps. Only weak frames feel it."""

_WORSE = 1.3
"""Noise moves the cost by a few percent. A rise by this factor means that the fit may be in the wrong valley."""
_LARGEST_DEVIATION = (0.25, 0.5)
"""Of a phase and a delay. Beyond it a fit would add a ghost of 12% by chance."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors to correct a frame with. The latest sound one is all that a series keeps of its fits."""

    errors: Real
    source: str
    deviation: Real | None = None
    steps: int = 0
    unexplained: float = float("nan")
    """The cost over the energy."""
    warnings: tuple[str, ...] = ()
    shots: Polynomial | None = None
    usual: tuple[float, float] | None = None
    """Cost and energy of the latest frame that was searched."""


def is_worse(cost: float, energy: float, usual: tuple[float, float]) -> bool:
    """Tell whether a cost is far above an earlier one. Noise stays as the signal fades, and misfit grows with it."""
    return cost > _WORSE * max(usual[0], 1e-6 * usual[1]) * max(1.0, energy / usual[1])


def searched(cost: ReducedCost, reverse: Mask, near: Fit, navigators: Real | None) -> Fit:
    """Return the global optimum if it is clearly better than `near`, and else that."""
    far = search(cost, reverse, [near.errors, navigators])
    better = near.cost - far.cost > 20 * cost.variance(far.cost) + 0.01 * far.cost
    return replace(far if better else near, steps=near.steps + far.steps)


def follow(
    cost: ReducedCost,
    reverse: Mask,
    start: Real,
    usual: tuple[float, float] | None,
    navigators: Callable[[], Real | None],
    *,
    cold: bool,
) -> Estimate:
    """Fit a frame from `start`, or by a search if it is `cold` or fits far worse than `usual`."""
    if cold:
        fit = search(cost, reverse, [None if usual else start, navigators()])
    else:
        fit = refine(cost, start, spread=SPREAD if usual else None)
        if usual is not None and not is_worse(fit.cost, cost.energy, usual):
            return estimate_of(fit, cost, usual)
        fit = searched(cost, reverse, fit, navigators()) if usual else fit
    return estimate_of(fit, cost, (fit.cost, cost.energy))


def follow_shared(
    cost: ReducedCost,
    reverse: Mask,
    start: Real,
    usual: tuple[float, float] | None,
    navigators: Callable[[], Real | None],
    *,
    cold: bool,
) -> Estimate:
    """As `follow`, with one delay and phase for all shots."""

    def shared_navigators() -> Real | None:
        return None if (errors := navigators()) is None else shared_errors(errors, reverse)

    groups, first = polarity_groups(reverse), shared_errors(start, reverse)
    found = follow(cost.shared(groups), np.arange(len(first)) > 0, first, usual, shared_navigators, cold=cold)
    deviation = None if found.deviation is None else found.deviation[groups]
    return replace(found, errors=found.errors[groups], deviation=deviation, source="shared")


def estimate_of(fit: Fit, cost: ReducedCost, usual: tuple[float, float] | None) -> Estimate:
    return Estimate(fit.errors, "fit", fit.deviation, fit.steps, fit.cost / cost.energy, usual=usual)


def is_certain(estimate: Estimate) -> bool:
    return estimate.deviation is not None and bool((estimate.deviation <= _LARGEST_DEVIATION).all())
