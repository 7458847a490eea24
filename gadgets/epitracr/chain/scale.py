"""One intensity scale for a whole series."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.chain.faults import UntilFault
from epitracr.data.arrays import Complex
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Notice
from epitracr.data.result import Corrected
from epitracr.protocol import limits, scan

_HEADROOM = 4
"""How many times brighter than the first images a later one may be without clipping."""
_DEFAULT_BITS = 12


@dataclass(frozen=True)
class Scale:
    """How the pixels of a series are stored."""

    dtype: str
    factor: float = 1.0
    """The stored value over the reconstructed one."""
    top: int = 0
    """The largest value of integer pixels."""

    def apply(self, pixels: Complex) -> tuple[NDArray[Any], int]:
        """Return the pixels to store, and how many of them were clipped."""
        if self.dtype == "complex64":
            return np.ascontiguousarray(pixels, dtype=np.complex64), 0
        magnitude = np.ascontiguousarray(np.abs(pixels), dtype=np.float32)
        if self.dtype == "float32":
            return magnitude, 0
        levels = np.rint(magnitude * np.float64(self.factor))
        return np.minimum(levels, self.top).astype(np.uint16), int(np.count_nonzero(levels > self.top))


def with_scale(
    items: Iterable[Corrected | Notice], description: ScanDescription, dtype: str
) -> Iterator[tuple[Corrected, Scale] | Notice]:
    """Pair each image with the scale of the series.

    For integers the scale comes from the first slice that shows the object. Slices before it, which lie outside the
    object or only touch it, wait for that one, at most until the repetition ends.
    """
    scale = None if dtype == "uint16" else Scale(dtype)
    waiting: list[Corrected] = []
    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Notice):
                yield item
                continue
            waiting.append(item)
            if scale is None and _enough_to_scale(waiting, description):
                scale = _integer_scale(waiting, description)
            if scale:
                yield from ((image, scale) for image in waiting)
                waiting.clear()
        if waiting:
            scale = _integer_scale(waiting, description)
            yield from ((image, scale) for image in waiting)


def _enough_to_scale(images: list[Corrected], description: ScanDescription) -> bool:
    first, last = images[0].frame, images[-1].frame
    magnitude = np.abs(images[-1].pixels)
    peak = magnitude.max()
    if len(images) >= limits.SLICES.most:
        return True
    if not peak:
        return False
    slices = scan.stated_count(scan.encoding_of(description, first.heads), "slice")
    seen_all = last.key.repetition != first.key.repetition or len({image.frame.key.slice for image in images}) >= slices
    # Pure noise peaks at about 5 times its lower quartile.
    return seen_all or bool(peak > 20 * np.percentile(magnitude, 25) and np.mean(magnitude > peak / 4) > 0.05)


def _integer_scale(images: list[Corrected], description: ScanDescription) -> Scale:
    bits = description.user_parameters.get("BitsStored", _DEFAULT_BITS)
    top = 2 ** (int(bits) if 8 <= bits <= 16 else _DEFAULT_BITS) - 1
    peak = max(float(np.abs(image.pixels).max()) for image in images)
    return Scale("uint16", (top + 1) / _HEADROOM / peak if peak else 1.0, top)
