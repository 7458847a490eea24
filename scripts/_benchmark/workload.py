"""The scans that are measured, and the unit of time."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from statistics import median
from timeit import repeat

import numpy as np
import scipy.fft

from epitracr.data.headers import TICK_SECONDS, Flag, flagged
from epitracr.data.messages import Lines
from epitracr.formats.sinks import write_scan
from epitracr.simulate import Coils, Converter, Errors, Protocol, Reference, Slices, simulate

Row = tuple[str, ...]

TR_MS = 2000.0
_SIMULATED_REPETITIONS = 3


@dataclass(frozen=True)
class Case:
    """A Siemens scan with three navigators and a ramp-sampled readout that is twice oversampled."""

    matrix: int = 64
    coils: int = 32
    slices: int = 1
    shots: int = 1
    acceleration: int = 1

    def __str__(self) -> str:
        optional = {f"{self.slices} slices": self.slices, f"{self.shots} shots": self.shots}
        optional[f"R = {self.acceleration}"] = self.acceleration
        parts = [f"{self.matrix} x {self.matrix}", f"{self.coils} coils"]
        return ", ".join(parts + [text for text, count in optional.items() if count > 1])

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return self.coils, self.matrix // self.acceleration, 2 * self.matrix

    def protocol(self, repetitions: int, tr_ms: float = TR_MS) -> Protocol:
        return Protocol(
            matrix=(self.matrix, self.matrix),
            shots=self.shots,
            acceleration=self.acceleration,
            repetitions=repetitions,
            tr_ms=tr_ms,
            slices=Slices(count=self.slices),
            coils=Coils(count=self.coils),
            reference=Reference() if self.acceleration > 1 else None,
            errors=Errors(delay_drift=0.005, phase_drift=0.01, delay_per_slice=0.005, phase_per_slice=0.005),
            converter=Converter(style="siemens-epi"),
        )

    def fft_seconds(self) -> float:
        """Time one FFT unit: a single-threaded 2D FFT of the raw complex64 frame."""
        frame = np.random.default_rng(0).standard_normal((*self.frame_shape, 2), np.float32).view(np.complex64)[..., 0]
        return median(repeat(lambda: scipy.fft.fft2(frame, workers=1), number=1, repeat=41))


class Series:
    """A long scan that goes round a few simulated repetitions, since simulating takes longer than reconstructing."""

    def __init__(self, case: Case, repetitions: int, tr_ms: float = TR_MS) -> None:
        scan = simulate(case.protocol(repetitions, tr_ms))
        self.xml, self.frames, self._repetitions = scan.xml, repetitions * case.slices, repetitions
        self._ticks = round(case.shots * tr_ms / 1e3 / TICK_SECONDS)
        self._blocks = list(takewhile(lambda block: _repetition(block) < _SIMULATED_REPETITIONS, scan.lines()))

    def lines(self) -> Iterator[Lines]:
        for first in range(0, self._repetitions, _SIMULATED_REPETITIONS):
            for block in self._blocks:
                if first + _repetition(block) < self._repetitions and not (first and _is_reference(block)):
                    head = block.head.copy()
                    head["idx"]["repetition"] += first
                    head["acquisition_time_stamp"] += first * self._ticks
                    yield replace(block, head=head)


def _repetition(block: Lines) -> int:
    return int(block.head["idx"]["repetition"][0])


def _is_reference(block: Lines) -> bool:
    return bool(flagged(block.head, Flag.CALIBRATION).any())


@dataclass(frozen=True)
class Bench:
    """What all parts of one run share."""

    folder: Path
    quick: bool
    environment: dict[str, str] = field(default_factory=os.environ.copy)
    """As the user had it: Gadgetron must not inherit this process's limit on threads."""

    def sized(self, case: Case) -> Case:
        return replace(case, matrix=32, coils=8, slices=min(case.slices, 2)) if self.quick else case

    def write(self, series: Series, name: str) -> Path:
        path = self.folder / name
        write_scan(path, series.xml, series.lines(), overwrite=True)
        return path
