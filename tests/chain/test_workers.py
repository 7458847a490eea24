"""Slice groups side by side: the same pixels in the same order, and a bounded backlog."""

import os
import signal
import threading
import time

import numpy as np
import pytest

from epitracr.chain import correct, groups, host, processes
from epitracr.chain.host import CAN_FORK, Host
from epitracr.chain.pipeline import corrected_lines, reconstruct
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings
from epitracr.simulate import simulate
from support.files import small_scan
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
forking = pytest.mark.skipif(not CAN_FORK, reason="workers are processes only on Linux")
either_kind = pytest.mark.parametrize("fork", [False, pytest.param(True, marks=forking)], ids=["threads", "processes"])


def chain(scan, lines=None, **options):
    return reconstruct(parse_header(scan.xml), lines or scan.lines(), Settings(), host=Host(**options))


def before_each_step(monkeypatch, action):
    step = groups.step
    monkeypatch.setattr(groups, "step", lambda state, frame, *more: action(frame) or step(state, frame, *more))


def assert_same(one, other):
    assert [result.key for result in other.results] == [result.key for result in one.results]
    assert other.notices == one.notices
    np.testing.assert_array_equal(*([result.image.pixels for result in each.results] for each in (one, other)))


@either_kind
@pytest.mark.parametrize("name", SCANS)
def test_pixels_and_order_do_not_depend_on_the_workers(monkeypatch, name, fork):
    monkeypatch.setattr(correct, "_WORTH_A_THREAD", 0)
    one = run(SCANS[name])
    for count in (2, 4):
        assert_same(one, run(one.scan, host=Host(count, fork=fork)))


@forking
def test_frames_too_large_for_the_shared_memory_and_ever_new_trajectories(monkeypatch):
    monkeypatch.setattr(processes, "_SLOT_BYTES", 4096)
    monkeypatch.setattr(processes, "_MOST_LASTING", 1)
    one = run(small(repetitions=4, slices={"count": 3}, reference={}))
    assert_same(one, run(one.scan, host=Host(2, fork=True)))


@either_kind
def test_a_multiband_group_keeps_its_references_until_its_calibration_is_sound(monkeypatch, fork):
    monkeypatch.setattr(processes, "_MOST_LASTING", 1)
    scan = simulate(multiband(2, 3, repetitions=4))
    lines = list(scan.lines())
    lines[6].data[10, :, 20] = 3 * np.abs(lines[6].data).max()  # A spike in the first collapsed frame.
    outcomes = run(scan), run(scan, lines=lines, host=Host(2, fork=fork))
    sound, spoilt = (np.array([result.image.pixels for result in one.results]) for one in outcomes)
    misses = np.sqrt(np.mean((spoilt - sound) ** 2, axis=(1, 2))) / sound.max()
    assert misses[:6].max() > 0.05
    assert misses[6:].max() < 0.005


@either_kind
def test_a_reference_goes_down_the_chain_once(fork):
    scan = small_scan(acceleration=2, reference={"lines": 16}, slices={"count": 2})
    one, two = (
        [
            block.data
            for block in corrected_lines(parse_header(scan.xml), scan.lines(), Settings(), host=Host(n, fork=fork))
        ]
        for n in (1, 2)
    )
    np.testing.assert_array_equal(np.concatenate(one), np.concatenate(two))


def test_groups_work_at_the_same_time(monkeypatch):
    meeting = threading.Barrier(2)
    before_each_step(monkeypatch, lambda _: meeting.wait(PATIENCE) < 0)
    assert len(list(chain(small_scan(slices={"count": 2}), workers=2))) == 6


@either_kind
def test_an_image_does_not_wait_for_the_next_line_and_few_lines_are_read_ahead(fork):
    scan, taken, read = small_scan(repetitions=30), threading.Event(), []

    def lines():
        for block in scan.lines():
            read.append(taken.wait(PATIENCE) if read else True)
            yield block

    backlog = []
    for number, _ in enumerate(chain(scan, lines(), workers=2, fork=fork)):
        taken.set()
        time.sleep(0.01)
        backlog.append(len(read) - number)
    assert all(read)
    assert max(backlog) <= 6


@pytest.mark.parametrize(
    ("workers", "scans", "cores"), [(None, 1, 8), (3, 1, 3), (None, 2, 4), (3, 2, 3), (None, 20, 1)]
)
def test_concurrent_scans_share_the_cores(monkeypatch, workers, scans, cores):
    monkeypatch.setattr(host, "usable_cores", lambda: 8)
    assert Host(workers, lambda: scans).cores() == cores


def test_a_scan_gives_up_cores_when_others_begin(monkeypatch):
    monkeypatch.setattr(host, "usable_cores", lambda: 2)
    scan, begun, busy, crowded = small_scan(slices={"count": 4}), [], threading.Lock(), []

    def stay(_):
        crowded.append(not busy.acquire(blocking=False))
        time.sleep(0.01)
        busy.release()

    before_each_step(monkeypatch, stay)
    list(chain(scan, (begun.append(1) or block for block in scan.lines()), scans=lambda: 1 + bool(begun)))
    assert crowded == [False] * 12


@either_kind
def test_a_failure_comes_in_its_place(monkeypatch, fork):
    before_each_step(monkeypatch, lambda frame: 1 / (frame.key[:2] != (1, 1)) < 0)
    items = []
    with pytest.raises(ZeroDivisionError):
        items.extend(chain(small_scan(slices={"count": 2}), workers=2, fork=fork))
    assert [item.key[:2] for item in items] == [(0, 0), (0, 1), (1, 0)]


@forking
def test_a_worker_that_is_killed_is_named_and_none_is_left_behind(monkeypatch):
    psutil = pytest.importorskip("psutil")
    before, items = psutil.Process().children(), []
    before_each_step(monkeypatch, lambda frame: frame.key[:2] == (1, 1) and os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(InputError, match="worker process has died"):
        items.extend(chain(small_scan(repetitions=12, slices={"count": 2}), workers=2, fork=True))
    assert sum(isinstance(item, Result) for item in items) == 3
    assert psutil.Process().children() == before
