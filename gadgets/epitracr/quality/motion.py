"""Motion and DVARS over a run, and the volumes to censor. The report and the table of frames both take them from here.

Only motion within the slices is measured. Motion through them changes what they show, which DVARS sees.
"""

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.frame import Notice
from epitracr.data.result import Result
from epitracr.formats.nifti.geometry import Plane
from epitracr.quality.registration import Template

DISPLACEMENT_LIMIT_MM = 0.5
"""From one volume to the next: the limit of Power et al. (2012), and fMRIPrep's default."""
_DEVIATIONS = 3.0
"""Of its own noise, by which a displacement must pass the limit."""
_DVARS_FACTOR = 1.5
"""Over the run's median: fMRIPrep's default for standardised DVARS."""
_DVARS_EXCESS = 2.0
"""In percent, added in quadrature. It keeps a task's onset from counting where there is hardly any noise."""
_TISSUE = 0.25
"""Of a slice's 99th percentile: above the ghosts that the verdict allows, and below grey and white matter."""
_REASONS = ("lost", "no signal", "spike", "bad", "motion", "dvars")


@dataclass(frozen=True)
class VolumeMotion:
    """The figures of one volume; NaN where they were not measured."""

    position: tuple[float, float, float] = (math.nan,) * 3
    """Against the first volume, in millimetres: along the readout, along phase encode, and the arc of the turn."""
    displacement: float = math.nan
    """The sum of the changes of those three since the volume before, in millimetres."""
    dvars: float = math.nan
    """The RMS change in the tissue since the volume before, in percent of its brightness."""
    censor: tuple[str, ...] = ()
    """The reasons to leave the volume out of an analysis."""

    def cells(self) -> dict[str, object]:
        """Return the volume's part of a row in the table of frames."""
        figures = {"displacement": self.displacement, "dvars": self.dvars}
        return {**figures, "censor": int(bool(self.censor)), "censor_reason": " | ".join(self.censor)}


class _SliceMotion:
    """Compares each image of a slice with its first, and with the one before."""

    def __init__(self, first: Result, magnitude: Real) -> None:
        self.key = first.key
        self._template = Template(magnitude, Plane.of(first.image).voxel_mm)
        self._tissue = magnitude >= _TISSUE * np.percentile(magnitude, 99)
        self._brightness = float(magnitude[self._tissue].sum(dtype=np.float64))
        self._last, self._last_pose = magnitude[self._tissue], np.zeros(3)

    def follows(self, result: Result) -> bool:
        """Only one echo and set of a slice is measured, since all move alike."""
        return result.key[1:] == self.key[1:] and result.image.pixels.shape == self._tissue.shape

    def measure(self, magnitude: Real) -> list[float]:
        """Return the pose, its change, its error and weight, and the three sums of DVARS."""
        *pose, error = self._template.pose(magnitude)
        step, values = pose - self._last_pose, magnitude[self._tissue]
        change = float(np.square(values - self._last).sum())
        self._last, self._last_pose = values, np.array(pose)
        return [*pose, *step, error, self._template.energy, change, self._brightness, len(values)]


class MotionTrace:
    """Follows the items of a run. It keeps one image of each slice, and eleven numbers for each frame."""

    def __init__(self) -> None:
        self._slices: dict[tuple[int, int], _SliceMotion] = {}
        self._rows: defaultdict[int, array[float]] = defaultdict(lambda: array("d"))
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
        measured = {repetition: _pooled(np.reshape(rows, (-1, 11))) for repetition, rows in self._rows.items()}
        limit = dvars_limit([volume.dvars for volume in measured.values()])
        volumes = {}
        for repetition in sorted({*self._has_signal, *self._faults}):
            volume = measured.get(repetition, VolumeMotion())
            reasons = {*volume.censor, *self._faults.get(repetition, ())}
            reasons |= {"dvars"} if volume.dvars > limit else set()
            reasons |= set() if self._has_signal.get(repetition, True) else {"no signal"}
            censor = tuple(sorted(reasons, key=_REASONS.index))
            volumes[repetition] = VolumeMotion(volume.position, volume.displacement, volume.dvars, censor)
        return volumes

    def cells(self) -> dict[int, dict[str, object]]:
        """Return the table's cells by repetition."""
        return {repetition: volume.cells() for repetition, volume in self.volumes().items()}

    def _add_image(self, result: Result) -> None:
        repetition, check = result.key.repetition, result.check
        self._has_signal[repetition] = self._has_signal.get(repetition, False) or check.has_signal
        if check.spike or check.grade == "bad":
            self._faults[repetition].add("spike" if check.spike else "bad")
        # Such an image would also spoil the comparison of the next one, and diffusion weighting changes every image.
        if check.spike or not check.has_signal or result.diffusion is not None:
            return
        place = result.key.slice, result.sampling.blip  # Reversed blips reverse the distortion, which is no motion.
        if (known := self._slices.get(place)) is None:
            self._slices[place] = _SliceMotion(result, magnitude_of(result.image.pixels))
        elif known.follows(result):
            self._rows[repetition].extend(known.measure(magnitude_of(result.image.pixels)))


def dvars_limit(dvars: list[float]) -> float:
    """Return the DVARS above which a volume stands out from its run."""
    usual = float(np.median(known)) if (known := list(filter(math.isfinite, dvars))) else math.nan
    return max(_DVARS_FACTOR * usual, math.hypot(usual, _DVARS_EXCESS))


def magnitude_of(pixels: Real) -> Real:
    """Return the magnitude of pixels of any type, with 0 for what is not a number."""
    return np.nan_to_num(np.abs(pixels).astype(np.float32), copy=False, posinf=0.0)


def _pooled(rows: Real) -> VolumeMotion:
    """Join the slices of a volume. Their median, weighted by their signal, is not led by one that is spoilt."""
    order = np.argsort(rows[:, :7], axis=0)
    weights = np.cumsum(rows[:, 7][order], axis=0)
    middle = order[np.argmax(weights >= weights[-1] / 2, axis=0), range(7)]
    x, y, turn, *step, error = rows[middle, range(7)].tolist()
    change, brightness, pixels = rows[:, 8:].sum(axis=0).tolist()
    displacement = sum(map(abs, step))
    moved = displacement > DISPLACEMENT_LIMIT_MM + _DEVIATIONS * error / math.sqrt(len(rows))
    dvars = 100 * math.sqrt(change * pixels) / brightness if brightness else math.nan
    return VolumeMotion((x, y, turn), displacement, dvars, ("motion",) if moved else ())
