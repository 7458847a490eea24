import numpy as np
import pytest

from epitracr.data.description import ScanDescription
from epitracr.data.headers import ACQUISITION_HEAD
from epitracr.data.messages import Lines
from epitracr.server import pace

DESCRIPTION = ScanDescription((), tr_ms=(2000.0,), echo_spacing_ms=0.5)


def heads(stamps, repetitions=0):
    head = np.zeros(len(stamps), ACQUISITION_HEAD)
    head["acquisition_time_stamp"], head["idx"]["repetition"] = stamps, repetitions
    return head


def test_stamps_set_the_pace_across_midnight_and_long_breaks():
    times = pace.Clock(DESCRIPTION).times(heads([34_559_000, 34_559_400, 0, 400, 900_000]))
    assert times == pytest.approx([0, 1, 1, 2, 32])


def test_without_stamps_the_header_sets_the_pace():
    times = pace.Clock(DESCRIPTION).times(heads([0] * 5, [0, 0, 1, 1, 2]))
    assert times == pytest.approx([0, 0.0005, 2, 2.0005, 4])


def test_lines_are_released_tick_by_tick(monkeypatch):
    class Time:
        now = 100.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(pace, "time", clock := Time())
    lines = Lines(heads([8, 9, 9, 9, 408]), np.zeros((5, 1, 1), np.complex64))
    released = [(len(block), round(clock.now, 4)) for block in pace.paced(DESCRIPTION, [lines])]
    assert released == [(1, 100.0), (3, 100.0025), (1, 101.0)]
