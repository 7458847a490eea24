"""One intensity scale for a whole series, learnt from its first sound images."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.chain.faults import UntilFault
from epitracr.data.arrays import Complex
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Notice
from epitracr.data.result import Corrected
from epitracr.protocol.encoding_space import encoding_of

_DEFAULT_BITS = 12
_MOST_WAITING = 1024
"""Images that wait for a scale: over a dozen volumes without RF, and 128 MiB at 128 x 128."""
_HEADROOM = 4
"""How many times brighter than the first images a later one may be. At 12 bits, that leaves the first 1024 levels."""
_NOISE_HEADROOM = 64
"""The same over images of noise, which peaks at about 4 standard deviations: room for an SNR of 250."""
_DIFFUSIVITY = 0.8e-3
"""Of brain tissue, in mm²/s. It tells how much brighter than a weighted first volume the one at b = 0 will be."""
_CLIPPED = "Pixels are clipped: the image is far brighter than the first of its series. Use output.dtype=float32."


@dataclass(frozen=True)
class Scale:
    """How the pixels of a series are stored."""

    dtype: str
    factor: float = 1.0
    """The stored value over the reconstructed one."""
    top: int = 0
    """The largest value of integer pixels."""
    window: int = 0
    """The integer value that should show as white."""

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
    """Pair each image with the scale of its series. A single-band reference has a scale of its own.

    For integers the scale comes from the first sound slice that shows the object. The images before it wait: noise and
    spikes until there is a sound one, and slices that only touch the object at most until their volume ends.
    """
    if dtype != "uint16":
        yield from (item if isinstance(item, Notice) else (item, Scale(dtype)) for item in items)
        return
    scales: dict[bool, Scale] = {}
    waiting: list[Corrected] = []

    def release(*, more_follow: bool = False) -> Iterator[tuple[Corrected, Scale]]:
        if (series := _is_single_band(waiting[0])) not in scales:
            scales[series] = _integer_scale(waiting, description, more_follow=more_follow)
        yield from ((_with_warning(image, scales[series]), scales[series]) for image in waiting)
        waiting.clear()

    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Notice):
                yield item
                continue
            if waiting and _is_single_band(waiting[0]) != _is_single_band(item):
                yield from release()
            waiting.append(item)
            if _is_single_band(item) in scales or _enough_to_scale(waiting, description):
                yield from release(more_follow=True)
        if waiting:
            yield from release()


def _is_single_band(image: Corrected) -> bool:
    return image.frame.role == "single-band"


def _is_sound(image: Corrected) -> bool:
    return image.check.has_signal and not image.check.spike and bool(image.pixels.any())


def _enough_to_scale(images: list[Corrected], description: ScanDescription) -> bool:
    if len(images) >= _MOST_WAITING:
        return True
    first = next((image.frame for image in images if _is_sound(image)), None)
    if first is None:
        return False
    if images[-1].frame.key.repetition != first.key.repetition:
        return True
    slices = {image.frame.key.slice for image in images if image.frame.key.repetition == first.key.repetition}
    if len(slices) >= encoding_of(description, first.heads).count("slice"):
        return True
    return _is_sound(images[-1]) and _shows_the_object(np.abs(images[-1].pixels))


def _shows_the_object(magnitude: NDArray[Any]) -> bool:
    """Noise peaks at about 5 times its lower quartile. A slice at the top of the head is bright in a few pixels."""
    peak = magnitude.max()
    return bool(peak > 20 * np.percentile(magnitude, 25) and np.mean(magnitude > peak / 4) > 0.05)


def _integer_scale(images: list[Corrected], description: ScanDescription, *, more_follow: bool) -> Scale:
    bits = description.user_parameters.get("BitsStored", _DEFAULT_BITS)
    levels = 2 ** (int(bits) if 8 <= bits <= 16 else _DEFAULT_BITS)
    sound = list(filter(_is_sound, images))
    trusted = [image for image in sound if image.check.grade != "bad"] or sound or images
    peak = max(float(np.abs(image.pixels).max()) * _attenuation(image) for image in trusted)
    window = levels // (_NOISE_HEADROOM if more_follow and not sound else _HEADROOM)
    return Scale("uint16", window / peak if peak else 1.0, levels - 1, window)


def _attenuation(image: Corrected) -> float:
    """Beyond b = 2000 the brightest fibres hardly fade, and more headroom would only cost levels."""
    weighting = image.frame.diffusion
    return math.exp(_DIFFUSIVITY * min(max(weighting.b_value, 0), 2000)) if weighting else 1.0


def _with_warning(image: Corrected, scale: Scale) -> Corrected:
    clipped = np.rint(float(np.abs(image.pixels).max()) * scale.factor) > scale.top
    return replace(image, warnings=(*image.warnings, _CLIPPED)) if clipped else image
