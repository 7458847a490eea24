"""Combine the averages of each image."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.chain import limits, scan
from epitracr.chain.faults import UntilFault
from epitracr.chain.items import Corrected, FrameKey, Notice
from epitracr.core.arrays import Complex
from epitracr.mrd.description import ScanDescription


class _Sum:
    """Magnitudes are averaged, since the phase changes between averages wherever the subject moves."""

    def __init__(self, first: Corrected) -> None:
        frame = first.frame
        bare = replace(frame.encoded, echoes=replace(frame.encoded.echoes, blocks=()), navigators=None)
        self.first = replace(first, frame=replace(frame, encoded=bare))
        self.count = 1
        self._aligned = first.pixels.astype(np.complex128)
        self._magnitude = np.abs(self._aligned)
        self._uncorrected = None if first.uncorrected is None else np.abs(first.uncorrected)
        self._ghost = first.ghost
        self._warnings = first.warnings

    def add(self, item: Corrected) -> None:
        self.count += 1
        self._aligned += item.pixels * np.exp(-1j * np.angle(np.vdot(self._aligned, item.pixels)))
        self._magnitude += np.abs(item.pixels)
        if self._uncorrected is not None and item.uncorrected is not None:
            self._uncorrected += np.abs(item.uncorrected)
        self._ghost += item.ghost
        self._warnings += item.warnings
        self.first = replace(self.first, frame=replace(self.first.frame, received=item.frame.received))

    def mean(self, expected: int) -> Corrected:
        pixels: Complex = (self._magnitude / self.count * np.exp(1j * np.angle(self._aligned))).astype(np.complex64)
        short = (f"Only {self.count} of {expected} averages arrived.",) * (self.count < expected)
        return replace(
            self.first,
            frame=replace(self.first.frame, key=self.first.frame.key._replace(average=0)),
            pixels=pixels,
            ghost=self._ghost / self.count,
            warnings=tuple(dict.fromkeys(self._warnings + short)),
            uncorrected=None if self._uncorrected is None else (self._uncorrected / self.count).astype(np.complex64),
        )


class _Averager:
    """Expects the header's count of averages until the scan shows another."""

    def __init__(self, expected: int) -> None:
        self._expected = expected
        self._sums: dict[FrameKey, _Sum] = {}
        self._sent: dict[tuple[int, ...], tuple[int, int]] = {}
        """For each image of a repetition, the last repetition that went out and its count of averages so far."""
        self._most = 0
        self.damaged = False

    def add(self, item: Corrected) -> Iterator[Corrected | Notice]:
        key = item.frame.key._replace(average=0)
        yield from self.flush([old for old in self._sums if old[1:] == key[1:] and old != key])
        repetition, count = self._sent.get(key[1:], (None, 0))
        if repetition == key.repetition:
            self._sent[key[1:]] = repetition, count + 1
            self._expected = max(self._expected, count + 1)
            note = "The header states too few averages, so this one came too late to be combined with the others."
            yield replace(item, warnings=(*item.warnings, note))
        elif self._expected == 1:
            self._sent[key[1:]] = key.repetition, 1
            yield item
        else:
            if key in self._sums:
                self._sums[key].add(item)
            else:
                self._sums[key] = _Sum(item)
                limits.OPEN_FRAMES.check(len(self._sums))
            self._most = max(self._most, self._sums[key].count)
            if self._sums[key].count >= self._expected:
                yield from self.flush([key])

    def flush(self, keys: list[FrameKey] | None = None) -> Iterator[Corrected]:
        for key in list(self._sums) if keys is None else keys:
            total = self._sums.pop(key)
            if not self.damaged:
                self._expected = self._most
            self._sent[key[1:]] = key.repetition, total.count
            yield total.mean(self._expected)


def combine_averages(items: Iterable[Corrected | Notice], description: ScanDescription) -> Iterator[Corrected | Notice]:
    """Yield one image for all averages, as soon as the last of them is in."""
    averager, damaged = None, False
    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Notice):
                damaged |= item.level == "lost"
                yield item
                continue
            if averager is None:
                averager = _Averager(scan.stated_count(scan.encoding_of(description, item.frame.heads), "average"))
            averager.damaged = damaged
            yield from averager.add(item)
        if averager:
            averager.damaged = damaged or source.fault is not None
            yield from averager.flush()
