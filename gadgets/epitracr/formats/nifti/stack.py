"""The frames of one 4D image, kept on disk until the run ends."""

import json
import os
from array import array
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epitracr.data.frame import FrameKey
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.nifti.geometry import Plane
from epitracr.formats.nifti.table import Row, frame_figures

_ABSENT = -1


class Variant(NamedTuple):
    """The counters that are neither place nor time. Each combination makes one file."""

    contrast: int
    phase: int
    set: int
    average: int

    @classmethod
    def of(cls, key: FrameKey) -> "Variant":
        return cls(key.contrast, key.phase, key.set, key.average)


class Stamp(NamedTuple):
    """When a frame began."""

    repetition: int
    tick: int


class Stack:
    """Frames of one variant, in any order. Memory holds only where each lies in the spool file."""

    def __init__(self, spool: IO[bytes], first: Result) -> None:
        self.first = first
        self.planes: dict[int, Plane] = {}
        self.stamps: dict[int, tuple[Stamp, Stamp]] = {}
        """The earliest and latest frame of each slice."""
        self.moved = False
        self._spool = spool
        self._offsets: dict[int, array[int]] = {}

    def add(self, result: Result) -> None:
        key, pixels, like = result.key, result.image.pixels, self.first.image.pixels
        if pixels.shape != like.shape:
            raise InputError(
                f"The image of {key} has {pixels.shape[1]} x {pixels.shape[0]} pixels, unlike those before it, "
                "so they cannot share a NIfTI file. Use .mrd output."
            )
        if self.has(key.repetition, key.slice):
            raise InputError(f"There are two images for {key}, and NIfTI has room for one. Use .h5 output.")
        start = self._spool.seek(0, os.SEEK_END)
        self._spool.write(pixels.astype(like.dtype, copy=False).tobytes())
        self._spool.write(json.dumps(frame_figures(result)).encode() + b"\n")
        offsets = self._offsets.setdefault(key.slice, array("q"))
        offsets.extend([_ABSENT] * (key.repetition + 1 - len(offsets)))
        offsets[key.repetition] = start

        plane, stamp = Plane.of(result.image), Stamp(key.repetition, int(result.sampling.start_tick))
        self.moved |= not self.planes.setdefault(key.slice, plane).same_as(plane)
        earliest, latest = self.stamps.get(key.slice, (stamp, stamp))
        self.stamps[key.slice] = min(earliest, stamp), max(latest, stamp)

    def has(self, repetition: int, counter: int | None) -> bool:
        return self._offset(repetition, counter) != _ABSENT

    def repetitions(self) -> set[int]:
        return {index for offsets in self._offsets.values() for index, at in enumerate(offsets) if at != _ABSENT}

    def volumes(self, repetitions: Sequence[int], slices: Sequence[int | None]) -> Iterator[NDArray[Any]]:
        """Yield arrays [k, y, x], with zeros where a frame is missing."""
        like = self.first.image.pixels
        for repetition in repetitions:
            volume = np.zeros((len(slices), *like.shape), like.dtype)
            for k, counter in enumerate(slices):
                if self.has(repetition, counter):
                    self._spool.seek(self._offset(repetition, counter))
                    volume[k].flat = np.frombuffer(self._spool.read(like.nbytes), like.dtype)
            yield volume

    def figures(self, repetition: int, counter: int) -> Row:
        """Return the table cells of a frame that is present."""
        self._spool.seek(self._offset(repetition, counter) + self.first.image.pixels.nbytes)
        return dict(json.loads(self._spool.readline()))

    def _offset(self, repetition: int, counter: int | None) -> int:
        offsets = self._offsets.get(_ABSENT if counter is None else counter, ())
        return offsets[repetition] if repetition < len(offsets) else _ABSENT
