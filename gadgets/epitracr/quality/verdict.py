"""Whether to trust a run, and why.

The self-check has judged each image. To that the verdict adds what only the whole run shows.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from epitracr.protocol.pattern import listed
from epitracr.quality.figures import FEWEST_FOR_SFNR, EchoFigures, RunFigures
from epitracr.quality.ghost import fills_every_row
from epitracr.quality.motion import DISPLACEMENT_LIMIT_MM

GHOST_CHECK = 5.0
"""In percent of the signal, for ghosts and leakage alike: as large as the strongest BOLD response."""
GHOST_BAD = 10.0
SFNR_CHECK = 20.0
"""Below this, the noise of one volume exceeds the strongest BOLD response."""
_FEW_IMAGES = 0.05
"""Of a run. Censoring so few costs under 3% of a statistic; more spoil the run."""
_FEW_VOLUMES = 0.25
"""Of a run, censored for motion. Studies commonly exclude a run from a fifth or a quarter on."""
_CREEP_PIXELS = 0.5
"""From here on, a voxel holds more of its neighbour's tissue than of its own."""
_NOISE_SHARE = 0.5
"""A ghost below this share of the noise adds an eighth to the background, which is within the scatter of the figure."""
_WORSE = 1.25
"""A ghost that grows by less is within the same scatter."""


class Grade(IntEnum):
    GOOD = 0
    CHECK = 1
    BAD = 2

    def __str__(self) -> str:
        return ("Good", "Check", "Do not trust")[self]


@dataclass(frozen=True)
class Reason:
    grade: Grade
    text: str
    judged: bool = True


def judge(figures: RunFigures, *, corrected: bool) -> list[Reason]:
    """Return the reasons for the verdict, gravest first. The verdict is the grade of the first."""
    if not figures.echoes:
        return [Reason(Grade.BAD, "The scan gave no images.")]
    if not figures.run.checks.has_signal:
        noise = Reason(
            Grade.BAD, "The images hold nothing but noise. Check that the RF was on and the coil plugged in."
        )
        return [noise, *_completeness(figures, corrected=corrected)]
    reasons = [*_self_check(figures), *_completeness(figures, corrected=corrected)]
    reasons += [*_left_out(figures), *_motion(figures)]
    checked = figures.run.checks.measured
    for echo in figures.echoes:
        prefix = f"Echo {echo.number}: " if len(figures.echoes) > 1 else ""
        found = [*_ghost(echo, checked=checked), *_separation(echo), *([] if figures.diffusion else [_stability(echo)])]
        reasons += [replace(reason, text=prefix + reason.text) for reason in found]
    return sorted(reasons, key=lambda reason: (-reason.grade, not reason.judged))


def _not_judged(text: str) -> Reason:
    return Reason(Grade.GOOD, text, judged=False)


def _named(volumes: Collection[int]) -> str:
    return f"volume{'s' * (len(volumes) > 1)} {listed(volumes)}"


def _by_share(spoilt: int, images: int) -> Grade:
    return Grade.BAD if spoilt > _FEW_IMAGES * images else Grade.CHECK


def _self_check(figures: RunFigures) -> Iterator[Reason]:
    checks, images, first = figures.run.checks, figures.run.images, figures.first_repetition
    for name, words in (("bad", "failed the self-check"), ("check", "were doubted by the self-check")):
        if graded := checks.graded[name]:
            grade = _by_share(graded.total(), images) if name == "bad" else Grade.CHECK
            where = _named([repetition - first for repetition in graded])
            yield Reason(grade, f"{graded.total()} of {images} images {words}, in {where}. The warnings say why.")
    if spikes := checks.spikes:
        more = f", and {len(spikes) - 1} more in {_named({key.repetition - first for key in spikes[1:]})}"
        where = f"volume {spikes[0].repetition - first}, slice {spikes[0].slice}{more if spikes[1:] else ''}"
        yield Reason(Grade.CHECK, f"There is a spike in {where}.")
    if not checks.measured:
        yield _not_judged("These images record no figures of the self-check.")
    elif not any(checks.graded.values()):
        yield Reason(Grade.GOOD, "Every image passed the self-check.")


def _completeness(figures: RunFigures, *, corrected: bool) -> Iterator[Reason]:
    run = figures.run
    expected = run.images + run.missing
    faults = {
        Reason(Grade.BAD, "The reconstruction stopped early; its own message gives the cause."): not run.complete,
        Reason(_by_share(run.missing, expected), f"Frames are missing: {run.missing} of {expected}."): run.missing,
        Reason(Grade.CHECK, "No ghost correction was applied."): not corrected,
        Reason(Grade.CHECK, f"Images with a warning: {run.marked} of {run.images}."): run.marked,
        Reason(Grade.CHECK, f"Warnings about the scan: {run.warnings}."): run.warnings,
        Reason(Grade.CHECK, f"Pixels clipped to fit uint16: {run.clipped}."): run.clipped,
    }
    yield from (reason for reason, found in faults.items() if found)
    for count in figures.counts:
        if count.arrived < count.stated:
            yield Reason(Grade.CHECK, f"{count.name}: the header states {count.stated}, and {count.arrived} arrived.")


def _left_out(figures: RunFigures) -> Iterator[Reason]:
    if dummies := figures.censored("dummy"):
        yield _not_judged(f"Left out of the figures, as brighter than the steady state: {_named(dummies)}.")
    if empty := figures.censored("no signal"):
        others = figures.volumes.keys() - empty
        if within := [volume for volume in empty if min(others) < volume < max(others)]:
            yield Reason(Grade.CHECK, f"The signal vanishes in mid-run, in {_named(within)}.")
        else:
            yield _not_judged(f"Left out of the figures, as noise without RF: {_named(empty)}.")


