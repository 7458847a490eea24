"""The scans that are measured, and the unit of time."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from statistics import median
from timeit import repeat

import numpy as np
import scipy.fft

from epitracr.data.headers import TICK_SECONDS
from epitracr.data.messages import Lines
from epitracr.formats.sinks import write_scan
from epitracr.simulate import Coils, Converter, Errors, Multiband, Protocol, Reference, Slices, Subject, simulate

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
    multiband: int = 1
    breathing: bool = False
    rows: int | None = None
    """If the matrix is not square."""

    def __str__(self) -> str:
        optional = {f"{self.slices} slices": self.slices, f"{self.shots} shots": self.shots}
        optional |= {f"R = {self.acceleration}": self.acceleration, f"multiband {self.multiband}": self.multiband}
        parts = [f"{self.matrix} x {self.rows or self.matrix}", f"{self.coils} coils"]
        return ", ".join(
            parts + [text for text, count in optional.items() if count > 1] + ["breathing"] * self.breathing
        )

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return self.coils, (self.rows or self.matrix) // self.acceleration, 2 * self.matrix

    @property
    def groups(self) -> int:
        return self.slices // self.multiband

    def protocol(self, repetitions: int, tr_ms: float = TR_MS) -> Protocol:
        """A multiband scan's slices differ by 0.4 steps and 0.9 rad across the stack."""
        apart = (0.4 / self.slices, 0.9 / self.slices) if self.multiband > 1 else (0.005, 0.005)
        return Protocol(
            matrix=(self.rows or self.matrix, self.matrix),
            shots=self.shots,
            acceleration=self.acceleration,
            repetitions=repetitions,
            tr_ms=tr_ms,
            te_ms=25 if self.breathing else None,
            slices=Slices(count=self.slices),
            multiband=Multiband(factor=self.multiband, shift=3),
            coils=Coils(count=self.coils),
            reference=Reference() if self.acceleration > 1 else None,
            errors=Errors(delay_drift=0.005, phase_drift=0.01, delay_per_slice=apart[0], phase_per_slice=apart[1]),
            subject=Subject(breathing_hz=4 * self.breathing, breath_ms=2.9 * tr_ms),
            converter=Converter(style="siemens-epi"),
        )

    def fft_seconds(self) -> float:
        """Time one FFT unit: a single-threaded 2D FFT of the raw complex64 frame."""
        frame = np.random.default_rng(0).standard_normal((*self.frame_shape, 2), np.float32).view(np.complex64)[..., 0]
        return median(repeat(lambda: scipy.fft.fft2(frame, workers=1), number=1, repeat=41))


class Series:
    """A long scan that goes round a few simulated repetitions, since simulating takes longer than reconstructing."""

    def __init__(self, case: Case, repetitions: int, tr_ms: float = TR_MS) -> None:
        self.scan, self._repetitions = simulate(case.protocol(repetitions, tr_ms)), repetitions
        self.xml, self.frames = self.scan.xml, repetitions * case.groups
        self.references = case.slices * (case.multiband > 1)
        """The images of a single-band reference."""
        self.images = repetitions * case.slices + self.references
        self._ticks = round(case.shots * tr_ms / 1e3 / TICK_SECONDS)
        self._lead, self._blocks = _simulated(case, tr_ms, min(repetitions, _SIMULATED_REPETITIONS))

    def lines(self) -> Iterator[Lines]:
        yield from self._lead
        for first in range(0, self._repetitions, _SIMULATED_REPETITIONS):
            for block in self._blocks:
                if first + block.head["idx"]["repetition"][0] < self._repetitions:
                    head = block.head.copy()
                    head["idx"]["repetition"] += first
                    head["acquisition_time_stamp"] += first * self._ticks
                    yield replace(block, head=head)


@lru_cache(maxsize=1)
def _simulated(case: Case, tr_ms: float, repetitions: int) -> tuple[list[Lines], list[Lines]]:
    """Return the blocks of the references, and those of the images."""
    blocks = list(simulate(case.protocol(repetitions, tr_ms)).lines())
    first = len(blocks) - repetitions * case.groups * case.shots
    return blocks[:first], blocks[first:]


@dataclass(frozen=True)
class Bench:
    """What all parts of one run share."""

    folder: Path
    quick: bool
    environment: dict[str, str] = field(default_factory=os.environ.copy)
    """As the user had it: Gadgetron must not inherit this process's limit on threads."""

    def sized(self, case: Case) -> Case:
        small = replace(case, matrix=32, rows=None, coils=8, slices=min(case.slices, 2), shots=min(case.shots, 4))
        return replace(small, multiband=min(case.multiband, 2)) if self.quick else case

    def write(self, series: Series, name: str) -> Path:
        path = self.folder / name
        write_scan(path, series.xml, series.lines(), overwrite=True)
        return path
