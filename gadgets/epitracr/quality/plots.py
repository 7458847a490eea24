"""The plots of a report, each as a PNG data address."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from epitracr.data.arrays import Real
from epitracr.quality.figures import RunFigures
from epitracr.quality.motion import DISPLACEMENT_LIMIT_MM, dvars_limit
from epitracr.quality.pictures import rendered
from epitracr.quality.slice_record import SliceRecord
from epitracr.quality.stability import Weisskoff
from epitracr.quality.verdict import GHOST_CHECK

_BLUE, _ORANGE, _GREY, _RED = "#1f6fb2", "#d9730d", "#777777", "#b3261e"
_MOST_MARKERS = 60
_MOST_IN_LEGEND = 8


class Plots:
    """Draws the figures of one run over its volumes."""

    def __init__(self, figures: RunFigures) -> None:
        self._figures, self._first = figures, figures.first_repetition
        self._volumes = np.array(list(figures.volumes))

    def self_check(self) -> str:
        axes = _chart("% of signal")
        repetitions, values = zip(*sorted(self._figures.run.checks.figures.items()), strict=True)
        for trace, label, colour in zip(
            np.transpose(values), ("ghosts and aliasing", "unexplained"), (_BLUE, _ORANGE), strict=True
        ):
            _line(axes, np.array(repetitions) - self._first, trace, label, colour)
        return _finish(axes, from_zero=True)

    def position(self) -> str:
        axes = _chart("Position, mm")
        traces = np.transpose([volume.position for volume in self._figures.volumes.values()])
        for trace, label, colour in zip(
            traces, ("readout", "phase encode", "turn"), (_BLUE, _ORANGE, _GREY), strict=True
        ):
            _line(axes, self._volumes, trace, label, colour)
        low, high = axes.get_ylim()  # Noise alone should not look like motion.
        axes.set_ylim(min(low, -DISPLACEMENT_LIMIT_MM), max(high, DISPLACEMENT_LIMIT_MM))
        return _finish(axes)

    def displacement(self) -> str:
        values = [volume.displacement for volume in self._figures.volumes.values()]
        return self._censoring(values, "Displacement, mm", DISPLACEMENT_LIMIT_MM)

    def dvars(self) -> str:
        values = [volume.dvars for volume in self._figures.volumes.values()]
        return self._censoring(values, "DVARS, %", dvars_limit(values))

    def ghost(self, slices: Sequence[SliceRecord]) -> str:
        """Plot the strongest ghost of all slices, before and after."""
        traces = [record.traces for record in slices]
        repetitions, where = np.unique(np.concatenate([one.repetition for one in traces]), return_inverse=True)
        axes = _chart("Ghost, % of signal")
        for name, label, colour in (
            ("ghost_before", "before", _ORANGE),
            ("ghost", "after", _BLUE),
            ("noise", "noise", _GREY),
        ):
            strongest = np.full(len(repetitions), np.nan)
            np.fmax.at(strongest, where, np.concatenate([getattr(one, name) for one in traces]))
            _line(axes, repetitions - self._first, strongest, label, colour)
        _limit(axes, GHOST_CHECK)
        return _finish(axes, from_zero=True)

    def estimates(self, repetitions: Real, values: Real, errors: Real, label: str) -> str:
        """Plot estimates [frame, set] with a band of one standard deviation. Set 0 is the reference."""
        axes, volumes = _chart(label), repetitions - self._first
        for index in range(1, values.shape[1]):
            value, error, colour = values[:, index], errors[:, index], f"C{index - 1}"
            _line(axes, volumes, value, f"set {index}" if values.shape[1] <= _MOST_IN_LEGEND else "", colour)
            axes.fill_between(volumes, value - error, value + error, color=colour, alpha=0.2, linewidth=0)
        return _finish(axes)

    def field(self, repetitions: Real, hertz: Real) -> str:
        axes = _chart("Field, Hz")
        _line(axes, repetitions - self._first, hertz, "", _BLUE)
        return _finish(axes)

    @staticmethod
    def weisskoff(weisskoff: Weisskoff) -> str:
        axes = _chart("Fluctuation, %")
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
        return _finish(axes)

    def _censoring(self, values: list[float], label: str, limit: float) -> str:
        axes = _chart(label)
        _line(axes, self._volumes, np.array(values), "", _BLUE)
        _limit(axes, limit)
        if censored := self._figures.censored():
            bars = [(volume - 0.5, 1) for volume in censored]
            whole_height = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=whole_height, color=_RED, alpha=0.2, label="to censor")
        return _finish(axes, from_zero=True)


def _chart(label: str) -> Axes:
    axes = Figure(figsize=(4.2, 3.2), layout="constrained").subplots()
    axes.set(xlabel="Volume", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.ticklabel_format(useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _line(axes: Axes, x: Real, y: Real, label: str, colour: str) -> None:
    if np.isfinite(y).any():
        axes.plot(x, y, color=colour, label=label, linewidth=1.2, marker="." if len(x) <= _MOST_MARKERS else "")


def _limit(axes: Axes, value: float) -> None:
    axes.plot(axes.get_xlim(), [value] * 2, color=_GREY, linestyle="--", linewidth=0.8, label="limit", scalex=False)


def _finish(axes: Axes, *, from_zero: bool = False) -> str:
    figure = axes.figure
    assert isinstance(figure, Figure)
    if from_zero:
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1, handlelength=1.5)
    return rendered(figure)
