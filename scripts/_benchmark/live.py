"""Scans at the scanner's pace through `epitracr serve`, with the clients on the same machine."""

import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event

import numpy as np
import psutil

from _benchmark.programs import EPITRACR
from _benchmark.workload import TR_MS, Bench, Case, Row, Series
from epitracr.data.arrays import Real
from epitracr.server.replay import Returned, replay

_PROMPT_SECONDS = 0.1
_HCP = Case(104, rows=90, slices=72, multiband=8)
_RUNS = ((Case(slices=36), TR_MS, 1, 40), (Case(slices=36), TR_MS, 4, 25), (_HCP, 720.0, 1, 200))
"""Each with its TR, its scans at once and its repetitions."""


@contextmanager
def _server(bench: Bench) -> Iterator[tuple[int, psutil.Process]]:
    command = [*EPITRACR, "serve", "--port", "0", "--noise-store", str(bench.folder / "noise")]
    with subprocess.Popen(command, env=bench.environment, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            yield int(server.stderr.readline().rpartition(":")[2]), psutil.Process(server.pid)
        finally:
            server.terminate()


def _megabytes(server: psutil.Process, done: Event) -> list[float]:
    """Sample the memory of all the server's processes. Where the system tells, pages that they share count once."""
    samples: list[float] = []
    while not done.wait(1.0 if samples else 0.1):
        with suppress(psutil.Error):
            sizes = (one.memory_full_info() for one in (server, *server.children(recursive=True)))
            samples.append(sum(getattr(size, "pss", size.rss) for size in sizes) / 1e6)
    return samples


def _latencies(series: Series, port: int) -> Real:
    """Return the seconds from each image's last line to its return, in order of arrival."""
    replies = replay(series.xml, series.lines(), "127.0.0.1", port, realtime=True)
    return np.array([reply.latency for reply in replies if isinstance(reply, Returned)])


def live(bench: Bench) -> Iterator[Row]:
    """A scan has caught up with the first image after the first repetition that is back promptly."""
    yield "Live", "Images back", "Caught up in repetition", "Median", "99%", "Worst", "Memory: peak, midway, end"
    for full, tr_ms, scans, repetitions in _RUNS:
        case, done = bench.sized(full), Event()
        series = Series(case, 4, 200.0) if bench.quick else Series(case, repetitions, tr_ms)
        with _server(bench) as (port, server), ThreadPoolExecutor(scans + 1) as pool:
            memory = pool.submit(_megabytes, server, done)
            try:
                runs = [run[series.references :] for run in pool.map(_latencies, [series] * scans, [port] * scans)]
            finally:
                done.set()
        prompt = [np.flatnonzero(run[case.slices :] < _PROMPT_SECONDS) + case.slices for run in runs]
        caught_up = max(int(found[0]) if found.size else series.images for found in prompt)
        later, sizes = np.concatenate([run[caught_up:] for run in runs]), memory.result()
        times = [f"{1e3 * value:.0f} ms" for value in np.percentile(later, (50, 99, 100))] if later.size else []
        yield (
            f"{case}, TR {tr_ms / 1e3:g} s" + f", {scans} scans at once" * (scans > 1),
            f"{sum(map(len, runs))} of {scans * (series.images - series.references)}",
            str(caught_up // case.slices + 1) if times else "never",
            *(times or [""] * 3),
            f"{max(sizes):.0f}, {sizes[len(sizes) // 2]:.0f}, {sizes[len(sizes) * 19 // 20]:.0f} MB",
        )
