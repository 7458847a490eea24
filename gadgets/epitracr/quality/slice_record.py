"""What a report keeps of one slice: running sums for the images, and a few numbers for each frame."""

from array import array
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.data.result import Result, Separation
from epitracr.errors import InputError
from epitracr.formats.series.geometry import Plane
from epitracr.quality.ghost import MovingOutline, ghost_figures
from epitracr.quality.motion import MOST_DUMMIES, TISSUE, is_sound, magnitude_of
from epitracr.quality.stability import Squares, Trend, Weisskoff


@dataclass(frozen=True, eq=False)
class Pair:
    """Magnitude images [y, x] with and without the correction."""

    after: Real
    before: Real | None

    @classmethod
    def of(cls, result: Result) -> "Pair":
        before = None if result.uncorrected is None else magnitude_of(result.uncorrected)
        return cls(magnitude_of(result.image.pixels), before)


@dataclass(frozen=True, eq=False)
class Traces:
    """The figures of each frame of one slice, by rising repetition. Ghost figures are those of `GhostFigures`."""

    repetition: Real
    level: Real
    ghost: Real
    noise: Real
    ghost_before: Real
    delay: Real
    """[frame, set], as are the next three."""
    phase: Real
    delay_error: Real
    phase_error: Real
    field_hz: Real
    """[frame, shot]; NaN where it was not measured."""


class SliceRecord:
    """One slice of one echo. Every image is searched for ghosts; the time series is of those like the first."""

    def __init__(self, first: Result) -> None:
        pair = Pair.of(first)
        self.key, self.plane, self.sampling = first.key, Plane.of(first.image), first.sampling
        self.sound = is_sound(first)
        self.separation: Separation | None = first.separation
        self._outline = MovingOutline(pair.after)
        self.object = self._outline.first
        self.squares = Squares.inside(self.object)
        self.images = Trend(first.key.repetition, pair.after)
        self.worst, self.worst_key = pair, first.key
        self.worst_ghost = -np.inf
        self._square_means = Trend(first.key.repetition, self.squares.means(pair.after))
        self._before_sum = None if pair.before is None else pair.before.astype(np.float64)
        self._early = {first.key.repetition: pair}
        """The images that may turn out to be dummies."""
        self._widths = [len(first.estimates.delay)] * 4 + [first.sampling.shots]
        self._rows = array("f")
        self._measure(first, pair)

    def add(self, result: Result) -> None:
        key, pair = result.key, Pair.of(result)
        if pair.after.shape != self.object.shape:
            raise InputError(f"The image of {key} differs in size from those before it, so no report can follow it.")
        self._measure(result, pair)
        if key[1:] == self.key[1:] and result.sampling.blip == self.sampling.blip:
            self._count(key.repetition, pair, 1)
            if len(self._early) < MOST_DUMMIES:
                self._early[key.repetition] = pair

    def leave_out(self, dummies: list[int]) -> None:
        """Take these repetitions out of the time series, unless nothing else is in it."""
        for repetition in dummies:
            if repetition in self._early and self.images.count > 1:
                self._count(repetition, self._early.pop(repetition), -1)

    @property
    def mean(self) -> Pair:
        return Pair(self.images.mean, None if self._before_sum is None else self._before_sum / self.images.count)

    @property
    def tissue(self) -> Mask:
        """The object without its margin and cavities."""
        mean = self.images.mean
        return np.asarray(self.object & (mean > TISSUE * np.percentile(mean, 99)))

    @property
    def weisskoff(self) -> Weisskoff:
        return Weisskoff.of(self._square_means)

    @property
    def traces(self) -> Traces:
        rows = np.array(self._rows).reshape(-1, 5 + sum(self._widths))
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        return Traces(*rows[:, :5].T, *np.split(rows[:, 5:], np.cumsum(self._widths[:-1]), axis=1))

    def _count(self, repetition: int, pair: Pair, weight: int) -> None:
        self.images.add(repetition, pair.after, weight)
        self._square_means.add(repetition, self.squares.means(pair.after), weight)
        if self._before_sum is not None and pair.before is not None:
            self._before_sum += weight * pair.before

    def _measure(self, result: Result, pair: Pair) -> None:
        mask = self._outline.at(pair.after)
        after, found = ghost_figures(pair.after, mask), result.estimates
        before = np.nan if pair.before is None else ghost_figures(pair.before, mask).ghost
        self._rows.extend([result.key.repetition, after.level, after.ghost, after.noise, before])
        estimates = found.delay, found.phase, found.delay_error, found.phase_error, np.array(found.field_hz)
        for values, width in zip(estimates, self._widths, strict=True):
            self._rows.extend(np.append(values, [np.nan] * width)[:width].tolist())
        if after.ghost > self.worst_ghost:
            self.worst, self.worst_key, self.worst_ghost = pair, result.key, after.ghost
