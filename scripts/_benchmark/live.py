"""Scans at the scanner's pace through `epitracr serve`, with the clients on the same machine."""

import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from _benchmark.programs import EPITRACR
from _benchmark.workload import TR_MS, Bench, Case, Row, Series
from epitracr.data.arrays import Real
from epitracr.server.replay import Returned, replay

_PROMPT_SECONDS = 0.05


@contextmanager
def _server(bench: Bench) -> Iterator[int]:
    command = [*EPITRACR, "serve", "--port", "0", "--noise-store", str(bench.folder / "noise")]
    with subprocess.Popen(command, env=bench.environment, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            yield int(server.stderr.readline().rpartition(":")[2])
        finally:
            server.terminate()


def _latencies(series: Series, port: int) -> Real:
    """Return the seconds from each image's last line to its return, in order of arrival."""
    replies = replay(series.xml, series.lines(), "127.0.0.1", port, realtime=True)
    return np.array([reply.latency for reply in replies if isinstance(reply, Returned)])


def live(bench: Bench) -> Iterator[Row]:
    """A scan has caught up with the first image after the first repetition that is back promptly."""
    case, tr_ms = bench.sized(Case(slices=36)), 200.0 if bench.quick else TR_MS
    yield f"Live, {case}, TR {tr_ms / 1e3:g} s", "Images back", "Caught up in repetition", "Median", "99%", "Worst"
    with _server(bench) as port:
        for scans, repetitions in ((1, 100), (4, 40)):
            series = Series(case, 4 if bench.quick else repetitions, tr_ms)
            with ThreadPoolExecutor(scans) as pool:
                runs = list(pool.map(_latencies, [series] * scans, [port] * scans))
            prompt = [np.flatnonzero(run[case.slices :] < _PROMPT_SECONDS) + case.slices for run in runs]
            caught_up = max(int(found[0]) if found.size else series.frames for found in prompt)
            later = np.concatenate([run[caught_up:] for run in runs])
            times = [f"{1e3 * value:.0f} ms" for value in np.percentile(later, (50, 99, 100))] if later.size else []
            yield (
                "One scan" if scans == 1 else f"{scans} scans at once",
                f"{sum(map(len, runs))} of {scans * series.frames}",
                str(caught_up // case.slices + 1) if times else "never",
                *(times or [""] * 3),
            )
