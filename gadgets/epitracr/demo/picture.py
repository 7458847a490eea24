"""The demo's before-and-after picture."""

from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epitracr.demo.series import Outcome

_COLOURS = ("#b0b0b0", "#f2a541", "#4cc9a4")
_WINDOWS = (1.0, 0.05)


def save_picture(outcomes: list[Outcome], path: Path, kind: str) -> None:
    """Show each method's last image, whole and windowed down, beside the ghost level over the run."""
    with style.context("dark_background"):
        figure = Figure(figsize=(10.5, 5.1), layout="constrained")
        grid = figure.add_gridspec(len(_WINDOWS), len(outcomes) + 1, width_ratios=[1] * len(outcomes) + [1.15])
        for column, (outcome, colour) in enumerate(zip(outcomes, _COLOURS, strict=True)):
            top, bottom = (figure.add_subplot(grid[row, column]) for row in range(len(_WINDOWS)))
            for axes, window in zip((top, bottom), _WINDOWS, strict=True):
                axes.imshow(outcome.last_image / outcome.last_image.max(), cmap="gray", vmin=0, vmax=window)
                axes.set(xticks=[], yticks=[], frame_on=False, ylabel="" if column else f"Window: {window:.0%}")
            top.set_title(outcome.title, color=colour, fontweight="bold")
            bottom.set_xlabel(f"Ghost {outcome.ghost[-1]:.2f}%", color=colour, fontsize="large")
        _plot_run(figure.add_subplot(grid[:, -1]), outcomes)
        figure.savefig(path, format=kind, dpi=100)


def _plot_run(axes: Axes, outcomes: list[Outcome]) -> None:
    for outcome, colour in zip(outcomes, _COLOURS, strict=True):
        axes.plot(np.arange(1, len(outcome.ghost) + 1), outcome.ghost, color=colour, linewidth=2.5)
    axes.set(title="Simulated drift", xlabel="Repetition", ylabel="Ghost and noise, % of maximum", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
