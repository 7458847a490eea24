"""The file in which images wait until their run ends."""

import json
import struct
from io import FileIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.data.headers import IMAGE_HEAD
from epitracr.data.messages import Image

_SIZES = struct.Struct("II")
"""A record opens with the bytes of its note and of its image."""


class Spool:
    """Holds each image with a note in JSON. The file has no buffer, so a full disk spoils only the last record."""

    def __init__(self, file: FileIO) -> None:
        self._file = file
        self._end = 0

    def append(self, image: Image, note: object) -> int:
        """Return the place of the new record."""
        text, data = json.dumps(note).encode(), image.head.tobytes() + image.pixels.tobytes()
        rest = memoryview(_SIZES.pack(len(text), len(data)) + text + data)
        place = self._file.seek(self._end)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._end = self._file.tell()
        return place

    def note(self, place: int) -> Any:
        size, _ = self._sizes(place)
        return json.loads(self._file.read(size))

    def image(self, place: int, like: NDArray[Any]) -> Image:
        """Read an image whose pixels have the shape and type of `like`."""
        start, size = self._sizes(place)
        data = self._file.read(start + size)
        head = np.frombuffer(data, IMAGE_HEAD, 1, start).reshape(())
        return Image(head, np.frombuffer(data, like.dtype, offset=start + head.nbytes).reshape(like.shape))

    def cut_after(self, place: int) -> None:
        """Give the room of all later records back to the disk."""
        self._end = self._file.truncate(place + _SIZES.size + sum(self._sizes(place)))

    def _sizes(self, place: int) -> tuple[int, ...]:
        self._file.seek(place)
        return _SIZES.unpack(self._file.read(_SIZES.size))
