"""Combine the averages of each image."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.chain.faults import UntilFault
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import Corrected, SelfCheck
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of

_TOO_LATE = "The header states too few averages, so this one came too late to be combined with the others."


def combine_averages(
    items: Iterable[Corrected | Notice], description: ScanDescription, *, live: bool
) -> Iterator[Corrected | Notice]:
    """Yield one image for all averages, as soon as the last of them is in.

    The first repetition shows how many there are. Until then a `live` scan relies on the header; any other waits.
    """
    averager, damaged, single_band = None, False, False
    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Notice):
                damaged |= item.level == "lost"
                yield item
                continue
            if averager and single_band != (item.frame.role == "single-band"):
                yield from averager.close(damaged=damaged)
                averager = None
            single_band = item.frame.role == "single-band"
            if averager is None:
                stated = encoding_of(description, item.frame.heads).count("average")
                averager = _Averager(stated, confirmed=live)
            yield from averager.add(item, damaged=damaged)
        if averager:
            yield from averager.close(damaged=damaged or source.fault is not None)


def _gravity(check: SelfCheck) -> tuple[int, bool]:
    return ("good", "check", "bad").index(check.grade), check.has_signal


class _Sum:
    """Magnitudes are averaged, since the phase changes between averages wherever the subject moves."""

    def __init__(self, first: Corrected) -> None:
        frame = first.frame
        without_samples = replace(frame.kspace, echoes=replace(frame.kspace.echoes, blocks=()), navigators=None)
        self._total = replace(first, frame=replace(frame, key=frame.key._replace(average=0), kspace=without_samples))
        self._magnitude = np.abs(first.pixels)
        self.count = 1

    def add(self, item: Corrected) -> None:
        total = self._total
        turn = np.angle(np.vdot(total.pixels.astype(np.complex128), item.pixels))
        before, after = total.uncorrected, item.uncorrected
        self._total = replace(
            total,
            frame=replace(total.frame, received=item.frame.received),
            pixels=total.pixels + item.pixels * np.complex64(np.exp(-1j * turn)),
            ghost=total.ghost + item.ghost,
            warnings=total.warnings + item.warnings,
            check=max(total.check, item.check, key=_gravity),
            uncorrected=None if before is None or after is None else np.abs(before) + np.abs(after),
        )
        self._magnitude = self._magnitude + np.abs(item.pixels)
        self.count += 1

    def mean(self, expected: int) -> Corrected:
        total, count = self._total, self.count
        short = (f"Only {count} of {expected} averages arrived.",) * (count < expected)
        total = replace(total, warnings=tuple(dict.fromkeys(total.warnings + short)))
        if count == 1:
            return total
        return replace(
            total,
            pixels=(self._magnitude / count * np.exp(1j * np.angle(total.pixels))).astype(np.complex64),
            ghost=total.ghost / count,
            uncorrected=None if total.uncorrected is None else (total.uncorrected / count).astype(np.complex64),
        )


class _Averager:
    def __init__(self, expected: int, *, confirmed: bool) -> None:
        self._expected, self._confirmed = expected, confirmed
        self._most = 0
        self._sums: dict[FrameKey, _Sum] = {}
        self._sent: dict[tuple[int, ...], tuple[int, int]] = {}
        """For each image of a repetition, the last repetition that went out and its count of averages so far."""

    def add(self, item: Corrected, *, damaged: bool) -> Iterator[Corrected]:
        """Take in one average. `damaged`: frames were lost, so fewer averages do not prove the header wrong."""
        key = item.frame.key._replace(average=0)
        overtaken = [old for old in self._sums if old[1:] == key[1:] and old != key]
        if overtaken or len(self._sums) > limits.OPEN_FRAMES.most:
            self._learn(damaged=damaged and bool(overtaken))
            whole = [old for old, total in self._sums.items() if total.count >= self._expected]
            yield from self._send([old for old in self._sums if old in overtaken or old in whole] or [*self._sums])
        repetition, count = self._sent.get(key[1:], (None, 0))
        if repetition == key.repetition:
            self._sent[key[1:]] = repetition, count + 1
            self._expected = self._most = max(self._expected, count + 1)
            yield replace(item, warnings=(*item.warnings, _TOO_LATE))
        elif self._confirmed and self._expected == 1:
            self._sent[key[1:]] = key.repetition, 1
            yield item
        else:
            if key in self._sums:
                self._sums[key].add(item)
            else:
                self._sums[key] = _Sum(item)
            self._most = max(self._most, self._sums[key].count)
            if self._confirmed and self._sums[key].count >= self._expected:
                yield from self._send([key])

    def close(self, *, damaged: bool) -> Iterator[Corrected]:
        self._learn(damaged=damaged)
        yield from self._send([*self._sums])

    def _learn(self, *, damaged: bool) -> None:
        self._expected = max(self._most, self._expected if damaged else 1)
        self._confirmed = True

    def _send(self, keys: list[FrameKey]) -> Iterator[Corrected]:
        for key in keys:
            total = self._sums.pop(key)
            self._sent[key[1:]] = key.repetition, total.count
            yield total.mean(self._expected)
