"""What each of the server's workers is doing, in memory that threads and forks share alike."""

import ctypes
import mmap


class Entry(ctypes.Structure):
    """One worker's notes. They outlive it, so the server can tell which scan a killed worker had."""

    _fields_ = (
        ("scanning", ctypes.c_bool),
        ("frames", ctypes.c_uint64),
        ("config", ctypes.c_char * 80),
        ("recording", ctypes.c_char * 80),
    )


class Roster:
    """An entry for each connection that may be served at once. Only the server's own thread takes and frees them."""

    def __init__(self, size: int) -> None:
        self._entries = (Entry * size).from_buffer(mmap.mmap(-1, size * ctypes.sizeof(Entry)))
        self._free: list[Entry] = list(self._entries)

    def take(self) -> Entry:
        return self._free.pop()

    def free(self, entry: Entry) -> None:
        ctypes.memset(ctypes.addressof(entry), 0, ctypes.sizeof(entry))
        self._free.append(entry)

    def scans(self) -> int:
        """Return how many scans share the cores. Pings, queries and idle connections do not count."""
        return max(1, sum(entry.scanning for entry in self._entries))
