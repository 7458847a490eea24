"""A copy of a connection's input, which is a plain MRD stream."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from epitracr.errors import UsageError


def prepare_folder(folder: Path) -> None:
    """Make sure that recordings can be written, before any scan depends on it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as problem:
        raise UsageError(f"Cannot record to {folder}: {problem.strerror}. Name another folder.") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise UsageError(f"Cannot record to {folder}: it is not writable. Name another folder.")


class Recording:
    """Writes without a buffer, so that all received bytes outlive the process. A failure ends only the recording."""

    def __init__(self, folder: Path, on_start: Callable[[str], None]) -> None:
        self.path: Path | None = None
        self.failure: str | None = None
        self._folder, self._on_start = folder, on_start
        self._handle: int | None = None
        self._closed = False
        self._lock = threading.Lock()

    def write(self, data: bytes) -> None:
        with self._lock:
            if self._closed or self.failure:
                return
            try:
                if self._handle is None:
                    self._handle, name = tempfile.mkstemp(".mrd", time.strftime("%Y%m%d-%H%M%S-"), self._folder)
                    self.path = Path(name)
                    self._on_start(self.path.name)
                rest = memoryview(data)
                while rest:
                    rest = rest[os.write(self._handle, rest) :]
            except OSError as problem:
                self.failure = f"The recording has stopped ({problem.strerror}). The scan goes on."

    def close(self, *, keep: bool) -> None:
        with self._lock, suppress(OSError):
            self._closed = True
            if self._handle is not None:
                os.close(self._handle)
            if self.path and not keep:
                path, self.path = self.path, None
                path.unlink()
