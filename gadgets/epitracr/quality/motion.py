"""Motion and DVARS over a run, and the volumes to censor. The report and the table of frames both take them from here.

Only motion within the slices is measured. Motion through them changes what they show, which DVARS sees.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.formats.series.geometry import Plane
from epitracr.quality.registration import Template

DISPLACEMENT_LIMIT_MM = 0.5
"""From one volume to the next: the limit of Power et al. (2012), and fMRIPrep's default."""
MOST_DUMMIES = 10
"""By then, grey matter at its Ernst angle is about 1% from its steady state, even at a TR of 0.3 s."""
TISSUE = 0.25
"""Of a slice's 99th percentile: above the ghosts that the verdict allows, and below grey and white matter."""
_DEVIATIONS = 3.0
"""Of its own noise, by which a figure must pass its limit."""
_DVARS_FACTOR = 1.5
"""Over the run's median: fMRIPrep's default for standardised DVARS."""
_DVARS_EXCESS = 2.0
"""In percent, added in quadrature. It keeps a task's onset from counting where there is hardly any noise."""
_DUMMY_EXCESS = 0.01
"""Of the steady brightness: more than a task changes in the whole head."""
_SETTLING = 0.8
"""That excess falls to 0.65 or less of itself in each TR. One that holds, and then drops, is a step."""
_STEADY_VOLUMES = 50
"""The first so many give the steady brightness, before the scanner's drift has changed it."""
_MAD_TO_DEVIATION = 1.4826
_REASONS = ("lost", "no signal", "dummy", "spike", "bad", "motion", "dvars")


@dataclass(frozen=True)
class VolumeMotion:
    """The figures of one volume; NaN where they were not measured."""

    position: tuple[float, float, float] = (math.nan,) * 3
    """Against the first volume, in millimetres: along the readout, along phase encode, and the arc of the turn."""
    displacement: float = math.nan
    """The sum of the changes of those three since the volume before, in millimetres."""
    dvars: float = math.nan
    """The RMS change in the tissue since the volume before, in percent of its brightness."""
    brightness: float = math.nan
    """Of the tissue, against the first volume."""
    censor: tuple[str, ...] = ()
    """The reasons to leave the volume out of an analysis."""

    def cells(self) -> dict[str, object]:
        """Return the volume's part of a row in the table of frames."""
        figures = {"displacement": self.displacement, "dvars": self.dvars}
        return {**figures, "censor": int(bool(self.censor)), "censor_reason": " | ".join(self.censor)}


class _Comparison(NamedTuple):
    """One image against its slice's first, and against the one before. The last four are sums over the tissue."""

    x: float
    y: float
    turn: float
    step_x: float
    step_y: float
    step_turn: float
    error: float
    weight: float
    squared_change: float
    signal: float
    first_signal: float
    pixels: float


class _SliceMotion:
    """Compares each image of a slice with its first, and with the one before."""

    def __init__(self, first: Result, magnitude: Real) -> None:
        self.key = first.key
        self._template = Template(magnitude, Plane.of(first.image).voxel_mm)
        self._tissue = magnitude >= TISSUE * np.percentile(magnitude, 99)
        self._last, self._last_pose = magnitude[self._tissue].astype(np.float64), np.zeros(3)
        self._first_signal = self._last.sum()

    def follows(self, result: Result) -> bool:
        """Only one echo and set of a slice is measured, since all move alike."""
        return result.key[1:] == self.key[1:] and result.image.pixels.shape == self._tissue.shape

    def measure(self, magnitude: Real) -> _Comparison:
        x, y, turn, error = self._template.pose(magnitude)
        pose, values = np.array([x, y, turn]), magnitude[self._tissue].astype(np.float64)
        step_x, step_y, step_turn = pose - self._last_pose
        sums = np.square(values - self._last).sum(), values.sum(), self._first_signal, len(values)
        self._last, self._last_pose = values, pose
        return _Comparison(x, y, turn, step_x, step_y, step_turn, error, self._template.energy, *sums)


