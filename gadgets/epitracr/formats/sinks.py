"""Write images or raw data as HDF5 or as an MRD stream. `-` is standard output."""

import select
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from io import FileIO
from pathlib import Path
from typing import Protocol

from epitracr.data.messages import Image, Lines
from epitracr.errors import UsageError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.outputs import check_output, is_pipe, staged, writing

_HDF5_SUFFIXES = (".h5", ".hdf5")
_STREAM_SUFFIX = ".mrd"


class _Writer(Protocol):
    def write(self, item: Image | Lines) -> None: ...
    def close(self) -> None: ...


class Sink:
    """An open output."""

    def __init__(self, writer: _Writer, path: Path | str) -> None:
        self.written: list[Path] = []
        """The file, once it is closed and has proved to hold something."""
        self._writer = writer
        self._path = path

    def write(self, item: Image | Lines) -> None:
        """Add an image or lines. A stream's reader has them as soon as this returns."""
        with writing(self._path):
            self._writer.write(item)


def is_sink(path: Path | str) -> bool:
    """Tell whether `open_sink` knows the format that `path` asks for."""
    return is_pipe(path) or Path(path).suffix.lower() in (*_HDF5_SUFFIXES, _STREAM_SUFFIX)


@contextmanager
def open_sink(path: Path | str, xml: bytes, *, overwrite: bool = False) -> Iterator[Sink]:
    """Open an output that keeps what it was given whatever happens next, and leaves no file if that is nothing."""
    if not is_sink(path):
        raise UsageError(f"Cannot tell a format from the name {path}. End it in .h5 or .mrd, or give - for a pipe.")
    check_output(path, overwrite=overwrite)
    piped = is_pipe(path)
    with nullcontext(path) if piped else staged(Path(path), overwrite=overwrite, growing=True) as target:
        with writing(path):
            writer = _writer(target, xml, hdf5=Path(path).suffix.lower() in _HDF5_SUFFIXES)
        sink = Sink(writer, path)
        try:
            yield sink
        finally:
            try:
                with writing(path):
                    writer.close()
            finally:
                sink.written = [Path(path)] if not piped and Path(target).stat().st_size else []


def write_scan(path: Path | str, xml: bytes, lines: Iterable[Lines], *, overwrite: bool = False) -> None:
    """Write raw data."""
    with open_sink(path, xml, overwrite=overwrite) as sink:
        for block in lines:
            sink.write(block)


def _writer(path: Path | str, xml: bytes, *, hdf5: bool) -> _Writer:
    if is_pipe(path) or not hdf5:
        return _StreamWriter(path, xml)
    from epitracr.formats.mrd.hdf5_writer import Hdf5Writer

    return Hdf5Writer(Path(path), xml)


class _StreamWriter:
    """Writes the header, whole messages without buffering, and a close. A file gets its header with the first data."""

    def __init__(self, path: Path | str, xml: bytes) -> None:
        self._piped = is_pipe(path)
        self._file = FileIO(1, "w", closefd=False) if str(path) == "-" else FileIO(path, "w")
        self._header = encode(wire.Header(xml))
        self._sent = 0
        self._torn = False
        if self._piped:
            self._send(b"")

    def write(self, item: Image | Lines) -> None:
        self._send(encode(item))

    def close(self) -> None:
        with self._file:
            if self._torn and not self._piped:
                self._file.seek(self._file.truncate(self._sent))
                self._torn = False
            if self._sent and not self._torn:
                self._send(encode(wire.Close()))

    def _send(self, message: bytes) -> None:
        data = message if self._sent else self._header + message
        self._torn = True
        rest = memoryview(data)
        while rest:
            count = self._file.write(rest)
            if count is None:  # The reader left its pipe non-blocking.
                select.select([], [self._file], [])
            rest = rest[count or 0 :]
        self._sent += len(data)
        self._torn = False