def _motion(figures: RunFigures) -> Iterator[Reason]:
    if figures.diffusion:
        yield _not_judged("Diffusion weighting changes every volume, so SFNR, motion and DVARS say nothing.")
        return
    steps = [one.displacement for one in figures.volumes.values() if math.isfinite(one.displacement)]
    moved = figures.censored("motion")
    many = len(steps) >= FEWEST_FOR_SFNR and len(moved) > _FEW_VOLUMES * len(steps)
    if moved:
        grade = Grade.BAD if many else Grade.CHECK
        yield Reason(grade, f"The images jump by up to {max(steps):.1f} mm, at {_named(moved)}.")
    if changed := set(figures.censored("dvars")).difference(moved):
        yield Reason(Grade.CHECK, f"The images change abruptly (DVARS), at {_named(changed)}.")
    if (creep := figures.creep()).max() > _CREEP_PIXELS:
        along = ("the readout: slow motion", "phase encode: frequency drift or slow motion")[creep.argmax()]
        yield Reason(Grade.CHECK, f"Over the run, the images creep by {creep.max():.1f} pixels along {along}.")
    elif steps and not moved and not changed:
        yield Reason(
            Grade.GOOD, f"No volume clearly moves by over {DISPLACEMENT_LIMIT_MM:g} mm or stands out in DVARS."
        )


def _ghost(echo: EchoFigures, *, checked: bool) -> Iterator[Reason]:
    """Judge the background. Where there is none, the self-check still sees what the model leaves unexplained."""
    worst = echo.figures[echo.worst("ghost")]
    if np.isnan(worst.ghost) or sum(fills_every_row(record.object) for record in echo.judged) > len(echo.judged) / 2:
        text = (
            "There is too little background to measure ghosts: the object fills the field of view, or a ghost is as "
            "bright as the object. Look at the images."
        )
        yield _not_judged(text) if checked else Reason(Grade.CHECK, text)
    if np.isnan(worst.ghost):
        return
    grade = max(_ghost_grade(echo.figures[record].ghost, echo.figures[record].noise) for record in echo.judged)
    was = "" if np.isnan(worst.ghost_before) else f" ({worst.ghost_before:.1f}% without the correction)"
    limit = "lost in the noise" if worst.ghost > GHOST_CHECK and not grade else _against_limit(grade)
    yield Reason(grade, f"The ghost in the worst slice is {worst.ghost:.1f}% of the signal{was}, {limit}.")
    if worst.ghost > _WORSE * worst.ghost_before and worst.ghost > GHOST_CHECK / 2:
        yield Reason(Grade.CHECK, "The correction made that ghost stronger.")
    traces = [record.traces for record in echo.judged]
    frames = [_ghost_grade(*pair) for one in traces for pair in zip(one.ghost, one.noise, strict=True)]
    if (top := max(frames)) > grade:
        yield Reason(
            min(top, _by_share(frames.count(top), len(frames))),
            f"The ghost is {_against_limit(top)} in {frames.count(top)} of {len(frames)} images. "
            "Large motion also shows this way.",
        )


def _ghost_grade(ghost: float, noise: float = 0.0) -> Grade:
    return Grade(int(ghost > GHOST_CHECK) + int(ghost > GHOST_BAD) if ghost > _NOISE_SHARE * noise else 0)


def _against_limit(grade: Grade) -> str:
    return f"above {GHOST_BAD:g}%" if grade == Grade.BAD else f"{_side(grade)} the limit of {GHOST_CHECK:g}%"


def _side(grade: Grade) -> str:
    return "above" if grade else "within"


def _separation(echo: EchoFigures) -> Iterator[Reason]:
    """M slices at once give M times the volumes, and so the root of M in SNR. A higher g-factor takes all that back."""
    if (factor := echo.middle.sampling.multiband) == 1:
        return
    noisiest, leakiest = echo.worst("g_factor"), echo.worst("leakage")
    g_factor, leakage, limit = echo.figures[noisiest].g_factor, echo.figures[leakiest].leakage, math.sqrt(factor)
    if np.isnan(g_factor):
        if echo.number == 1:
            yield _not_judged("Finished images hold no g-factor or leakage maps: give the raw scan to see them.")
        return
    grade = Grade(g_factor > limit)
    yield Reason(
        grade,
        f"The g-factor is up to {g_factor:.2f} (slice {noisiest.key.slice}), {_side(grade)} the limit of {limit:.2f}, "
        f"at which multiband {factor} costs as much SNR as it gains.",
    )
    grade = _ghost_grade(leakage)
    yield Reason(
        grade,
        f"Leakage from other slices is up to {leakage:.1f}% (slice {leakiest.key.slice}), {_against_limit(grade)}.",
    )


def _stability(echo: EchoFigures) -> Reason:
    if not echo.long_enough:
        count = echo.middle.images.count
        return _not_judged(f"The run is too short for SFNR: it has {count} of the {FEWEST_FOR_SFNR} volumes needed.")
    if np.isnan(echo.sfnr):
        return Reason(Grade.CHECK, "The images do not fluctuate at all, as measured ones would.")
    if echo.sfnr < SFNR_CHECK:
        return Reason(Grade.CHECK, f"SFNR is {echo.sfnr:.0f}, below {SFNR_CHECK:g}: noise, motion or instability.")
    return Reason(Grade.GOOD, f"SFNR is {echo.sfnr:.0f}, above the limit of {SFNR_CHECK:g}.")
