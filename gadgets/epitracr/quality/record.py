"""What a report keeps of a whole run. It grows by a few numbers for each frame."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import Result
from epitracr.quality.motion import MotionTrace, is_sound, magnitude_of
from epitracr.quality.slice_record import SliceRecord

_MOST_MESSAGES = 20


@dataclass
class CheckRecord:
    """What the self-check said of the images."""

    graded: dict[str, Counter[int]] = field(default_factory=lambda: {"check": Counter(), "bad": Counter()})
    """By grade, the images of each repetition."""
    figures: dict[int, Real] = field(default_factory=dict)
    """By repetition, the largest artefact and unexplained signal among its images with signal."""
    worst: Result | None = None
    """The worst image that did not pass, spikes aside."""
    spikes: list[FrameKey] = field(default_factory=list)
    first_spike: Result | None = None

    def add(self, result: Result) -> None:
        check, repetition = result.check, result.key.repetition
        if check.has_signal:
            self.figures[repetition] = np.fmax(
                self.figures.get(repetition, np.nan), [check.artefact, check.unexplained]
            )
        if check.grade != "good":
            self.graded[check.grade][repetition] += 1
        if check.spike:
            self.spikes.append(result.key)
            self.first_spike = self.first_spike or result
        elif check.grade != "good":
            self.worst = max(self.worst or result, result, key=_gravity)

    @property
    def has_signal(self) -> bool:
        return bool(self.figures)

    @property
    def measured(self) -> bool:
        """False for older files, which record no self-check."""
        return bool(np.isfinite(list(self.figures.values())).any())


@dataclass
class RunRecord:
    """A whole run. A multiband scan's single-band reference is kept apart, and counts in none of its figures."""

    motion: MotionTrace = field(default_factory=MotionTrace)
    checks: CheckRecord = field(default_factory=CheckRecord)
    echoes: dict[int, dict[int, SliceRecord]] = field(default_factory=dict)
    """By contrast and slice counter."""
    single_band: dict[int, Real] = field(default_factory=dict)
    """The first magnitude image of each slice counter."""
    images: int = 0
    marked: int = 0
    """Images that carry a warning although they passed the self-check."""
    clipped: int = 0
    lost: int = 0
    warnings: int = 0
    """Warnings about the scan as a whole, or about its single-band reference."""
    messages: Counter[str] = field(default_factory=Counter)
    """The first few different texts of warnings and losses, with how often each came."""
    complete: bool = False
    _counters: dict[str, set[int]] = field(default_factory=lambda: {name: set() for name in FrameKey._fields})

    def add(self, item: Result | Notice) -> None:
        self.motion.add(item)
        if isinstance(item, Notice):
            self.lost += item.level == "lost"
            self.warnings += item.level == "warning" and not item.incomplete  # The counts say that.
            self._note(*[item.text] * (item.level != "info"))
        elif item.single_band:
            self.single_band.setdefault(item.key.slice, magnitude_of(item.image.pixels))
            self.warnings += len(item.warnings)
            self._note(*(f"Single-band reference: {text}" for text in item.warnings))
        else:
            self._add_image(item)

    def arrived(self, counter: str) -> int:
        """Return how many values of a counter have an image."""
        return len(self._counters[counter])

    @property
    def repetitions(self) -> int:
        """From the first that arrived to the last."""
        seen = self._counters["repetition"]
        return max(seen) - min(seen) + 1 if seen else 0

    @property
    def missing(self) -> int:
        """Frames reported as lost or, if they are more, those without an image."""
        return max(self.lost, self.repetitions * math.prod(map(self.arrived, FrameKey._fields[1:])) - self.images)

    def _add_image(self, result: Result) -> None:
        self._follow(result)
        self.checks.add(result)
        self.images += 1
        self.marked += bool(result.warnings) and result.check.grade == "good" and result.check.has_signal
        self.clipped += result.clipped
        self._note(*result.warnings)
        for name, value in result.key._asdict().items():
            self._counters[name].add(value)

    def _follow(self, result: Result) -> None:
        """A slice's record starts again at its first sound image, and from then on takes only such."""
        slices, sound = self.echoes.setdefault(result.key.contrast, {}), is_sound(result)
        known = slices.get(result.key.slice)
        if known is None or (sound and not known.sound):
            slices[result.key.slice] = SliceRecord(result)
        elif sound == known.sound:
            known.add(result)
        slices[result.key.slice].separation = result.separation or (known.separation if known else None)

    def _note(self, *texts: str) -> None:
        for text in texts:
            if text in self.messages or len(self.messages) < _MOST_MESSAGES:
                self.messages[text] += 1


def _gravity(result: Result) -> tuple[bool, float]:
    return result.check.grade == "bad", float(np.nansum([result.check.artefact, result.check.unexplained]))
