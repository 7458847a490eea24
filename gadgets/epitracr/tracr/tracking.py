"""Following the errors from frame to frame."""

from collections.abc import Callable
from dataclasses import dataclass

from epitracr.data.arrays import Mask, Real
from epitracr.tracr.one_pass import Evidence, Fit, refine, search

_SPREAD = 0.05
"""How far the errors are expected to move between frames, in radians or steps. Only weak frames feel it."""
_WORSE = 1.3
_MUCH_WORSE = 0.15
"""The further share of the signal that a frame may leave unexplained without a warning."""
_LARGEST_DEVIATION = (0.25, 0.5)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The errors to correct a frame with."""

    errors: Real
    source: str
    deviation: Real | None = None
    steps: int = 0
    unexplained: float = float("nan")
    warnings: tuple[str, ...] = ()


class Tracker:
    """Fits the frames of one slice, or of one stack, each from the one before.

    `start` is the calibration's result. `searched` says that no global search is needed for the
    first frame, since the calibration has made one on the same data.
    """

    def __init__(self, reverse: Mask, start: Real, *, searched: bool, warm: bool) -> None:
        self._reverse, self._warm = reverse, warm
        self._errors = start
        self._search = not searched
        self._first: tuple[float, float] | None = None
        self._usual: tuple[float, float] | None = None
        """Cost and energy, of the first trusted frame and of the latest one that was searched."""

    def _fit(self, evidence: Evidence, navigators: Callable[[], Real | None]) -> tuple[Fit, bool]:
        def searched(*starts: Real | None) -> Fit:
            return search(evidence, self._reverse, [start for start in (*starts, navigators()) if start is not None])

        if self._usual is None:
            return (searched(self._errors) if self._search else refine(evidence, self._errors)), True
        if not self._warm:
            return searched(), True
        near = refine(evidence, self._errors, spread=_SPREAD)
        if near.cost <= _WORSE * _expected(self._usual, evidence):
            return near, False
        far = searched(near.errors)
        better = near.cost - far.cost > 20 * evidence.variance(far.cost) + 0.01 * far.cost
        best = far if better else near
        return Fit(best.errors, best.deviation, best.cost, near.steps + far.steps), True

    def update(self, evidence: Evidence, navigators: Callable[[], Real | None]) -> Verdict:
        """Fit a frame. `navigators` is called only if their estimate is needed."""
        fit, searched = self._fit(evidence, navigators)
        if not (fit.deviation <= _LARGEST_DEVIATION).all():
            return self._fall_back(fit, navigators)
        self._errors = fit.errors
        if searched:
            self._usual = fit.cost, evidence.energy
        self._first = self._first or self._usual
        warnings: tuple[str, ...] = ()
        if self._first and fit.cost - _expected(self._first, evidence) > _MUCH_WORSE * evidence.energy:
            warnings = ("The frame no longer fits the slice's coil maps. Check it for motion or spikes.",)
        return Verdict(fit.errors, "fit", fit.deviation, fit.steps, fit.cost / evidence.energy, warnings)

    def _fall_back(self, fit: Fit, navigators: Callable[[], Real | None]) -> Verdict:
        cause = "The frame holds too little signal for a trustworthy fit"
        if self._usual is not None:
            return Verdict(self._errors, "previous", warnings=(f"{cause}, so the previous estimate is used.",))
        if (measured := navigators()) is not None:
            return Verdict(measured, "navigator", warnings=(f"{cause}, so the navigators are used.",))
        warning = f"{cause}, and there are no navigators. It may show a ghost."
        return Verdict(fit.errors, "fit", fit.deviation, fit.steps, warnings=(warning,))


def _expected(earlier: tuple[float, float], evidence: Evidence) -> float:
    """Return the cost that an earlier frame suggests: noise stays as the signal fades, and misfit grows with it."""
    cost, energy = earlier
    return max(cost, 1e-6 * energy) * max(1.0, evidence.energy / energy)
