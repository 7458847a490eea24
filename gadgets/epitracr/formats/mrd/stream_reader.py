"""Read MRD streams from files and pipes."""

import logging
import select
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from io import FileIO
from pathlib import Path

from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.formats.measurements import Measurement, image_lines
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import read_messages

_log = logging.getLogger(__name__)


class Stream:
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

    def read(self, size: int = -1) -> bytes:
        space = memoryview(bytearray(size))
        return bytes(space[: self._readinto(space)])

    def messages(self, *, past_close: bool = False) -> Iterator[wire.Message]:
        try:
            yield from read_messages(self._readinto, past_close=past_close)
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


def piped_measurement(stream: Stream) -> Measurement:
    """Return what a pipe brings up to its close, after which the sender may keep it open."""
    messages = stream.messages()
    return Measurement(_header(messages, stream.name), partial(_lines, messages, stream.name, last_listed=True))


def list_measurements(path: Path, *, every: bool) -> list[Measurement]:
    """List the measurements of a file. As only reading finds them, the list ends with the first scan unless `every`."""
    messages = _messages(path)
    found = [Measurement(_header(messages, str(path)), partial(_read, path, 1))]
    with suppress(InputError):  # Damage is reported when its measurement is read.
        for message in messages:
            if isinstance(message, wire.Header):
                found.append(Measurement(message.xml, partial(_read, path, len(found) + 1)))
            elif isinstance(message, Lines) and not (every or found[-1].is_adjustment) and image_lines(message).any():
                found[-1].read = partial(_read, path, len(found), last_listed=True)
                break
    return found


def _messages(path: Path) -> Iterator[wire.Message]:
    with FileIO(path) as file:
        yield from Stream(file, str(path)).messages(past_close=True)


def _read(path: Path, number: int, *, last_listed: bool = False) -> Iterator[Lines]:
    messages = _messages(path)
    for message in messages:
        number -= isinstance(message, wire.Header)
        if not number:
            yield from _lines(messages, str(path), last_listed=last_listed)
            return


def _header(messages: Iterator[wire.Message], name: str) -> bytes:
    for message in messages:
        if isinstance(message, wire.Header):
            return message.xml
        if isinstance(message, Lines):
            break
    raise InputError(f"{name} has no XML header ahead of its data. Write the stream with ismrmrd_hdf5_to_stream.")


def _lines(messages: Iterator[wire.Message], name: str, *, last_listed: bool) -> Iterator[Lines]:
    for message in messages:
        match message:
            case Lines():
                yield message
            case wire.Header() if last_listed:
                raise InputError(
                    f"{name} holds a second header, so a second scan. Choose one in a file with --measurement."
                )
            case wire.Header():
                return
            case wire.Close():
                with suppress(InputError):
                    if last_listed and any(isinstance(later, wire.Header) for later in messages):
                        _log.warning("%s holds further measurements. Choose one with --measurement.", name)
                return
    _log.warning("%s ends without a close message, so it may be cut short.", name)
