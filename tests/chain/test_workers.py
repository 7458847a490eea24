"""Slice groups side by side: the same pixels in the same order, and a bounded backlog."""

import threading
from functools import partial

import numpy as np
import pytest

from epitracr.chain import workers
from epitracr.chain.host import Host
from epitracr.chain.workers import Job, in_order
from epitracr.simulate import simulate
from support.multiband import multiband
from support.protocols import small
from support.scans import run

PATIENCE = 60
SCANS = {
    "slices that ask their neighbours": small(
        repetitions=3, echoes=2, slices={"count": 5}, navigators={"count": 0}, subject={"empty_slices": (0, 3)}
    ),
    "one slice that is calibrated again": small(repetitions=8, subject={"weights": (0, 0, 1, 1, 1, 0, 1, 1)}),
    "multiband": multiband(2, 3, repetitions=3),
}


@pytest.mark.parametrize("name", SCANS)
def test_pixels_and_order_do_not_depend_on_the_workers(name):
    scan = simulate(SCANS[name])
    one, *others = (run(scan, host=Host(workers=count)) for count in (1, 2, 5))
    for other in others:
        assert [result.key for result in other.results] == [result.key for result in one.results]
        assert other.notices == one.notices
        np.testing.assert_array_equal(*([result.image.pixels for result in each.results] for each in (one, other)))


def test_lanes_run_side_by_side_and_each_in_its_own_order():
    meeting, done = threading.Barrier(2), []

    def job(number):
        meeting.wait(PATIENCE)
        done.append(number)
        return number

    assert list(in_order((Job(n % 2, partial(job, n)) for n in range(8)), Host(workers=2))) == list(range(8))
    assert [[n for n in done if n % 2 == lane] for lane in (0, 1)] == [[0, 2, 4, 6], [1, 3, 5, 7]]


def test_a_result_does_not_wait_for_the_next_job():
    taken = threading.Event()

    def jobs():
        yield Job(0, lambda: "first")
        yield Job(1, partial(str, taken.wait(PATIENCE)))

    results = in_order(jobs(), Host(workers=2))
    assert next(results) == "first"
    taken.set()
    assert list(results) == ["True"]


def test_only_a_few_jobs_are_read_ahead():
    made = []
    jobs = (made.append(n) or Job(n, partial(int, n)) for n in range(200))
    assert max(len(made) - n for n in in_order(jobs, Host(workers=2))) <= 9


def test_concurrent_scans_share_the_cores(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 4)
    busy, crowded = threading.Semaphore(1), []

    def job():
        crowded.append(not busy.acquire(blocking=False))
        threading.Event().wait(0.002)
        busy.release()

    list(in_order((Job(n, job) for n in range(20)), Host(scans=lambda: 4)))
    assert crowded == [False] * 20


def test_a_failure_comes_in_its_place():
    results = in_order((Job(n, partial(divmod, 1, 2 - n)) for n in range(5)), Host(workers=3))
    assert [next(results), next(results)] == [(0, 1), (1, 0)]
    with pytest.raises(ZeroDivisionError):
        next(results)
