"""The k-space frame, and the notices that travel beside it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from epitracr.data.arrays import Complex, Index, Mask
from epitracr.data.description import Diffusion
from epitracr.data.headers import Records
from epitracr.data.kspace import KSpace
from epitracr.data.slice_group import SliceGroup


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
    incomplete: bool = False
    """Whether it says that less arrived than the header states."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The complete lines of one image, or of one group of simultaneous slices, sorted into shots.

    A site's own gadget reads `data`, `ky`, `shot`, `reverse` and `key`, and yields `with_data`.
    """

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
    role: Literal["image", "provisional", "single-band"] = "image"
    """`single-band`: of a multiband scan's reference, which is a series of its own. `provisional`: it is corrected at
    once, but its image waits for `Confirmed`. It is dropped if it comes again as `single-band`, or the scan ends."""
    group: SliceGroup | None = None
    """The slices that are collapsed in these lines, if the scan is multiband."""
    diffusion: Diffusion | None = None
    echo_spacing: float | None = None
    """Seconds from one echo to the next."""
    echo_time: float | None = None
    """Seconds from the excitation to the centre of k-space."""

    @property
    def data(self) -> Complex:
        """A copy of the samples [line, coil, sample]. Lines are in order of arrival, and samples in order of time."""
        return np.concatenate(self.kspace.echoes.blocks)

    @property
    def ky(self) -> Index:
        """[line]: steps from the centre of k-space."""
        return self.kspace.echoes.ky.copy()

    @property
    def shot(self) -> Index:
        """[line]: counted from 0."""
        return self.kspace.echoes.shot.copy()

    @property
    def reverse(self) -> Mask:
        """[line]: the polarity; True where the readout runs backwards."""
        return self.kspace.echoes.reverse.copy()

    def with_data(self, data: ArrayLike) -> Self:
        """Return this frame with other samples of the same shape."""
        echoes, samples = self.kspace.echoes, np.array(data, np.complex64, order="C")
        if samples.shape != (shape := (len(echoes.ky), *echoes.blocks[0].shape[1:])):
            raise ValueError(f"with_data takes [line, coil, sample] of the shape {shape}, but got {samples.shape}")
        return replace(self, kspace=replace(self.kspace, echoes=replace(echoes, blocks=(samples,))))


class Confirmed:
    """Says that the provisional frames so far were images, and no multiband scan's reference."""
