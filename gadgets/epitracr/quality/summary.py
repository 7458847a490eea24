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
    _ghost_sum: float = 0.0
    _ghost_count: int = 0

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Notice):
            self.lost += item.level == "lost"
            self.warnings += item.level == "warning"
            return
        self.images += 1
        self.warnings += len(item.warnings)
        self.clipped += item.clipped
        if math.isfinite(item.ghost):
            self._ghost_sum += item.ghost
            self._ghost_count += 1

    @property
    def ghost(self) -> float:
        """The mean ghost level in percent; NaN if no image had one."""
        return self._ghost_sum / self._ghost_count if self._ghost_count else math.nan

    def __str__(self) -> str:
        parts = [counted(self.images, "image")]
        if self._ghost_count:
            parts.append(f"mean ghost level {self.ghost:.2f}%")
        faults = {"lost frame": self.lost, "warning": self.warnings, "clipped pixel": self.clipped}
        return ", ".join([*parts, *(counted(count, noun) for noun, count in faults.items() if count)])


def counted(count: int, noun: str) -> str:
    """Return "1 image" or "2 images"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
