"""Whether to trust a run, and why."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from epitracr.data.arrays import Real
from epitracr.quality.ghost import fills_every_row
from epitracr.quality.record import RunRecord, SliceRecord, in_order, with_signal

GHOST_CHECK = 5.0
GHOST_REJECT = 10.0
"""Limits on `GhostFigures.ghost`, in percent."""
SFNR_CHECK = 20.0
FEWEST_FOR_SFNR = 20
"""Repetitions. With these, one pixel's SFNR is uncertain by 17%."""
_MISSING_REJECT = 0.05
_NOISE_SHARE = 0.5
"""A ghost below this share of the noise cannot be told from it."""
_WORSE = 1.25


class Grade(IntEnum):
    GOOD = 0
    CHECK = 1
    REJECT = 2

    def __str__(self) -> str:
        return ("Good", "Check", "Do not trust")[self]


@dataclass(frozen=True)
class Reason:
    grade: Grade
    text: str
    judged: bool = True


@dataclass(frozen=True)
class SliceFigures:
    """Medians over the frames of one slice; NaN where there are none. SFNR is the median in the object."""

    level: float
    ghost: float
    noise: float
    ghost_before: float
    sfnr: float

    @classmethod
    def of(cls, record: SliceRecord) -> "SliceFigures":
        traces, long_enough = record.traces, record.images.count >= FEWEST_FOR_SFNR
        sfnr = _median(record.images.sfnr[record.tissue]) if long_enough else np.nan
        level, ghost, noise, before = map(_median, (traces.level, traces.ghost, traces.noise, traces.ghost_before))
        return cls(level, ghost, noise, before, sfnr)


class Echo:
    """The findings for one contrast."""

    def __init__(self, slices: dict[int, SliceRecord]) -> None:
        self.slices = in_order(slices)
        self.judged = with_signal(self.slices)
        self.figures = {record: SliceFigures.of(record) for record in self.slices}
        self.middle = self.judged[len(self.judged) // 2]
        self.worst = max(self.judged, key=lambda record: np.nan_to_num(self.figures[record].ghost, nan=-1.0))
        self.worst_frame = max(self.judged, key=lambda record: record.worst_ghost)
        self.number = self.middle.key.contrast + 1
        self.sfnr = _median(np.array([self.figures[record].sfnr for record in self.judged]))
        self.long_enough = self.middle.images.count >= FEWEST_FOR_SFNR

    def reasons(self) -> Iterator[Reason]:
        yield from self._ghost_reasons()
        yield self._stability_reason()

    def _ghost_reasons(self) -> Iterator[Reason]:
        worst = self.figures[self.worst]
        crowded = sum(fills_every_row(record.object) for record in self.judged)
        if np.isnan(worst.ghost) or crowded > len(self.judged) / 2:
            yield Reason(
                Grade.CHECK,
                "There is too little background to measure ghosts: the object fills the field of view, or a ghost is "
                "as bright as the object. Look at the images.",
            )
        if np.isnan(worst.ghost):
            return
        grade = max(_grade(self.figures[record].ghost, self.figures[record].noise) for record in self.judged)
        was = "" if np.isnan(worst.ghost_before) else f" ({worst.ghost_before:.1f}% without the correction)"
        limit = {
            Grade.GOOD: f"within the limit of {GHOST_CHECK:g}%" if worst.ghost <= GHOST_CHECK else "lost in the noise",
            Grade.CHECK: f"above the limit of {GHOST_CHECK:g}%",
            Grade.REJECT: f"above {GHOST_REJECT:g}%",
        }[grade]
        yield Reason(grade, f"The ghost in the worst slice is {worst.ghost:.1f}% of the signal{was}, {limit}.")
        if worst.ghost > max(_WORSE * worst.ghost_before, GHOST_CHECK / 2) and not np.isnan(worst.ghost_before):
            yield Reason(Grade.CHECK, "The correction made that ghost stronger.")
        frames = [_grade(*pair) for one in self.judged for pair in zip(one.traces.ghost, one.traces.noise, strict=True)]
        if (top := max(frames)) > grade:
            # A few bad frames can be censored; many spoil the run.
            many = frames.count(top) > _MISSING_REJECT * len(frames)
            yield Reason(
                top if many else Grade.CHECK,
                f"The ghost passes {GHOST_REJECT if top == Grade.REJECT else GHOST_CHECK:g}% in "
                f"{frames.count(top)} of {len(frames)} images. Large motion also shows this way.",
            )

    def _stability_reason(self) -> Reason:
        if not self.long_enough:
            count = self.middle.images.count
            return Reason(
                Grade.GOOD,
                f"The run is too short for SFNR: it has {count} of the {FEWEST_FOR_SFNR} repetitions needed.",
                judged=False,
            )
        if np.isnan(self.sfnr):
            return Reason(Grade.CHECK, "The images do not fluctuate at all, as measured ones would.")
        if self.sfnr < SFNR_CHECK:
            return Reason(Grade.CHECK, f"SFNR is {self.sfnr:.0f}, below {SFNR_CHECK:g}: noise, motion or instability.")
        return Reason(Grade.GOOD, f"SFNR is {self.sfnr:.0f}, above the limit of {SFNR_CHECK:g}.")


def judge(run: RunRecord, echoes: Sequence[Echo], *, corrected: bool) -> list[Reason]:
    """Return the reasons for the verdict, gravest first. The verdict is the grade of the first."""
    if not echoes:
        return [Reason(Grade.REJECT, "The scan gave no images.")]
    expected = run.images + run.missing
    spoilt = Grade.REJECT if run.missing > _MISSING_REJECT * expected else Grade.CHECK
    faults = {
        Reason(Grade.REJECT, "The reconstruction stopped early; its own message gives the cause."): not run.complete,
        Reason(spoilt, f"Frames are missing: {run.missing} of {expected}."): run.missing,
        Reason(Grade.CHECK, "No ghost correction was applied."): not corrected,
        Reason(Grade.CHECK, f"Images with a warning: {run.marked} of {run.images}."): run.marked,
        Reason(Grade.CHECK, f"Warnings about the scan: {run.warnings}."): run.warnings,
        Reason(Grade.CHECK, f"Pixels clipped to fit uint16: {run.clipped}."): run.clipped,
    }
    reasons = [reason for reason, found in faults.items() if found]
    for echo in echoes:
        prefix = f"Echo {echo.number}: " if len(echoes) > 1 else ""
        reasons += [replace(reason, text=prefix + reason.text) for reason in echo.reasons()]
    return sorted(reasons, key=lambda reason: -reason.grade)


def _grade(ghost: float, noise: float) -> Grade:
    return Grade(int(ghost > GHOST_CHECK) + int(ghost > GHOST_REJECT) if ghost > _NOISE_SHARE * noise else 0)


def _median(values: Real) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan
