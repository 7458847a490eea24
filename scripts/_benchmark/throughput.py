"""Steady time per frame and peak memory, from a stream file to a stream file."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

from _benchmark.programs import Cost, Program, epitracr, gadgetron
from _benchmark.workload import Bench, Case, Row, Series
from _twix import Measurement, protocol_of, write_twix

_LONG_RUN_BYTES = 1.2e9
_MOST_FRAMES = 600
_PAPER_FRAMES = 12
_TRIALS = 3


class Steady(NamedTuple):
    """What each further frame costs, which leaves out start-up and calibration."""

    seconds: float
    processor_seconds: float
    unit: float
    """The seconds of an FFT unit, timed between the runs."""
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds / self.unit:.1f} ({1e3 * self.seconds:.1f} ms)"


def steady(bench: Bench, case: Case, programs: list[Program], frames: float | None = None) -> list[Steady]:
    """Take the difference between a long run and a short one, the fastest of a few trials for each."""
    frames = frames or min(_LONG_RUN_BYTES / (8 * prod(case.frame_shape)), _MOST_FRAMES)
    repetitions = 3 if bench.quick else max(round(frames / case.groups), 3)
    short, long = Series(case, max(repetitions // 10, 2)), Series(case, repetitions)
    scans = [(bench.write(series, f"{name}.mrd"), series.images) for name, series in (("short", short), ("long", long))]
    further, results = long.frames - short.frames, []
    for program in programs:
        trials = [
            (
                *(program.run(bench, scan, bench.folder / "images.mrd", count) for scan, count in scans),
                case.fft_seconds(),
            )
            for _ in range(1 if bench.quick else _TRIALS)
        ]
        first, second, unit = map(min, zip(*trials, strict=True))
        processor_seconds = second.processor_seconds - first.processor_seconds
        results.append(
            Steady((second.seconds - first.seconds) / further, processor_seconds / further, unit, second.megabytes)
        )
    return results


def speed(bench: Bench) -> Iterator[Row]:
    yield "Steady time per frame, FFT units", "epitracr", "Gadgetron", "Gadgetron over epitracr", "`tracr-paper`"
    cases = Case(160), Case(64), Case(160, acceleration=2), Case(160, shots=4), Case(160, shots=4, breathing=True)
    for case in map(bench.sized, cases):
        peer = gadgetron(bench, accelerated=case.acceleration > 1)
        ours, *others = steady(bench, case, [epitracr(), peer] if peer else [epitracr()])
        (paper,) = steady(bench, case, [epitracr("--config", "paper")], _PAPER_FRAMES)
        theirs = [str(others[0]), f"{others[0].seconds / ours.seconds:.1f}"] if others else ["not on PATH", ""]
        yield str(case), str(ours), *theirs, str(paper)


def growth(bench: Bench) -> Iterator[Row]:
    yield "Scan", "Time per frame, FFT units", "Processor time", "Peak memory"
    cases = [Case(64), Case(128), Case(256), Case(128, coils=8), Case(128, coils=64), Case(slices=12), Case(slices=36)]
    cases += [Case(96, slices=8, multiband=8), Case(96, slices=32, multiband=8)]
    for case in dict.fromkeys(map(bench.sized, cases)):
        (ours,) = steady(bench, case, [epitracr()])
        yield str(case), str(ours), f"{1e3 * ours.processor_seconds:.1f} ms", f"{ours.megabytes:.0f} MB"


def memory(bench: Bench) -> Iterator[Row]:
    case, lengths = bench.sized(Case(slices=2)), (3, 6) if bench.quick else (60, 600)
    yield f"Peak memory and time, {case}", *(f"{length} repetitions" for length in lengths), "Ratio of memory"
    scans = [
        bench.write(Series(case, length), f"{name}.mrd")
        for name, length in zip(("short", "long"), lengths, strict=True)
    ]
    outputs = {
        "Stream": (epitracr(), "images.mrd"),
        "HDF5": (epitracr(), "images.h5"),
        "NIfTI and report": (epitracr("--report", str(bench.folder / "report.html")), "bold.nii.gz"),
    }
    for name, (program, output) in outputs.items():
        yield _growth(name, *(program.run(bench, scan, bench.folder / output) for scan in scans))
    for path, series in zip(scans, (Series(case, length) for length in lengths), strict=True):
        write_twix(path, [Measurement(protocol_of(series.scan), series.lines())])
    yield _growth(
        "Siemens .dat to a stream", *(epitracr().run(bench, one, bench.folder / "images.mrd") for one in scans)
    )


def _growth(name: str, short: Cost, long: Cost) -> Row:
    costs = (f"{cost.megabytes:.0f} MB, {cost.seconds:.1f} s" for cost in (short, long))
    return name, *costs, f"{long.megabytes / short.megabytes:.2f}"
