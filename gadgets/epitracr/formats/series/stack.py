"""The images of one echo, set, cardiac phase and average over a run."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.description import Diffusion
from epitracr.data.frame import FrameKey
from epitracr.data.messages import Image
from epitracr.data.result import Result
from epitracr.errors import InputError
from epitracr.formats.series.geometry import Plane
from epitracr.formats.series.spool import Spool

_ABSENT = -1


class Variant(NamedTuple):
    """The counters that are neither place nor time. Each combination makes one series."""

    contrast: int
    phase: int
    set: int
    average: int

    @classmethod
    def of(cls, key: FrameKey) -> "Variant":
        return cls(key.contrast, key.phase, key.set, key.average)


@dataclass(slots=True)
class Volume:
    """What the images of one repetition have in common."""

    blip: int
    """0 if they differ."""
    diffusion: Diffusion | None
    has_signal: bool = False
    """Whether any of them has."""


class Stack:
    """Takes images in any order. For each, memory holds only its time stamp and its place in the spool."""

    def __init__(self, spool: Spool, first: Result) -> None:
        self.first = first
        self.planes: dict[int, Plane] = {}
        """By slice counter, from its first image."""
        self.volumes: dict[int, Volume] = {}
        """By repetition."""
        self.moved = False
        self.tick_seconds: float | None = None
        self.dummy_volumes = 0
        self._spool = spool
        self._places: dict[int, array[int]] = {}
        self._ticks: dict[int, array[int]] = {}

    def add(self, result: Result, note: object) -> None:
        key, image, sampling, like = result.key, result.image, result.sampling, self.first.image.pixels
        if image.pixels.shape != like.shape:
            raise InputError(
                f"The image of {key} has {image.pixels.shape[1]} x {image.pixels.shape[0]} pixels, unlike those "
                "before it, so they cannot share a series. Use .mrd output."
            )
        if self.has(key.repetition, key.slice):
            raise InputError(f"There are two images for {key}, and a series has room for one. Use .h5 output.")
        place = self._spool.append(replace(image, pixels=image.pixels.astype(like.dtype, copy=False)), note)
        _put(self._places, key, place)
        _put(self._ticks, key, sampling.start_tick)

        volume = self.volumes.setdefault(key.repetition, Volume(sampling.blip, result.diffusion))
        volume.blip = volume.blip if volume.blip == sampling.blip else 0
        volume.has_signal |= result.check.has_signal
        plane = Plane.of(image)
        self.moved |= not self.planes.setdefault(key.slice, plane).same_as(plane)
        self.tick_seconds = sampling.tick_seconds or self.tick_seconds
        self.dummy_volumes = max(self.dummy_volumes, sampling.dummy_volumes)

    def has(self, repetition: int, counter: int | None) -> bool:
        return _get(self._places, repetition, counter) != _ABSENT

    def image(self, repetition: int, counter: int | None) -> Image | None:
        place = _get(self._places, repetition, counter)
        return None if place == _ABSENT else self._spool.image(place, self.first.image.pixels)

    def note(self, repetition: int, counter: int | None) -> Any:
        """Return what was noted with an image, or None if there is no image."""
        place = _get(self._places, repetition, counter)
        return None if place == _ABSENT else self._spool.note(place)

    def ticks(self, repetitions: Sequence[int], slices: Sequence[int | None]) -> Real:
        """Return the time stamps [volume, k], with NaN where an image is missing."""
        ticks = np.array([[_get(self._ticks, repetition, counter) for counter in slices] for repetition in repetitions])
        return np.where(ticks == _ABSENT, np.nan, ticks)

    def end_before(self, repetition: int) -> int:
        """Forget this repetition and all later ones. Return the last place in the spool that is still in use."""
        for values in (*self._places.values(), *self._ticks.values()):
            del values[repetition:]
        self.volumes = {number: volume for number, volume in self.volumes.items() if number < repetition}
        return max((max(places, default=_ABSENT) for places in self._places.values()), default=_ABSENT)


def _put(slices: "dict[int, array[int]]", key: FrameKey, value: int) -> None:
    values = slices.setdefault(key.slice, array("q"))
    values.extend([_ABSENT] * (key.repetition + 1 - len(values)))
    values[key.repetition] = value


def _get(slices: "dict[int, array[int]]", repetition: int, counter: int | None) -> int:
    values = slices.get(_ABSENT if counter is None else counter, ())
    return values[repetition] if repetition < len(values) else _ABSENT
