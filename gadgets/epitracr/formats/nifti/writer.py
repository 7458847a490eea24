"""Write a run as 4D NIfTI files with BIDS sidecars, and a table of its frames."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey
from epitracr.data.result import Result
from epitracr.formats.nifti.file import write_nifti
from epitracr.formats.nifti.gradients import gradient_files
from epitracr.formats.nifti.names import SeriesName
from epitracr.formats.nifti.sidecar import OWN_FIELD, bids_fields, own_fields
from epitracr.formats.nifti.table import Row, frame_columns, frame_figures, frame_row, write_table
from epitracr.formats.outputs import check_output, staged
from epitracr.formats.series.parts import PARTS, choose_parts
from epitracr.formats.series.run import Run, collect
from epitracr.formats.series.series import Series, orientation_is_overridden
from epitracr.settings import Settings

VolumeCells = Callable[[], Mapping[int, Row]]


def open_nifti(
    path: Path,
    description: ScanDescription,
    settings: Settings,
    *,
    overwrite: bool = False,
    volume_cells: VolumeCells = dict,
) -> AbstractContextManager[Run]:
    """Collect a run and write it on exit. `volume_cells` then gives further cells of the table, by repetition."""
    name = SeriesName.of(path)
    parts = choose_parts(settings, name.part)
    return collect(path, description, _Nifti(name, parts, description, settings, overwrite, volume_cells))


@dataclass
class _Nifti:
    name: SeriesName
    parts: tuple[str, ...]
    description: ScanDescription
    settings: Settings
    overwrite: bool
    volume_cells: VolumeCells
    sets: int = 0
    shots: int = 0
    """The most echo sets of any image, and the most shots with a field."""

    def note(self, result: Result) -> Row:
        self.sets = max(self.sets, len(result.estimates.delay))
        self.shots = max(self.shots, len(result.estimates.field_hz))
        return frame_figures(result)

    def check(self, series: Sequence[Series]) -> None:
        for one in series:
            ends = [self.name.extension, ".json", *gradient_files(one)]
            for path in (self._table(one), *(self._named(one, part).file(end) for part in self.parts for end in ends)):
                if path.parent.exists():
                    check_output(path, overwrite=self.overwrite)

    def faults(self, series: Series) -> Iterator[str]:
        yield from series.grid.faults
        if series.stack.moved:
            yield "The slices move during the run. The affine holds for the first image of each."
        if orientation_is_overridden(self.description, series.stack):
            yield "output.orientation overrides the vendor's convention: check the sign of PhaseEncodingDirection."

    def write(self, run: Run, series: Sequence[Series]) -> list[Path]:
        with ExitStack() as drafts:

            def draft(path: Path) -> Path:
                return drafts.enter_context(staged(path, overwrite=self.overwrite))

            for table in dict.fromkeys(map(self._table, series)):
                table.parent.mkdir(parents=True, exist_ok=True)
                self._write_table(draft(table), run, [one for one in series if self._table(one) == table])
            for one in series:
                for part in self.parts:
                    name = self._named(one, part)
                    for end, text in {".json": self._sidecar(run, one, name), **gradient_files(one)}.items():
                        draft(name.file(end)).write_text(text, encoding="utf-8")
                    write_nifti(draft(name.image), one, _volumes(one, part))
        return [self._named(one, part).image for one in series for part in self.parts]

    def _named(self, series: Series, part: str) -> SeriesName:
        return self.name.of_series({**series.entities, "part": part}, single_band=series.single_band)

    def _table(self, series: Series) -> Path:
        """Series share a table if they share their volumes, and their counters tell their rows apart."""
        return self.name.of_series({"dir": series.entities.get("dir", "")}, single_band=series.single_band).table

    def _sidecar(self, run: Run, series: Series, name: SeriesName) -> str:
        own = own_fields(run, series, [*self.faults(series), *series.faults()], self._table(series), self.settings)
        return json.dumps({**bids_fields(self.description, series, name), OWN_FIELD: own}, indent=2) + "\n"

    def _write_table(self, path: Path, run: Run, series: Sequence[Series]) -> None:
        cells = {} if series[0].single_band else self.volume_cells()
        rows = (
            {**row, **cells.get(one.repetitions[volume], {})}
            for volume in range(max(len(one.repetitions) for one in series))
            for one in series
            if volume < len(one.repetitions)
            for row in _rows(one, volume, run.lost)
        )
        write_table(path, [*frame_columns(self.sets, self.shots), *next(iter(cells.values()), ())], rows)


def _volumes(series: Series, part: str) -> Iterator[NDArray[Any]]:
    """Yield arrays [k, y, x], with zeros where an image is missing."""
    zeros = np.zeros_like(series.stack.first.image.pixels)
    for repetition in series.repetitions:
        images = (series.stack.image(repetition, counter) for counter in series.grid.slices)
        yield PARTS[part](np.array([image.pixels if image else zeros for image in images]))


def _rows(series: Series, volume: int, lost: Mapping[FrameKey, str]) -> Iterator[Row]:
    """Yield the rows of a volume, and of the lost slices that have no place in it."""
    repetition = series.repetitions[volume]
    places = {counter: k for k, counter in enumerate(series.grid.slices) if counter is not None}
    for counter in [*places, *series.unplaced]:
        key = FrameKey(repetition, counter, *series.variant)
        figures = series.stack.note(repetition, counter) or lost.get(key, "Never arrived.")
        yield frame_row(key, volume, places.get(counter), figures)
