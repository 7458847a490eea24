"""One core against two, as `taskset` grants them."""

import os
import shutil
import sys
from collections.abc import Iterator

from _benchmark.programs import Program, epitracr
from _benchmark.throughput import steady
from _benchmark.workload import Bench, Case, Row, Series

_TRIALS = 5


def cores(bench: Bench) -> Iterator[Row]:
    """Python's start is what the same command takes for one tiny image."""
    if sys.platform != "linux" or not shutil.which("taskset") or len(allowed := sorted(os.sched_getaffinity(0))) < 2:
        print("Skipped: this needs taskset and two cores.", file=sys.stderr)
        return
    case, output = bench.sized(Case(96, slices=12)), bench.folder / "images.mrd"
    programs = [Program(("taskset", "-c", ",".join(map(str, allowed[:n])), *epitracr().arguments)) for n in (1, 2)]
    scans = bench.write(Series(Case(16, coils=2), 1), "short.mrd"), bench.write(Series(case, 8), "long.mrd")
    trials = [
        [program.run(bench, scan, output).seconds for program in programs for scan in scans]
        for _ in range(1 if bench.quick else _TRIALS)
    ]
    one_start, one, two_start, two = map(min, zip(*trials, strict=True))
    one, two = one - one_start, two - two_start
    yield str(case), "One core", "Two cores", "Ratio"
    yield "8 repetitions with their calibration", f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}"
    first, second = steady(bench, case, programs)
    yield "Steady time per frame, FFT units", str(first), str(second), f"{first.seconds / second.seconds:.2f}"
