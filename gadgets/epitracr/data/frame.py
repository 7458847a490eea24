"""The k-space frame, and the notices that travel beside it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from epitracr.data.arrays import Complex
from epitracr.data.headers import Records
from epitracr.data.kspace import KSpace


class FrameKey(NamedTuple):
    """The counters of one image. The repetition keeps counting where MRD's 16 bits wrap."""

    repetition: int
    slice: int
    contrast: int = 0
    phase: int = 0
    set: int = 0
    average: int = 0

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {value}" for name, value in self._asdict().items() if value or name in ("repetition", "slice")
        )


@dataclass(frozen=True)
class Notice:
    """A message for the user. Every gadget passes these on. `lost` means that an image is missing."""

    level: Literal["info", "warning", "lost"]
    text: str
    key: FrameKey | None = None
    """The image that was lost, if it is one in particular."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The complete lines of one image, sorted into shots."""

    key: FrameKey
    heads: Records
    """[line]: the acquisition header of each echo."""
    kspace: KSpace
    reference: KSpace | None = None
    """The same object for as long as the slice's reference stays the same."""
    whitening: Complex | None = None
    """[live coil, coil], for image, navigator and reference lines alike. Not yet applied: the correction folds it
    into its coil compression."""
    received: float = 0.0
    """`Lines.received` of the last line."""
