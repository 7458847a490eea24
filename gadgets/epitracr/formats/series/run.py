"""Collect the images of a run, and write them as series when it ends, however it ends."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, Protocol

from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.result import Result
from epitracr.formats.outputs import NoRoom, writing
from epitracr.formats.series.series import Series, divide
from epitracr.formats.series.spool import Spool
from epitracr.formats.series.stack import Stack, Variant

_MOST_WARNINGS = 20
_KEPT_ON_A_FULL_DISK = 0.9
"""The share of the volumes with which each attempt to write follows the last. Seven free half of the spool."""


class Format(Protocol):
    """A kind of output that needs the whole run."""

    def note(self, result: Result) -> object:
        """Return what to keep of an image besides its header and pixels, in the types of JSON."""

    def check(self, series: Sequence[Series]) -> None:
        """Refuse series whose files may not be written."""

    def faults(self, series: Series) -> Iterator[str]:
        """Yield what this format cannot say truly about a series."""

    def write(self, run: "Run", series: Sequence[Series]) -> list[Path]:
        """Write all files or none, and return those that hold images."""


class Run:
    """Takes the items of the chain in any order."""

    def __init__(self, path: Path, description: ScanDescription, form: Format, spool: Spool) -> None:
        self.lost: dict[FrameKey, str] = {}
        """Why each image is missing."""
        self.warnings: list[str] = []
        """The first few about the scan as a whole."""
        self.complete = True
        """False after an error, or if less arrived than the header states."""
        self.notices: list[Notice] = []
        """What the user must know about the files, once they are written."""
        self.written: list[Path] = []
        self._path, self._description, self._format, self._spool = path, description, form, spool
        self._stacks: dict[tuple[bool, Variant], Stack] = {}

    def add(self, item: Result | Notice) -> None:
        if isinstance(item, Result):
            self._add_image(item)
            return
        self.complete &= not item.incomplete
        if item.level == "lost" and item.key is not None:
            self.lost[item.key] = item.text
        elif item.level != "info" and item.text not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(item.text)

    def finish(self) -> None:
        """Write the files, if there are any images. On a full disk they get the first volumes, as many as fit."""
        try:
            self._write()
        except NoRoom:
            repetitions = self._repetitions()
            if self._end_before(repetitions[int(_KEPT_ON_A_FULL_DISK * len(repetitions))]):
                self.finish()
            raise

    def _add_image(self, result: Result) -> None:
        key = result.single_band, Variant.of(result.key)
        stack = self._stacks.get(key) or Stack(self._spool, result)
        try:
            with writing(self._path):
                stack.add(result, self._format.note(result))
        except NoRoom:
            self._end_before(result.key.repetition)
            raise
        if key not in self._stacks:
            self._stacks[key] = stack
            self._format.check(self._series())  # Now, and not when an hour's work is done.

    def _write(self) -> None:
        if self.written or not (series := self._series()):
            return
        self._format.check(series)
        with writing(self._path):
            self.written = self._format.write(self, series)
        for one in series:
            for fault in (*self._format.faults(one), *one.faults()):
                self._tell("warning", fault)
            if noise := one.noise_volumes:
                self._tell("info", f"Volumes without RF, counted from 0: {', '.join(map(str, noise))}.")

    def _series(self) -> list[Series]:
        return list(divide(self._description, list(self._stacks.values()), self.lost))

    def _repetitions(self) -> list[int]:
        return sorted({repetition for stack in self._stacks.values() for repetition in stack.volumes})

    def _end_before(self, repetition: int) -> bool:
        """Give up this repetition and the later ones for want of room, unless that leaves nothing."""
        if repetition <= min(self._repetitions(), default=repetition):
            return False
        self._spool.cut_after(max(stack.end_before(repetition) for stack in self._stacks.values()))
        self._stacks = {key: stack for key, stack in self._stacks.items() if stack.volumes}
        self.lost = {key: text for key, text in self.lost.items() if key.repetition < repetition}
        self.complete = False
        return True

    def _tell(self, level: Literal["info", "warning"], text: str) -> None:
        if (notice := Notice(level, text)) not in self.notices:
            self.notices.append(notice)


@contextmanager
def collect(path: Path, description: ScanDescription, form: Format) -> Iterator[Run]:
    """Collect a run and write it on exit, even after an error. The images wait in a nameless file beside `path`."""
    with writing(path):
        file = tempfile.TemporaryFile(buffering=0, dir=path.parent)  # noqa: SIM115
    with file:
        run = Run(path, description, form, Spool(file))
        try:
            yield run
        except BaseException:
            run.complete = False
            raise
        finally:
            try:
                run.finish()
            except KeyboardInterrupt:  # All is computed, so only a second one gives it up.
                run.finish()
                raise
