"""The sending half of a connection. A thread writes the socket, so a peer that reads late holds nothing up."""

import socket
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

from epitracr.errors import InputError

MAX_MEMORY_BYTES = 32 << 20
"""Unsent replies beyond this go to a temporary file."""
MAX_SPILL_BYTES = 16 << 30

_PIECE_BYTES = 1 << 20
_ENTRY_OVERHEAD = 64
"""About what Python spends on keeping a reply, so that many tiny ones meet the limit too."""


class Outbox:
    """A queue of bytes for one socket."""

    def __init__(self, connection: socket.socket) -> None:
        self.broken = False
        """Whether the peer has gone."""
        self._connection = connection
        self._queue: deque[bytes | int] = deque()  # A number stands for so many bytes of the file.
        self._held = 0
        self._file: BinaryIO | None = None
        self._read_at = self._write_at = 0
        self._progress = 0.0
        self._ended = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    def put(self, data: bytes) -> None:
        """Queue `data` without waiting."""
        with self._changed:
            if self.broken:
                return
            if self._queue and self._held + len(data) + _ENTRY_OVERHEAD * len(self._queue) > MAX_MEMORY_BYTES:
                self._spill(data)
            else:
                self._hold(data)
            self._changed.notify()

    def end(self, last: bytes, patience: Callable[[], float]) -> bool:
        """Queue `last` and tell whether all was sent. Give up on a peer that takes nothing for `patience` seconds."""
        with self._changed:
            self._hold(last)
            self._ended = True
            self._progress = time.monotonic()
            self._changed.notify()
        while self._thread.is_alive() and time.monotonic() < self._progress + patience():
            self._thread.join(0.1)
        return not (self._thread.is_alive() or self.broken)

    def _hold(self, data: bytes) -> None:
        self._queue.append(data)
        self._held += len(data)

    def _spill(self, data: bytes) -> None:
        advice = "The client must read images while it sends."
        if self._write_at + len(data) > MAX_SPILL_BYTES:
            raise InputError(f"The unread replies exceed the limit of {MAX_SPILL_BYTES >> 30} GiB. {advice}")
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (`_pump` closes it)
            self._file.seek(self._write_at)
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as problem:
            raise InputError(f"The server cannot keep the unread replies ({problem.strerror}). {advice}") from None
        self._write_at += len(data)
        if isinstance(spilled := self._queue[-1], int):
            self._queue[-1] = spilled + len(data)
        else:
            self._queue.append(len(data))

    def _next(self) -> bytes | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._ended)
            entry = self._queue.popleft() if self._queue else None
            if isinstance(entry, int):
                return self._unspill(entry)
            self._held -= len(entry or b"")
            return entry

    def _unspill(self, size: int) -> bytes:
        assert self._file
        self._file.seek(self._read_at)
        piece = self._file.read(min(size, _PIECE_BYTES))
        self._read_at += len(piece)
        if len(piece) < size:
            self._queue.appendleft(size - len(piece))
        if self._read_at == self._write_at:
            self._read_at = self._write_at = 0
        return piece

    def _pump(self) -> None:
        try:
            while (data := self._next()) is not None:
                self._connection.sendall(data)
                self._progress = time.monotonic()
        except OSError:
            self.broken = True
        else:
            with suppress(OSError):
                self._connection.shutdown(socket.SHUT_WR)
        finally:
            with self._changed:
                if self._file:
                    self._file.close()
