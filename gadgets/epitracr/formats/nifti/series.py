"""Write a run as 4D NIfTI files with BIDS sidecars, and a table of its frames."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

from epitracr import __version__
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import Result
from epitracr.formats.nifti.file import write_nifti
from epitracr.formats.nifti.geometry import Grid, fit_grid
from epitracr.formats.nifti.names import SeriesName
from epitracr.formats.nifti.sidecar import OWN_FIELD, VERSION, bids_fields, orientation_is_overridden
from epitracr.formats.nifti.stack import Stack, Variant
from epitracr.formats.nifti.table import Row, frame_columns, frame_row, write_table
from epitracr.formats.nifti.timing import Timing, find_timing
from epitracr.formats.outputs import check_output, staged, writing
from epitracr.settings import Settings

_MOST_VOLUMES_FILLED = 10
"""For each volume that arrived. Beyond that, the repetition counter is more likely wrong than the data missing."""
_MOST_WARNINGS = 20


class Series:
    """Collects the images of a run in any order."""

    def __init__(
        self, name: SeriesName, description: ScanDescription, settings: Settings, spool: IO[bytes], *, overwrite: bool
    ) -> None:
        self.notices: list[Notice] = []
        """What the user must know about the files, once they are written."""
        self._name, self._description, self._settings, self._spool = name, description, settings, spool
        self._overwrite = overwrite
        self._stacks: dict[Variant, Stack] = {}
        self._lost: dict[FrameKey, str] = {}
        self._warnings: list[str] = []
        self._sets = 0

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Result):
            variant = Variant.of(item.key)
            if variant not in self._stacks:
                self._stacks[variant] = Stack(self._spool, item)
            with writing(self._name.image):
                self._stacks[variant].add(item)
            self._sets = max(self._sets, len(item.estimates.delay))
        elif item.level == "lost" and item.key is not None:
            self._lost[item.key] = item.text
        elif item.level != "info" and item.text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.append(item.text)

    def finish(self, *, complete: bool) -> None:
        """Write the files, if there are any images. `complete` is False if the run ended in an error."""
        if not (repetitions := self._time_axis()):
            return
        names, grids = self._names(), self._grids()
        for name in names.values():
            check_output(name.image, overwrite=self._overwrite)
            check_output(name.sidecar, overwrite=self._overwrite)
        for variant, name in names.items():
            self._write_stack(variant, name, grids[variant], repetitions, complete=complete)
        with staged(self._name.table, overwrite=self._overwrite) as path:
            write_table(path, frame_columns(self._sets), self._rows(grids, repetitions))
        if list(names.values()) != [self._name]:
            self._tell("info", f"The series went to {', '.join(name.image.name for name in names.values())}.")

    def _time_axis(self) -> Sequence[int]:
        """Return the repetition of each volume: a range, unless the counter leaps."""
        arrived = {repetition for stack in self._stacks.values() for repetition in stack.repetitions()}
        if not arrived:
            return ()
        known = arrived | {key.repetition for key in self._lost}
        span = range(min(known), max(known) + 1)
        return span if len(span) <= _MOST_VOLUMES_FILLED * len(known) else sorted(known)

    def _names(self) -> dict[Variant, SeriesName]:
        varying = [field for field in Variant._fields if len({getattr(v, field) for v in self._stacks}) > 1]
        names = {}
        for variant in sorted(self._stacks):
            name = self._name.with_entity("echo", str(variant.contrast + 1)) if "contrast" in varying else self._name
            label = "".join(f"{field}{getattr(variant, field) + 1}" for field in varying if field != "contrast")
            names[variant] = name.with_entity("acq", label) if label else name
        return names

    def _grids(self) -> dict[Variant, Grid]:
        planes = {counter: plane for stack in self._stacks.values() for counter, plane in stack.planes.items()}
        absent = {key.slice for key in self._lost}
        return {variant: fit_grid(planes | stack.planes, absent) for variant, stack in sorted(self._stacks.items())}

    def _write_stack(
        self, variant: Variant, name: SeriesName, grid: Grid, repetitions: Sequence[int], *, complete: bool
    ) -> None:
        stack = self._stacks[variant]
        timing = find_timing(self._description, stack, grid.slices)
        if not isinstance(repetitions, range):
            timing = Timing(fault="The repetition counter leaps, so the volumes are stored without gaps or timing.")
        zeroed = [
            {"Volume": volume, "Slices": missing}
            for volume, repetition in enumerate(repetitions)
            if (missing := [k for k, counter in enumerate(grid.slices) if not stack.has(repetition, counter)])
        ]
        faults = [*grid.faults, *self._faults(stack, timing, len(zeroed))]
        for fault in faults:
            self._tell("warning", fault)

        with staged(name.image, overwrite=self._overwrite) as path:
            volumes, dtype = stack.volumes(repetitions, grid.slices), stack.first.image.pixels.dtype
            write_nifti(path, grid, volumes, count=len(repetitions), dtype=dtype, seconds=timing.volume)
        own = {
            "Version": VERSION,
            "SoftwareVersion": __version__,
            "Complete": complete,
            "FirstRepetition": repetitions[0],
            "ZeroFilled": zeroed,
            "Warnings": [*self._warnings, *faults],
            "Table": self._name.table.name,
            "Counters": variant._asdict(),
            "Settings": self._settings.model_dump(),
        }
        fields = {**bids_fields(self._description, stack.first, name, grid, timing), OWN_FIELD: own}
        with staged(name.sidecar, overwrite=self._overwrite) as path:
            path.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")

    def _faults(self, stack: Stack, timing: Timing, zeroed: int) -> Iterator[str]:
        if timing.fault:
            yield timing.fault
        if zeroed:
            yield (
                f"Missing frames are stored as zeros in {zeroed} of the volumes. Censor those in the analysis: "
                "the sidecar and the table list them."
            )
        if stack.moved:
            yield "The slices move during the run. The affine holds for the first image of each."
        if orientation_is_overridden(self._description, stack.first.sampling):
            yield "output.orientation overrides the vendor's convention: check the sign of PhaseEncodingDirection."

    def _rows(self, grids: dict[Variant, Grid], repetitions: Sequence[int]) -> Iterator[Row]:
        counters = {key.slice for key in self._lost}
        for volume, repetition in enumerate(repetitions):
            for variant, grid in grids.items():
                stack = self._stacks[variant]
                places = {counter: k for k, counter in enumerate(grid.slices) if counter is not None}
                for counter in [*places, *sorted(counters - set(places))]:
                    key = FrameKey(repetition, counter, *variant)
                    present = stack.has(repetition, counter)
                    figures = stack.figures(repetition, counter) if present else self._lost.get(key, "Never arrived.")
                    yield frame_row(key, volume, places.get(counter), figures)

    def _tell(self, level: Literal["info", "warning"], text: str) -> None:
        if (notice := Notice(level, text)) not in self.notices:
            self.notices.append(notice)


@contextmanager
def open_series(
    path: Path | str, description: ScanDescription, settings: Settings, *, overwrite: bool = False
) -> Iterator[Series]:
    """Collect a run and write it on exit, even after an error. The frames wait in a file beside `path`."""
    name = SeriesName.of(Path(path))
    for output in (name.image, name.sidecar, name.table):
        check_output(output, overwrite=overwrite)
    with tempfile.TemporaryFile(dir=name.folder) as spool:
        series, complete = Series(name, description, settings, spool, overwrite=overwrite), False
        try:
            yield series
            complete = True
        finally:
            with writing(path):
                series.finish(complete=complete)
