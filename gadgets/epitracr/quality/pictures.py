"""The pictures of a report, each as a PNG data address."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from epitracr.data.arrays import Real
from epitracr.quality.record import SliceRecord
from epitracr.quality.stability import Weisskoff
from epitracr.quality.verdict import GHOST_CHECK

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#777777"
_MOST_MARKERS = 60
_MOSAIC_COLUMNS = 8
_MAKER = {"Software": "epitracr"}


def grey(image: Real, white: float) -> str:
    """Show magnitudes from 0 to `white`, one dot for each pixel."""
    buffer = io.BytesIO()
    imsave(buffer, image, vmin=0, vmax=white or 1.0, cmap="gray", format="png", metadata=_MAKER)
    return _address(buffer)


def ghost_plot(slices: Sequence[SliceRecord]) -> str:
    """Plot the ghost over repetitions: the strongest of all slices, before and after."""
    traces = [record.traces for record in slices]
    repetitions, where = np.unique(np.concatenate([one.repetition for one in traces]), return_inverse=True)
    figure, axes = _chart("Ghost, % of signal")
    for name, label, colour in (
        ("ghost_before", "before", _ORANGE),
        ("ghost", "after", _BLUE),
        ("noise", "noise", _GREY),
    ):
        strongest = np.full(len(repetitions), np.nan)
        np.fmax.at(strongest, where, np.concatenate([getattr(one, name) for one in traces]))
        if np.isfinite(strongest).any():
            _line(axes, repetitions, strongest, label, colour)
    axes.axhline(GHOST_CHECK, color=_GREY, linestyle="--", linewidth=0.8, label="limit")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    return _finish(figure, axes)


def estimate_plot(repetitions: Real, values: Real, errors: Real, label: str) -> str:
    """Plot estimates [frame, set] over repetitions, with a band of one standard deviation. Set 0 is the reference."""
    figure, axes = _chart(label)
    for index in range(1, values.shape[1]):
        value, error, colour = values[:, index], errors[:, index], f"C{index - 1}"
        _line(axes, repetitions, value, f"set {index}", colour)
        axes.fill_between(repetitions, value - error, value + error, color=colour, alpha=0.2, linewidth=0)
    return _finish(figure, axes)


def weisskoff_plot(weisskoff: Weisskoff) -> str:
    figure, axes = _chart("Fluctuation, %")
    measured = weisskoff.fluctuation
    widths = np.arange(1, len(measured) + 1)
    axes.loglog(widths, measured, "o-", color=_BLUE, markersize=3, label="measured")
    axes.loglog(widths, measured[0] / widths, "--", color=_GREY, linewidth=0.8, label="white noise")
    axes.axvline(weisskoff.radius, color=_ORANGE, linewidth=1, label="radius")
    axes.set_xlabel("Width of the square, pixels")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    return _finish(figure, axes)


def sfnr_map(slices: Sequence[SliceRecord], marked: SliceRecord) -> str:
    """Show the SFNR of all slices, with the widest square of the Weisskoff plot drawn on `marked`."""
    slices = [record for record in slices if record.object.shape == marked.object.shape]
    height, width = marked.object.shape
    columns = min(_MOSAIC_COLUMNS, math.ceil(math.sqrt(1.5 * len(slices))), len(slices))
    tiles = np.full((math.ceil(len(slices) / columns) * columns, height, width), np.nan, np.float32)
    tiles[: len(slices)] = [record.images.sfnr for record in slices]
    mosaic = tiles.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)
    figure = Figure(figsize=(5, 3.4), layout="compressed")
    axes = figure.subplots()
    aspect = marked.plane.voxel_mm[1] / marked.plane.voxel_mm[0]
    top = float(np.percentile(np.nan_to_num(mosaic), 99)) or 1.0
    shown = axes.imshow(mosaic, vmin=0, vmax=top, aspect=aspect, interpolation="nearest", interpolation_stage="rgba")
    figure.colorbar(shown, label="SFNR")
    row, column = divmod(slices.index(marked), columns)
    size = marked.squares.width
    y, x = marked.squares.window(size)
    corner = (column * width + x.start - 0.5, row * height + y.start - 0.5)
    axes.add_patch(Rectangle(corner, size, size, fill=False, edgecolor="red", linewidth=0.8))
    axes.set_axis_off()
    return _finish(figure, axes)


def _chart(label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.2, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel="Repetition", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.ticklabel_format(useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _line(axes: Axes, x: Real, y: Real, label: str, colour: str) -> None:
    axes.plot(x, y, color=colour, label=label, linewidth=1.2, marker="." if len(x) <= _MOST_MARKERS else "")


def _finish(figure: Figure, axes: Axes) -> str:
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1, handlelength=1.5)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata=_MAKER)
    return _address(buffer)


def _address(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
