"""The images and maps of a report, each as a PNG data address."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.patches import Rectangle

from epitracr.data.arrays import Real
from epitracr.quality.slice_record import SliceRecord
from epitracr.quality.verdict import GHOST_BAD

_MOSAIC_COLUMNS = 10
_MAKER = {"Software": "epitracr"}


def grey(image: Real, white: float) -> str:
    """Show magnitudes from 0 to `white`, one dot for each pixel."""
    buffer = io.BytesIO()
    imsave(buffer, image, vmin=0, vmax=white or 1.0, cmap="gray", format="png", metadata=_MAKER)
    return _address(buffer)


def sfnr_map(slices: Sequence[SliceRecord], marked: SliceRecord) -> str:
    """Show the SFNR of all slices, with the widest square of the Weisskoff plot drawn on `marked`."""
    maps = {record: record.images.sfnr for record in slices if record.object.shape == marked.object.shape}
    figure = _mosaic(maps, "SFNR", 0, float(np.percentile(np.nan_to_num(list(maps.values())), 99)) or 1.0)
    (height, width), size = marked.object.shape, marked.squares.width
    row, column = divmod(list(maps).index(marked), _columns(len(maps)))
    y, x = marked.squares.window(size)
    corner = (column * width + x.start - 0.5, row * height + y.start - 0.5)
    figure.axes[0].add_patch(Rectangle(corner, size, size, fill=False, edgecolor="red", linewidth=0.8))
    return rendered(figure)


def g_factor_map(slices: Sequence[SliceRecord]) -> str:
    """Show the g-factor within the object. The scale is the same for every scan of one multiband factor."""
    maps = {one: np.where(one.object, one.separation.g_factor, np.nan) for one in slices if one.separation}
    return rendered(_mosaic(maps, "g-factor", 1, max(2.0, math.sqrt(slices[0].sampling.multiband))))


def leakage_map(slices: Sequence[SliceRecord]) -> str:
    """Show the leakage everywhere, as it is easiest to see outside the object."""
    maps = {one: 100 * one.separation.leakage for one in slices if one.separation}
    return rendered(_mosaic(maps, "Leakage, %", 0, GHOST_BAD))


def rendered(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata=_MAKER)
    return _address(buffer)


def _columns(slices: int) -> int:
    return min(_MOSAIC_COLUMNS, math.ceil(math.sqrt(1.5 * slices)), slices)


def _mosaic(maps: dict[SliceRecord, Real], label: str, low: float, high: float) -> Figure:
    first, columns = next(iter(maps)), _columns(len(maps))
    (height, width), (across, down, _) = first.object.shape, first.plane.voxel_mm
    tiles = np.full((math.ceil(len(maps) / columns) * columns, height, width), np.nan, np.float32)
    for tile, values in zip(tiles, maps.values(), strict=False):
        tile[:] = values if values.shape == tile.shape else np.nan
    mosaic = tiles.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)
    figure = Figure(figsize=(5, 3.4), layout="compressed")
    axes = figure.subplots()
    shown = axes.imshow(
        mosaic, vmin=low, vmax=high, aspect=down / across, interpolation="nearest", interpolation_stage="rgba"
    )
    figure.colorbar(shown, label=label)
    axes.set_axis_off()
    return figure


def _address(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