class MotionTrace:
    """Follows the items of a run. It keeps one image of each slice, and a dozen numbers for each frame."""

    def __init__(self, *, diffusion: bool = False) -> None:
        self.diffusion = diffusion
        """Diffusion weighting changes every image, so neither motion nor DVARS is measured."""
        self._slices: dict[tuple[int, int], _SliceMotion] = {}
        self._comparisons: defaultdict[int, array[float]] = defaultdict(lambda: array("d"))
        self._faults: defaultdict[int, set[str]] = defaultdict(set)
        self._has_signal: dict[int, bool] = {}

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Notice):
            if item.level == "lost" and item.key is not None:
                self._faults[item.key.repetition].add("lost")
        elif not item.single_band:
            self._add_image(item)

    def volumes(self) -> dict[int, VolumeMotion]:
        """Return the figures by rising repetition."""
        measured = {} if self.diffusion else self._measured()
        limit = dvars_limit(volume.dvars for volume in measured.values())
        volumes = {}
        for repetition in sorted({*self._has_signal, *self._faults}):
            volume = measured.get(repetition, VolumeMotion())
            reasons = {*volume.censor, *self._faults.get(repetition, ())}
            reasons |= {"dvars"} if volume.dvars > limit else set()
            reasons |= set() if self._has_signal.get(repetition, True) else {"no signal"}
            volumes[repetition] = replace(volume, censor=tuple(sorted(reasons, key=_REASONS.index)))
        return volumes

    def cells(self) -> dict[int, dict[str, object]]:
        """Return the table's cells by repetition."""
        return {repetition: volume.cells() for repetition, volume in self.volumes().items()}

    def _add_image(self, result: Result) -> None:
        repetition, check = result.key.repetition, result.check
        self._has_signal[repetition] = self._has_signal.get(repetition, False) or check.has_signal
        self.diffusion |= result.diffusion is not None
        if check.spike or check.grade == "bad":
            self._faults[repetition].add("spike" if check.spike else "bad")
        if self.diffusion or not is_sound(result):
            return
        place = result.key.slice, result.sampling.blip  # Reversed blips reverse the distortion, which is no motion.
        if (known := self._slices.get(place)) is None:
            self._slices[place] = _SliceMotion(result, magnitude_of(result.image.pixels))
        elif known.follows(result):
            self._comparisons[repetition].extend(known.measure(magnitude_of(result.image.pixels)))

    def _measured(self) -> dict[int, VolumeMotion]:
        firsts = {one.key.repetition: VolumeMotion((0.0, 0.0, 0.0), brightness=1.0) for one in self._slices.values()}
        later = {repetition: _pooled(numbers) for repetition, numbers in self._comparisons.items()}
        measured = dict(sorted((firsts | later).items()))
        repetitions = list(measured)
        if dummies := _count_dummies([volume.brightness for volume in measured.values()]):
            measured |= dict.fromkeys(repetitions[:dummies], VolumeMotion(censor=("dummy",)))
            steady = repetitions[dummies]
            measured[steady] = replace(measured[steady], dvars=math.nan)
        return measured


def is_sound(result: Result) -> bool:
    """Tell whether an image belongs in a time series: noise or a spike would spoil every figure of it."""
    return result.check.has_signal and not result.check.spike


def dvars_limit(dvars: Iterable[float]) -> float:
    """Return the DVARS above which a volume stands out from its run."""
    usual = float(np.median(known)) if (known := list(filter(math.isfinite, dvars))) else math.nan
    return max(_DVARS_FACTOR * usual, math.hypot(usual, _DVARS_EXCESS))


def magnitude_of(pixels: Real) -> Real:
    """Return the magnitude of pixels of any type, with 0 for what is not a number."""
    return np.nan_to_num(np.abs(pixels).astype(np.float32), copy=False, posinf=0.0)


def _count_dummies(brightness: list[float]) -> int:
    """Count the first volumes that are brighter than the steady state, as the magnetisation has yet to settle."""
    if not brightness:
        return 0
    early = np.array(brightness[:_STEADY_VOLUMES])
    steady = np.median(early)
    scatter = _MAD_TO_DEVIATION * np.median(np.abs(early - steady))
    limit = steady * (1 + _DUMMY_EXCESS) + _DEVIATIONS * scatter
    excess = np.array(list(takewhile(lambda value: value > limit, early))) - steady
    settles = len(excess) < 2 or excess[-1] < _SETTLING * excess[0]
    return len(excess) if settles and len(excess) <= MOST_DUMMIES else 0


def _pooled(numbers: "array[float]") -> VolumeMotion:
    """Join the slices of a volume. Their median, weighted by their signal, is not led by one that is spoilt."""
    table = np.reshape(numbers, (-1, len(_Comparison._fields)))
    order = np.argsort(table, axis=0)
    weights = np.cumsum(table[:, _Comparison._fields.index("weight")][order], axis=0)
    middle = np.argmax(weights >= weights[-1] / 2, axis=0)
    median = _Comparison(*np.sort(table, axis=0)[middle, range(table.shape[1])].tolist())
    total = _Comparison(*table.sum(axis=0).tolist())

    displacement = abs(median.step_x) + abs(median.step_y) + abs(median.step_turn)
    moved = displacement > DISPLACEMENT_LIMIT_MM + _DEVIATIONS * median.error / math.sqrt(len(table))
    signal = total.first_signal or math.nan
    dvars = 100 * math.sqrt(total.squared_change * total.pixels) / signal
    position = median.x, median.y, median.turn
    return VolumeMotion(position, displacement, dvars, total.signal / signal, ("motion",) if moved else ())
