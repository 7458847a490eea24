"""Open a scan or its images. The format is told by content, and `-` is standard input."""

import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from io import FileIO
from pathlib import Path
from typing import NamedTuple

from epitracr.data.description import ScanDescription
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError, UsageError
from epitracr.formats import foreign
from epitracr.formats.measurements import Measurement, choose
from epitracr.formats.mrd import hdf5_reader, stream_reader, wire
from epitracr.formats.mrd.stream_reader import Stream

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TWIX = re.compile(rb"\0{4}[\x01-\x40]\0{3}|.{4}[\x01-\x40]\0{3}(Config|Dicom|Meas|MeasYaps)\0", re.DOTALL)
"""Since VD, a count of up to 64 measurements. Before, the protocol's length, a count of its parts and a name."""
_PIPE_BYTES = 1 << 20
"""The most that Linux grants a user by default."""


@dataclass(frozen=True, eq=False)
class Source:
    """An open scan."""

    xml: bytes
    """The header: byte for byte if the file has one, or else made from the protocol and the sequence."""
    description: ScanDescription
    lines: Iterator[Lines]
    """Can be read once. If the input is cut short, it raises InputError after the last whole line."""
    reference: tuple[ScanDescription, Iterator[Lines]] | None = None
    """A reference that the file holds as a measurement of its own. Noise from such a one leads `lines`."""
    contents: str = ""
    """Which of the file's measurements are read. Empty if it has only one."""


@contextmanager
def open_scan(path: Path | str, *, sequence: Path | None = None, measurement: str | None = None) -> Iterator[Source]:
    """Open a scan for reading. All but its header and lines is passed over.

    `sequence` is the Pulseq file that made the scan. `measurement` is the number, from 1, or the name of one of several
    measurements in the file.
    """
    with (
        _open(path, twice=sequence is not None) as file,
        _measurements(file, every=measurement is not None) as measurements,
    ):
        choice = choose(measurements, measurement, file.stream.name)
        scan = _described(choice.scan, sequence, Path(path))
        reference = (choice.reference.description, choice.reference.read()) if choice.reference else None
        yield Source(scan.xml, scan.description, choice.with_noise(scan.read()), reference, str(choice))


def read_images(path: Path | str) -> Iterator[Image]:
    """Yield the images in a file."""
    with _open(path) as file:
        if file.format is _Format.HDF5 and file.path:
            yield from hdf5_reader.read_images(file.path)
        elif file.format is _Format.STREAM:
            yield from (message for message in file.stream.messages() if isinstance(message, Image))


class _Format(Enum):
    STREAM = auto()
    HDF5 = auto()
    TWIX = auto()


class _File(NamedTuple):
    format: _Format
    stream: Stream
    path: Path | None
    """Where it can be read more than once. None for a stream from a pipe."""


@contextmanager
def _measurements(file: _File, *, every: bool) -> Iterator[list[Measurement]]:
    if file.path is None:
        yield [stream_reader.piped_measurement(file.stream)]
    elif file.format is _Format.STREAM:
        yield stream_reader.list_measurements(file.path, every=every)
    elif file.format is _Format.HDF5:
        with hdf5_reader.open_measurements(file.path) as measurements:
            yield measurements
    else:
        from epitracr.formats.twix.file import list_measurements

        yield list_measurements(file.path, file.stream.name)


def _described(scan: Measurement, sequence: Path | None, path: Path) -> Measurement:
    if sequence:
        from epitracr.formats.pulseq.match import with_sequence

        return with_sequence(scan, sequence)
    if scan.needs_sequence and scan.opening.coils:
        beside = path.with_name(f"{path.stem}.seq")
        raise InputError(
            f"{path} was measured with Pulseq, so only its sequence tells what the lines are. "
            f"Give that with --sequence {beside if beside.is_file() else 'FILE.seq'}."
        )
    return scan


@contextmanager
def _open(name: Path | str, *, twice: bool = False) -> Iterator[_File]:
    """A pipe is copied to a temporary file if its lines are needed `twice`."""
    path, piped = Path(name), str(name) == "-"
    with ExitStack() as stack:
        file = stack.enter_context(_standard_input() if piped else _open_file(path))
        _widen_pipe(file)
        stream = Stream(file, "Standard input" if piped else str(path))
        format_ = _format_of(stream.peek(foreign.SIGNATURE_BYTES), stream.name, path)
        if file.seekable() and not piped:
            yield _File(format_, stream, path)
        elif format_ is _Format.STREAM and not twice:
            yield _File(format_, stream, None)
        else:  # The others cannot be read from front to back.
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy, _PIPE_BYTES)
            yield _File(format_, stream, path)


def _standard_input() -> FileIO:
    file = FileIO(0, closefd=False)
    if file.isatty():
        raise UsageError("Standard input is a terminal. Pipe an MRD stream in, or name a file in place of -.")
    return file


def _open_file(path: Path) -> FileIO:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the scan's file.")
    try:
        return FileIO(path)
    except OSError as problem:
        raise InputError(f"Cannot read {path}: {problem.strerror}.") from None


def _widen_pipe(file: FileIO) -> None:
    """By default a pipe holds less than one line of 32 coils, and each line would cost several reads."""
    if sys.platform == "linux" and not file.seekable():
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _format_of(start: bytes, name: str, path: Path) -> _Format:
    if not start:
        raise InputError(f"{name} is empty. Check the copy, or the program that should have written it.")
    if start.startswith(_HDF5):
        return _Format.HDF5
    if _TWIX.match(start):
        return _Format.TWIX
    if _HDF5.startswith(start):
        raise InputError(f"{name} is cut short. Copy or convert it again.")
    if kind := foreign.by_content(start, path):
        raise InputError(f"{name} is {kind}.")
    if int.from_bytes(start[:2], "little") not in set(wire.Id):
        raise InputError(f"{name} is {foreign.best_guess(start, path)}.")
    return _Format.STREAM
