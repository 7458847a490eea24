"""The running totals of a scan."""

import math
from dataclasses import dataclass

from epitracr.data.frame import Notice
from epitracr.data.result import Result


@dataclass
class Summary:
    """Counts of what the chain has given so far. Its size does not grow with the scan."""

    images: int = 0
    lost: int = 0
    """Reports of a missing image."""
    warnings: int = 0
    clipped: int = 0
    """Pixels that did not fit into uint16."""
    check: int = 0
    bad: int = 0
    """Images to which the self-check gave those grades."""
    artefact: float = math.nan
    """The self-check's figure for the worst image with signal."""
    with_signal: int = 0
    single_band: int = 0
    """Of `images`, those of a multiband scan's reference."""
    _ghost_sum: float = 0.0
    _ghost_count: int = 0

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Notice):
            self.lost += item.level == "lost"
            self.warnings += item.level == "warning"
            return
        self.images += 1
        self.single_band += item.single_band
        self.warnings += len(item.warnings)
        self.clipped += item.clipped
        self.check += item.check.grade == "check"
        self.bad += item.check.grade == "bad"
        if item.check.has_signal:
            self.with_signal += 1
            self.artefact = max(filter(math.isfinite, (self.artefact, item.check.artefact)), default=math.nan)
        if math.isfinite(item.ghost):
            self._ghost_sum += item.ghost
            self._ghost_count += 1

    @property
    def ghost(self) -> float:
        """The mean ghost level in percent; NaN if no image had one. It includes noise, and misses aliasing."""
        return self._ghost_sum / self._ghost_count if self._ghost_count else math.nan

    def __str__(self) -> str:
        parts = [counted(self.images - self.single_band, "image")]
        if self.single_band:
            parts[0] += f" and {self.single_band} of the single-band reference"
        if self.images:
            parts.append(self._judgement())
        if math.isfinite(self.artefact):
            parts.append(f"ghosts and aliasing up to {self.artefact:.1f}%")
        faults = {"lost frame": self.lost, "warning": self.warnings, "clipped pixel": self.clipped}
        return ", ".join([*parts, *(counted(count, noun) for noun, count in faults.items() if count)])

    def _judgement(self) -> str:
        if not self.with_signal:
            return "nothing but noise"
        graded = {"bad": self.bad, "to check": self.check}
        return ", ".join(f"{count} {grade}" for grade, count in graded.items() if count) or "all good"


def counted(count: int, noun: str) -> str:
    """Return "1 image" or "2 images"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
