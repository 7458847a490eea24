"""Steady time per frame and peak memory, from a stream file to a stream file."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

from _benchmark.programs import Program, epitracr, gadgetron
from _benchmark.workload import Bench, Case, Row, Series

_LONG_RUN_BYTES = 2e9
_MOST_FRAMES = 1500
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


def _steady(bench: Bench, case: Case, programs: list[Program], frames: float | None = None) -> list[Steady]:
    """Take the difference between a long run and a short one, the fastest of a few trials for each."""
    frames = frames or min(_LONG_RUN_BYTES / (8 * prod(case.frame_shape)), _MOST_FRAMES)
    repetitions = 3 if bench.quick else max(round(frames / case.slices), 3)
    short, long = Series(case, max(repetitions // 10, 2)), Series(case, repetitions)
    scans = [(bench.write(series, f"{name}.mrd"), series.frames) for name, series in (("short", short), ("long", long))]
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
    for case in map(bench.sized, (Case(160), Case(64), Case(160, acceleration=2), Case(160, shots=4))):
        peer = gadgetron(bench, accelerated=case.acceleration > 1)
        ours, *others = _steady(bench, case, [epitracr(), peer] if peer else [epitracr()])
        (paper,) = _steady(bench, case, [epitracr("--config", "paper")], _PAPER_FRAMES)
        theirs = [str(others[0]), f"{others[0].seconds / ours.seconds:.1f}"] if others else ["not on PATH", ""]
        yield str(case), str(ours), *theirs, str(paper)


def growth(bench: Bench) -> Iterator[Row]:
    yield "Scan", "Time per frame, FFT units", "Processor time, both threads", "Peak memory"
    cases = [Case(64), Case(128), Case(256), Case(128, coils=8), Case(128, coils=64), Case(slices=12), Case(slices=36)]
    for case in dict.fromkeys(map(bench.sized, cases)):
        (ours,) = _steady(bench, case, [epitracr()])
        yield str(case), str(ours), f"{1e3 * ours.processor_seconds:.1f} ms", f"{ours.megabytes:.0f} MB"


def memory(bench: Bench) -> Iterator[Row]:
    case, lengths = bench.sized(Case(slices=2)), (3, 6) if bench.quick else (60, 600)
    yield f"Peak memory, {case}", *(f"{length} repetitions" for length in lengths), "Ratio"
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
        short, long = (program.run(bench, scan, bench.folder / output).megabytes for scan in scans)
        yield name, f"{short:.0f} MB", f"{long:.0f} MB", f"{long / short:.2f}"
