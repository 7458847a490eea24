"""The delay in time of a ramp-sampled readout, which on the ramps is no shift in k."""

from collections.abc import Callable

import numpy as np

_PROBES, _FAR_PROBES = (0.0, -0.8, 0.8), (-1.6, 1.6)
"""In steps. The cost has a valley about two steps wide."""
_TOLERANCE = 0.02
_MAX_STEPS = 4
_LONGEST = 5.0


def _vertex(costs: dict[float, float]) -> float:
    """Return the lowest place of the parabola through the three best trials, or the best one if it opens downward."""
    best = sorted(costs, key=costs.__getitem__)[:3]
    curve, slope, _ = np.polyfit(best, [costs[lag] for lag in best], 2)
    if curve <= 0:
        return best[0]
    reach = float(np.ptp(best))
    return float(np.clip(-slope / (2 * curve), max(best[0] - reach, -_LONGEST), min(best[0] + reach, _LONGEST)))


def best_lag(cost: Callable[[float], float], delay: float, least_gain: float) -> float:
    """Minimise `cost` over the lag, and return 0 unless that gains `least_gain`.

    A pure lag shows as a `delay` between the polarities of twice its size. Other causes of delay spoil that guess,
    so a coarse scan comes with it.
    """
    guess = float(np.clip(-delay / 2, -_LONGEST, _LONGEST))
    costs = {lag: cost(lag) for lag in _PROBES}
    curve, slope, _ = np.polyfit(_PROBES, list(costs.values()), 2)
    if curve > 0 and slope**2 / (4 * curve) < least_gain / 2 and curve > least_gain:
        return 0.0
    costs |= {lag: cost(lag) for lag in _FAR_PROBES}
    if min(abs(guess - tried) for tried in costs) > _TOLERANCE:
        costs[guess] = cost(guess)
    for _ in range(_MAX_STEPS):
        lag = _vertex(costs)
        if min(abs(lag - tried) for tried in costs) < _TOLERANCE:
            break
        costs[lag] = cost(lag)
    lag = min(costs, key=costs.__getitem__)
    return lag if costs[0.0] - costs[lag] >= least_gain else 0.0
