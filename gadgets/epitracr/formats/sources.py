"""Open a scan or its images. HDF5 and MRD streams are told apart by content, and `-` is standard input."""

import logging
import select
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

from epitracr.data.description import ScanDescription
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError, UsageError
from epitracr.formats import foreign
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import read_messages
from epitracr.formats.mrd.header import parse_header

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PIPE_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class Source:
    """An open scan."""

    xml: bytes
    """The header, byte for byte."""
    description: ScanDescription
    lines: Iterator[Lines]
    """Can be read once. If the input is cut short, it raises InputError after the last whole line."""
    reference: tuple[ScanDescription, Iterator[Lines]] | None = None
    """A reference that the file holds as a measurement of its own. Noise from such a one leads `lines`."""
    contents: str = ""
    """Which of the file's measurements are read, and what gives the lines their labels. Empty if that is plain."""


@contextmanager
def open_scan(path: Path | str, *, sequence: Path | None = None, measurement: str | None = None) -> Iterator[Source]:
    """Open a scan for reading. Config, text, waveform and image messages in a stream are passed over.

    `sequence` is the Pulseq file that made the scan. `measurement` is the number, from 1, or the name of one of several
    measurements in the file.
    """
    if sequence or measurement:
        raise UsageError("This kind of file takes neither --sequence nor --measurement.")
    with _open(path) as opened:
        if isinstance(opened, Path):
            from epitracr.formats.mrd import hdf5_reader

            with hdf5_reader.open_scan(opened) as (xml, lines):
                yield Source(xml, parse_header(xml), lines)
        else:
            messages = opened.messages()
            xml = _header(messages, opened.name)
            yield Source(xml, parse_header(xml), _lines(messages, opened.name))


def read_images(path: Path | str) -> Iterator[Image]:
    """Yield the images in a file."""
    with _open(path) as opened:
        if isinstance(opened, Path):
            from epitracr.formats.mrd import hdf5_reader

            yield from hdf5_reader.read_images(opened)
        else:
            yield from (message for message in opened.messages() if isinstance(message, Image))


class _Input:
    """A file or pipe whose first bytes can be looked at before it is read."""

    def __init__(self, file: FileIO, name: str) -> None:
        self.name = name
        self._file = file
        self._unread = b""

    def peek(self, size: int) -> bytes:
        start = b""
        while len(start) < size and (piece := self.read(size - len(start))):
            start += piece
        self._unread = start
        return start

    def read(self, size: int = _PIPE_BYTES) -> bytes:
        space = memoryview(bytearray(size))
        return bytes(space[: self._readinto(space)])

    def messages(self) -> Iterator[wire.Message]:
        try:
            yield from read_messages(self._readinto)
        except InputError as problem:
            raise InputError(f"{self.name}: {problem}") from None

    def _readinto(self, space: memoryview) -> int:
        if held := min(len(self._unread), len(space)):
            space[:held], self._unread = self._unread[:held], self._unread[held:]
            return held
        try:
            while (count := self._file.readinto(space)) is None:  # The sender left its pipe non-blocking.
                select.select([self._file], [], [])
        except OSError as problem:
            raise InputError(f"Reading failed: {problem.strerror}.") from None
        return count


@contextmanager
def _open(name: Path | str) -> Iterator[Path | _Input]:
    """Give the path of an HDF5 file, or an open stream."""
    path, piped = Path(name), str(name) == "-"
    with ExitStack() as stack:
        file = stack.enter_context(_standard_input() if piped else _open_file(path))
        _widen_pipe(file)
        source = _Input(file, "Standard input" if piped else str(path))
        start = source.peek(foreign.SIGNATURE_BYTES)
        if not start.startswith(_HDF5):
            _require_stream(start, source.name, path)
            yield source
            return
        if piped or not file.seekable():  # HDF5 cannot be read from front to back.
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input.h5"
            with path.open("wb") as copy:
                shutil.copyfileobj(source, copy, _PIPE_BYTES)
        yield path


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


def _require_stream(start: bytes, name: str, path: Path) -> None:
    if not start:
        raise InputError(f"{name} is empty. Check the copy, or the program that should have written it.")
    if _HDF5.startswith(start):
        raise InputError(f"{name} is cut short. Copy or convert it again.")
    if kind := foreign.by_content(start, path):
        raise InputError(f"{name} is {kind}.")
    if int.from_bytes(start[:2], "little") not in set(wire.Id):
        raise InputError(f"{name} is {foreign.best_guess(start, path)}.")


def _header(messages: Iterator[wire.Message], name: str) -> bytes:
    for message in messages:
        if isinstance(message, wire.Header):
            return message.xml
        if isinstance(message, Lines):
            break
    raise InputError(f"{name} has no XML header ahead of its data. Write the stream with ismrmrd_hdf5_to_stream.")


def _lines(messages: Iterator[wire.Message], name: str) -> Iterator[Lines]:
    for message in messages:
        match message:
            case Lines():
                yield message
            case wire.Header():
                raise InputError(f"{name} holds a second header, so a second scan. Give one scan at a time.")
            case wire.Close():
                return
    logging.getLogger(__name__).warning("%s ends without a close message, so it may be cut short.", name)
