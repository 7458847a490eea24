"""The scanner's pace, for a replay."""

import logging
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.description import ScanDescription
from epitracr.data.headers import TICK_SECONDS, Records
from epitracr.data.messages import Lines

_LONGEST_PAUSE_SECONDS = 30.0


class Clock:
    """Tells when lines were acquired, in seconds from the first.

    Time stamps decide. They may restart at midnight or between measurements, so only their steps forward count.
    Where they stand still, repetitions start one TR apart and lines follow at the echo spacing.
    """

    def __init__(self, description: ScanDescription) -> None:
        self._tr = description.tr_ms[0] / 1e3 if description.tr_ms else 0.0
        self._spacing = (description.echo_spacing_ms or 0.0) / 1e3
        self._stamp: int | None = None
        self._repetition: int | None = None
        self._stamped = False
        self._repetition_start = 0.0
        self.now = 0.0

    def times(self, heads: Records) -> Real:
        stamps, repetitions = heads["acquisition_time_stamp"].tolist(), heads["idx"]["repetition"].tolist()
        return np.array([self._advance(*line) for line in zip(stamps, repetitions, strict=True)])

    def _advance(self, stamp: int, repetition: int) -> float:
        if self._stamp is not None:
            self._stamped |= stamp != self._stamp
            if self._stamped:
                self.now += min(max(stamp - self._stamp, 0) * TICK_SECONDS, _LONGEST_PAUSE_SECONDS)
            elif repetition != self._repetition:
                self.now = self._repetition_start = max(self.now, self._repetition_start + self._tr)
            else:
                self.now += self._spacing
        self._stamp, self._repetition = stamp, repetition
        return self.now


def paced(description: ScanDescription, lines: Iterable[Lines]) -> Iterator[Lines]:
    """Yield the lines of each tick when it is due."""
    clock = Clock(description)
    start = None
    for block in filter(len, lines):
        times = clock.times(block.head)
        start = start or time.monotonic()
        cuts = np.flatnonzero(np.diff(np.round(times / TICK_SECONDS))) + 1
        for first, end in pairwise([0, *cuts.tolist(), len(block)]):
            time.sleep(max(0.0, start + times[end - 1] - time.monotonic()))
            yield block[first:end]
    if start and not clock.now:
        logging.getLogger(__name__).warning("The scan has neither time stamps nor a TR, so it was sent at full speed.")
