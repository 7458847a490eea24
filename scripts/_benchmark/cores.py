"""One core against two, as `taskset` grants them."""

import os
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from _benchmark.programs import Program, epitracr
from _benchmark.throughput import steady
from _benchmark.workload import Bench, Case, Row, Series

_TRIALS = 7


def _on(allowed: list[int]) -> Program:
    return Program(("taskset", "-c", ",".join(map(str, allowed)), *epitracr().arguments))


def _side_by_side(bench: Bench, scan: Path, allowed: list[int]) -> float:
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(_on([core]).run, bench, scan, bench.folder / f"{core}.mrd") for core in allowed[:2]]
    return max(run.result().seconds for run in runs)


def cores(bench: Bench) -> Iterator[Row]:
    """Python's start is what the same command takes for two tiny images."""
    if sys.platform != "linux" or not shutil.which("taskset") or len(allowed := sorted(os.sched_getaffinity(0))) < 2:
        print("Skipped: this needs taskset and two cores.", file=sys.stderr)
        return
    case, output = bench.sized(Case(96, slices=12)), bench.folder / "images.mrd"
    programs = [_on(allowed[:1]), _on(allowed[:2])]
    scans = bench.write(Series(Case(16, coils=2, slices=2), 1), "short.mrd"), bench.write(Series(case, 8), "long.mrd")
    trials = [
        [
            *(program.run(bench, scan, output).seconds for program in programs for scan in scans),
            _side_by_side(bench, scans[1], allowed),
        ]
        for _ in range(1 if bench.quick else _TRIALS)
    ]
    one_start, one, two_start, two, both = map(min, zip(*trials, strict=True))
    one, two, both = one - one_start, two - two_start, both - one_start
    yield str(case), "One core", "Two cores", "Ratio"
    yield "8 repetitions with their calibration", f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}"
    yield (
        "The machine's limit: two such runs, each on one core",
        f"{2 * one:.2f} s",
        f"{both:.2f} s",
        f"{2 * one / both:.2f}",
    )
    first, second = steady(bench, case, programs)
    yield "Steady time per frame, FFT units", str(first), str(second), f"{first.seconds / second.seconds:.2f}"
