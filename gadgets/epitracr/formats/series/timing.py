"""When volumes and slices were acquired. The header and the time stamps check each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.description import ScanDescription
from epitracr.data.result import Sampling
from epitracr.formats.series.stack import Stack

_DAY_SECONDS = 86_400
_AGREEMENT = 0.01
"""Between the header's TR and the stamps: the precision of a TR that is rounded to three digits."""
_JITTER = 0.05
"""Of the time for a volume: 0.1 s in 2, which no haemodynamic model resolves. Gating makes it half a heartbeat."""


@dataclass(frozen=True)
class Timing:
    """In seconds; None where it is not known."""

    volume: float | None = None
    """From each volume to the next, if that is constant."""
    slices: tuple[float, ...] | None = None
    """The start of each slice's first shot after the start of its volume, in stored order."""
    onsets: tuple[float, ...] | None = None
    """The start of each volume, if they come at uneven intervals."""
    fault: str = ""

    def start_of(self, volume: int, k: int) -> float | None:
        """Return when a slice began, or else its volume, after the start of the series."""
        start = self.onsets[volume] if self.onsets else self.volume and self.volume * volume
        return None if start is None else start + (self.slices[k] if self.slices else 0.0)


def find_timing(
    description: ScanDescription, stack: Stack, repetitions: Sequence[int], slices: Sequence[int | None]
) -> Timing:
    """Find the timing of a series that holds these repetitions and slice counters of a stack."""
    sampling, tick = stack.first.sampling, stack.tick_seconds or 0.0
    counts = np.subtract(repetitions, repetitions[0])
    seconds = _in_seconds(stack.ticks(repetitions, slices), tick)
    starts, offsets = _starts_and_offsets(seconds)
    known = np.flatnonzero(np.isfinite(starts))
    measured = float(np.ptp(starts[known]) / np.ptp(counts[known])) if len(known) > 1 else 0.0
    stated = _stated_periods(description, sampling, len(slices))
    if not (stated or measured):
        return Timing(fault="The scan gives neither TR nor usable time stamps. Add RepetitionTime yourself.")

    period = min(stated, key=lambda one: abs(one - measured)) if stated and measured else (*stated, measured)[0]
    allowed = _JITTER * (measured or period) + 2 * tick
    steady = not (np.abs(seconds - starts[:, None] - offsets) > allowed).any()
    times = _slice_times(offsets, sampling.multiband, measured or period) if steady else None
    if measured and np.ptp(lateness := (starts - measured * counts)[known]) > allowed:
        return _uneven(measured * counts + np.interp(counts, counts[known], lateness), times)
    if measured and abs(period - measured) > _AGREEMENT * period + tick:
        fault = (
            f"The header gives {stated[0]:g} s a volume, but the time stamps give {measured:.4g} s. "
            "RepetitionTime is the header's and SliceTiming is left out: check both against the protocol."
        )
        return Timing(stated[0] * int(np.diff(counts).min()), fault=fault)
    steps = set(np.diff(counts).tolist()) or {1}
    if len(steps) > 1:
        return _uneven(period * counts, times)
    return Timing(round(period * steps.pop(), 7 if stated else 4), times)


def _uneven(starts: Real, slices: tuple[float, ...] | None) -> Timing:
    gaps = np.diff(starts)
    if gaps.min() <= 0:
        return Timing(fault="The time stamps do not rise with the volumes. Add RepetitionTime yourself.")
    fault = (
        f"The volumes lie {gaps.min():.3g} to {gaps.max():.3g} s apart, so each has its own start time and there is no "
        "RepetitionTime. Give those times to the analysis."
    )
    return Timing(None, slices, tuple(np.round(starts - starts[0], 4).tolist()), fault)


def _stated_periods(description: ScanDescription, sampling: Sampling, slices: int) -> list[float]:
    """Return what the header's TR could mean for a volume, the usual meaning first."""
    if not description.tr_ms or description.tr_ms[0] <= 0:
        return []
    averages = description.encodings[0].count("average") if description.encodings else 1
    counts = product((sampling.shots, 1), (averages, 1), (1, max(1, slices // sampling.multiband)))
    return [round(description.tr_ms[0] / 1000 * a * b * c, 7) for a, b, c in counts]


def _in_seconds(ticks: Real, tick: float) -> Real:
    """Count from the first stamp, across midnight and the end of 32 bits. Stamps that say nothing give NaN."""
    known = np.isfinite(ticks)
    seconds = np.full(ticks.shape, np.nan)
    if tick and ticks[known].any():
        seconds[known] = np.unwrap((ticks[known] - ticks[known][0]) * tick, period=min(_DAY_SECONDS, 2**32 * tick))
    return seconds


def _starts_and_offsets(seconds: Real) -> tuple[Real, Real]:
    """Split times [volume, k] into the start of each volume and the offset of each slice from it."""
    fullest = np.isfinite(seconds).sum(axis=0).argmax()
    offsets = _median(seconds - seconds[:, [fullest]], axis=0)
    return _median(seconds - offsets, axis=1), offsets


def _median(values: Real, axis: int) -> Real:
    """Return the median of the known values, and without numpy's warning NaN where there are none."""
    known = np.isfinite(values).any(axis=axis, keepdims=True)
    return np.where(np.squeeze(known, axis), np.nanmedian(np.where(known, values, 0.0), axis=axis), np.nan)


def _slice_times(offsets: Real, multiband: int, period: float) -> tuple[float, ...] | None:
    """Only the slices of a multiband group share a time, and all fit into one period."""
    times = np.round(offsets - offsets.min(), 4)
    fits = times.max() < period and np.unique(times, return_counts=True)[1].max() <= multiband
    return tuple(times.tolist()) if fits else None
