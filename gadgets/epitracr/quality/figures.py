"""The figures of a finished run, which the verdict judges and the page shows."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.description import ScanDescription
from epitracr.formats.series.geometry import by_position
from epitracr.protocol.encoding_space import stated_counts
from epitracr.quality.record import RunRecord
from epitracr.quality.slice_record import SliceRecord

FEWEST_FOR_SFNR = 20
"""Repetitions. With these, one pixel's SFNR is uncertain by 17%."""
_LEAST_SIGNAL = 0.25
"""Against the brightest slice. One with less holds the rim of the head, where a figure rests on few pixels."""


@dataclass(frozen=True)
class SliceFigures:
    """NaN where there is nothing to measure. The ghost figures are medians over the frames."""

    level: float
    ghost: float
    noise: float
    ghost_before: float
    sfnr: float
    """The median in the tissue, as is the g-factor."""
    g_factor: float = np.nan
    leakage: float = np.nan
    """The RMS in the tissue, in percent."""

    @classmethod
    def of(cls, record: SliceRecord, *, with_sfnr: bool) -> "SliceFigures":
        traces, tissue, maps = record.traces, record.tissue, record.separation
        level, ghost, noise, before = map(_median, (traces.level, traces.ghost, traces.noise, traces.ghost_before))
        sfnr = _median(record.images.sfnr[tissue]) if with_sfnr and record.images.count >= FEWEST_FOR_SFNR else np.nan
        if maps is None or not tissue.any():
            return cls(level, ghost, noise, before, sfnr)
        leakage = 100 * float(np.sqrt(np.mean(np.square(np.nan_to_num(maps.leakage[tissue])))))
        return cls(level, ghost, noise, before, sfnr, _median(maps.g_factor[tissue]), leakage)


class EchoFigures:
    """The figures of one contrast."""

    def __init__(self, records: dict[int, SliceRecord], *, with_sfnr: bool) -> None:
        self.slices = [records[counter] for counter in by_position({n: one.plane for n, one in records.items()})]
        self.figures = {record: SliceFigures.of(record, with_sfnr=with_sfnr) for record in self.slices}
        self.judged = _with_signal([record for record in self.slices if record.sound] or self.slices)
        self.middle = self.judged[len(self.judged) // 2]
        self.worst_frame = max(self.judged, key=lambda record: record.worst_ghost)
        self.number = self.middle.key.contrast + 1
        self.sfnr = _median(np.array([self.figures[record].sfnr for record in self.judged]))
        self.long_enough = self.middle.images.count >= FEWEST_FOR_SFNR

    def worst(self, figure: str) -> SliceRecord:
        """Return the judged slice in which one of `SliceFigures` is largest."""
        return max(self.judged, key=lambda record: np.nan_to_num(getattr(self.figures[record], figure), nan=-1.0))

    def field_trace(self) -> tuple[Real, Real]:
        """Return the time of each excitation in repetitions, and its field in Hz; empty if that was not measured.

        One shot in each TR is too seldom to show a breath, so the other slices fill the gaps if their order is known.
        Each slice's field counts from its own first frame, so each is given about its mean.
        """
        middle, sampling = self.middle, self.middle.sampling
        slices = [middle]
        if sampling.shots == 1 and sampling.tick_seconds:
            slices = [record for record in self.judged if record.key.repetition == middle.key.repetition]
        by_start = {record.sampling.start_tick: record for record in [*slices, middle]}
        times, fields = [np.empty(0)], [np.empty(0)]
        for place, start in enumerate(sorted(by_start)):
            traces = by_start[start].traces
            if (known := np.isfinite(traces.field_hz)).any():
                offsets = place / len(by_start) + np.arange(sampling.shots) / sampling.shots
                times.append(np.add.outer(traces.repetition, offsets)[known])
                fields.append(traces.field_hz[known] - traces.field_hz[known].mean())
        order = np.argsort(np.concatenate(times), kind="stable")
        return np.concatenate(times)[order], np.concatenate(fields)[order]


@dataclass(frozen=True)
class Count:
    """How many of something the header states, and how many arrived."""

    name: str
    stated: int
    arrived: int


class RunFigures:
    """The figures of a run. Volumes are numbered from 0, as in the NIfTI file and the table of frames."""

    def __init__(self, run: RunRecord, description: ScanDescription) -> None:
        self.run, self.diffusion = run, run.motion.diffusion
        by_repetition = run.motion.volumes()
        self.first_repetition = min(by_repetition, default=0)
        self.volumes = {repetition - self.first_repetition: one for repetition, one in by_repetition.items()}
        for records in run.echoes.values():
            for record in records.values():
                record.leave_out([volume + self.first_repetition for volume in self.censored("dummy")])
        self.echoes = [EchoFigures(records, with_sfnr=not self.diffusion) for _, records in sorted(run.echoes.items())]
        self.counts = _counts(run, description)

    def censored(self, *reasons: str) -> list[int]:
        """Return the volumes to censor for one of these reasons, or for any."""
        return [number for number, one in self.volumes.items() if set(one.censor).intersection(reasons or one.censor)]

    def creep(self) -> Real:
        """Return how far the images wander along x and y, in pixels: the range of a quadratic through their positions.

        A jump is censored, and so left out.
        """
        placed = {number: one for number, one in self.volumes.items() if np.isfinite(one.position).all()}
        if len(placed) < 3:
            return np.zeros(2)
        steps = np.diff([one.position[:2] for one in placed.values()], axis=0)
        steps[["motion" in one.censor for one in placed.values()][1:]] = 0
        times, path = list(placed), np.cumsum([np.zeros(2), *steps], axis=0)
        smooth = np.vander(times, 3) @ np.polyfit(times, path, 2)
        return np.asarray(np.ptp(smooth, axis=0) / self.echoes[0].middle.plane.voxel_mm[:2])


def _counts(run: RunRecord, description: ScanDescription) -> list[Count]:
    stated, names = stated_counts(description), {"repetition": "Repetitions", "slice": "Slices", "contrast": "Echoes"}
    return [Count(name, stated[counter], run.arrived(counter)) for counter, name in names.items() if counter in stated]


def _with_signal(slices: list[SliceRecord]) -> list[SliceRecord]:
    """Leave out slices that lie mostly beyond the object."""
    signals = [float(np.std(one.images.mean)) for one in slices]
    return [one for one, signal in zip(slices, signals, strict=True) if signal >= _LEAST_SIGNAL * max(signals)]


def _median(values: Real) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan
