"""What a report keeps of a run: running sums for the images, and a few numbers for each frame."""

import math
from array import array
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.nifti.geometry import Plane, by_position
from epitracr.quality.ghost import MovingOutline, ghost_figures
from epitracr.quality.stability import Squares, Trend, Weisskoff

_LEAST_SIGNAL = 0.25
"""Against the brightest. Slices and pixels with less hold too little of the object to be judged."""
_MOST_MESSAGES = 20


@dataclass(frozen=True, eq=False)
class Pair:
    """Magnitude images [y, x] with and without the correction."""

    after: Real
    before: Real | None


@dataclass(frozen=True, eq=False)
class Traces:
    """The figures of each frame of one slice, by rising repetition. Ghost figures are those of `GhostFigures`."""

    repetition: Real
    level: Real
    ghost: Real
    noise: Real
    ghost_before: Real
    delay: Real
    """[frame, set], as are the rest."""
    phase: Real
    delay_error: Real
    phase_error: Real


class SliceRecord:
    """One slice of one echo. Every image is searched for ghosts; the time series is that of the first image's set."""

    def __init__(self, first: Result) -> None:
        pair = _magnitudes(first)
        self.key, self.plane = first.key, Plane.of(first.image)
        self._outline = MovingOutline(pair.after)
        self.object = self._outline.first
        self.squares = Squares.inside(self.object)
        self.images = Trend(first.key.repetition, pair.after)
        self.worst, self.worst_key = pair, first.key
        self.worst_ghost = -np.inf
        self._square_means = Trend(first.key.repetition, self.squares.means(pair.after))
        self._before_sum = None if pair.before is None else pair.before.astype(np.float64)
        self._sets = len(first.estimates.delay)
        self._rows = array("f")
        self._measure(first, pair)

    def add(self, result: Result) -> None:
        key, pair = result.key, _magnitudes(result)
        if pair.after.shape != self.object.shape:
            raise InputError(f"The image of {key} differs in size from those before it, so no report can follow it.")
        self._measure(result, pair)
        if key._replace(repetition=self.key.repetition) == self.key:
            self.images.add(key.repetition, pair.after)
            self._square_means.add(key.repetition, self.squares.means(pair.after))
            if self._before_sum is not None and pair.before is not None:
                self._before_sum += pair.before

    @property
    def mean(self) -> Pair:
        return Pair(self.images.mean, None if self._before_sum is None else self._before_sum / self.images.count)

    @property
    def tissue(self) -> Mask:
        """The object without its margin and cavities."""
        mean = self.images.mean
        return np.asarray(self.object & (mean > _LEAST_SIGNAL * np.percentile(mean, 99)))

    @property
    def weisskoff(self) -> Weisskoff:
        return Weisskoff.of(self._square_means)

    @property
    def traces(self) -> Traces:
        rows = np.array(self._rows).reshape(-1, 5 + 4 * self._sets)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        return Traces(*rows[:, :5].T, *np.split(rows[:, 5:], 4, axis=1))

    def _measure(self, result: Result, pair: Pair) -> None:
        mask = self._outline.at(pair.after)
        after, found = ghost_figures(pair.after, mask), result.estimates
        before = np.nan if pair.before is None else ghost_figures(pair.before, mask).ghost
        self._rows.extend([result.key.repetition, after.level, after.ghost, after.noise, before])
        for values in (found.delay, found.phase, found.delay_error, found.phase_error):
            self._rows.extend([*values.tolist(), *[np.nan] * self._sets][: self._sets])
        if after.ghost > self.worst_ghost:
            self.worst, self.worst_key, self.worst_ghost = pair, result.key, after.ghost


@dataclass
class RunRecord:
    """A whole run."""

    first: Result | None = None
    echoes: dict[int, dict[int, SliceRecord]] = field(default_factory=dict)
    """By contrast and slice counter."""
    images: int = 0
    marked: int = 0
    """Images that carry a warning."""
    clipped: int = 0
    lost: int = 0
    warnings: int = 0
    """Warnings about the scan as a whole."""
    messages: Counter[str] = field(default_factory=Counter)
    """The first few different texts of warnings and losses, with how often each came."""
    complete: bool = False
    _counters: tuple[set[int], ...] = field(default_factory=lambda: tuple(set() for _ in FrameKey._fields))

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Notice):
            self.lost += item.level == "lost"
            self.warnings += item.level == "warning"
            self._note(*[item.text] * (item.level != "info"))
            return
        slices = self.echoes.setdefault(item.key.contrast, {})
        if item.key.slice in slices:
            slices[item.key.slice].add(item)
        else:
            slices[item.key.slice] = SliceRecord(item)
        self.first = self.first or item
        self.images += 1
        self.marked += bool(item.warnings)
        self.clipped += item.clipped
        self._note(*item.warnings)
        for seen, value in zip(self._counters, item.key, strict=True):
            seen.add(value)

    @property
    def repetitions(self) -> int:
        """From the first that arrived to the last."""
        seen = self._counters[0]
        return max(seen) - min(seen) + 1 if seen else 0

    @property
    def missing(self) -> int:
        """Frames reported as lost or, if they are more, those without an image."""
        return max(self.lost, self.repetitions * math.prod(map(len, self._counters[1:])) - self.images)

    def _note(self, *texts: str) -> None:
        for text in texts:
            if text in self.messages or len(self.messages) < _MOST_MESSAGES:
                self.messages[text] += 1


def in_order(slices: dict[int, SliceRecord]) -> list[SliceRecord]:
    """Sort the records of one echo by position."""
    return [slices[counter] for counter in by_position({counter: one.plane for counter, one in slices.items()})]


def with_signal(slices: list[SliceRecord]) -> list[SliceRecord]:
    """Leave out slices that lie mostly beyond the object."""
    signals = [float(np.std(one.images.mean)) for one in slices]
    return [one for one, signal in zip(slices, signals, strict=True) if signal >= _LEAST_SIGNAL * max(signals)]


def _magnitudes(result: Result) -> Pair:
    def magnitude(pixels: Real) -> Real:
        return np.nan_to_num(np.abs(pixels).astype(np.float32), copy=False, posinf=0.0)

    return Pair(magnitude(result.image.pixels), None if result.uncorrected is None else magnitude(result.uncorrected))
