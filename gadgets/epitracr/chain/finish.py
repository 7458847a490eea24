"""Bring corrected frames onto the image grid, and turn them into MRD images."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.chain.averages import combine_averages
from epitracr.chain.label import labelled
from epitracr.chain.scale import Scale, with_scale
from epitracr.data.arrays import Complex
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.result import Corrected, Result, Separation
from epitracr.encoding import partial_fourier
from epitracr.encoding.resample import resample
from epitracr.protocol.encoding_space import encoding_of, is_turned, oversampling
from epitracr.protocol.sampling import is_partial_fourier, sampling_of
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings

_FILLS = {"homodyne": partial_fourier.homodyne, "pocs": partial_fourier.pocs}


def finish(
    items: Iterable[Corrected | Notice],
    description: ScanDescription,
    settings: Settings,
    *,
    to_scanner: bool = False,
    live: bool = True,
) -> Iterator[Result | Notice]:
    """Fill partial Fourier, resample, combine averages, scale and label."""
    dtype: str = "complex64" if settings.output.phase else settings.output.dtype
    if dtype == "auto":
        dtype = "uint16" if to_scanner else "float32"
    items = _on_image_grid(items, description, settings)
    if settings.output.averages == "combine":
        items = combine_averages(items, description, live=live)
    turned, counts = is_turned(description, settings), Counter[bool]()
    has_signal = False
    for item in with_scale(items, description, dtype):
        if isinstance(item, Notice):
            yield item
        else:
            single_band = item[0].frame.role == "single-band"
            counts[single_band] += 1
            has_signal |= item[0].check.has_signal
            yield _result(*item, description, settings, counts[single_band], turned=turned)
    if counts and not has_signal:
        yield Notice("warning", "The images hold nothing but noise. Check that the RF was on and the coil plugged in.")


def filled(image: Complex, frame: Frame, method: str) -> Complex:
    """Fill in the side of k-space that partial Fourier leaves out of a frame's `image`, by `output.partial_fourier`."""
    if method not in _FILLS or not is_partial_fourier(frame):
        return image
    ky = frame.kspace.echoes.ky
    return _FILLS[method](image, int(ky.min()), int(ky.max()))


def _on_image_grid(
    items: Iterable[Corrected | Notice], description: ScanDescription, settings: Settings
) -> Iterator[Corrected | Notice]:
    output = settings.output
    fill, side = str(output.partial_fourier), -1 if is_turned(description, settings) else 1
    for item in items:
        if isinstance(item, Notice):
            yield item
            continue
        frame, images = item.frame, [item.pixels] if item.uncorrected is None else [item.pixels, item.uncorrected]
        if fill in _FILLS and output.combine == "rss" and is_partial_fourier(frame):
            yield Notice(
                "warning",
                f"Partial Fourier is zero-filled: {fill} needs the phase of the image, "
                "which output.combine=rss discards.",
            )
            fill = "zero-fill"
        shift = 0 if output.combine == "rss" else frame.kspace.ky_shift
        images = [_resampled(filled(image, frame, fill), description, frame, side, shift) for image in images]
        item = replace(item, pixels=images[0], uncorrected=images[1] if len(images) > 1 else None)
        if (separation := item.separation) is not None:
            maps = (one.astype(np.complex64) for one in (separation.g_factor, separation.leakage))
            item = replace(
                item, separation=Separation(*(np.abs(_resampled(one, description, frame, side, 0)) for one in maps))
            )
        yield item


def _resampled(image: Complex, description: ScanDescription, frame: Frame, side: int, ky_shift: int) -> Complex:
    encoding = encoding_of(description, frame.heads)
    (rows, width), (columns, height, _) = image.shape, encoding.recon.matrix
    pitch = side * rows / (height * oversampling(encoding, 1))
    image = resample(image, (height, columns), (pitch, side * width / columns))
    if ky_shift:
        y = (np.arange(height) - height // 2) * pitch / rows
        image = image * np.exp(2j * np.pi * ky_shift * y).astype(np.complex64)[:, None]
    return image


def _result(
    item: Corrected, scale: Scale, description: ScanDescription, settings: Settings, number: int, *, turned: bool
) -> Result:
    frame = item.frame
    if vendor_of(description).turned:  # Its signal turns the other way, in k-space and under a field alike.
        item = replace(item, estimates=replace(item.estimates, field_hz=tuple(-hz for hz in item.estimates.field_hz)))
    sampling = sampling_of(frame, turned=turned)
    encoding = encoding_of(description, frame.heads)
    image, clipped = labelled(item, encoding, sampling, scale, settings.correction.method, number)
    uncorrected = None if item.uncorrected is None else np.abs(item.uncorrected) * np.float32(scale.factor)
    return Result(
        frame.key,
        image,
        item.estimates,
        sampling,
        item.ghost,
        item.warnings,
        clipped,
        uncorrected,
        frame.received,
        item.check,
        frame.role == "single-band",
        item.separation,
        frame.diffusion,
    )
