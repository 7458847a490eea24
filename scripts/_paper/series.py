"""Figure 4: a drifting series."""

import numpy as np
from matplotlib.figure import Figure

from _paper.bench import CALIBRATED, DRIFTING, FROM_ZERO, ONE_PASS, PAGE, Finding, Scan, Size, change, show
from epitracr.quality.stability import Squares, weisskoff

_PAPER = {
    CALIBRATED: ("+190%", "lower"),
    PAGE: ("+35%", "lower"),
    FROM_ZERO: ("+16%", "much higher"),
    ONE_PASS: ("", ""),
}
"""The rise of the ghost, and what the paper says of the radius of decorrelation."""


def series(size: Size) -> Finding:
    scan = Scan(size, shots=2, repetitions=size.repetitions, errors=DRIFTING)
    runs = {method: scan.corrected(method) for method in _PAPER}
    shown, first = min(14, size.repetitions), runs[FROM_ZERO].ghost[0]
    squares = Squares.inside(scan.truth.mask[0])
    widths = np.arange(1, squares.width + 1)

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    plots, images = figure.subfigures(2, 1, squeeze=False, height_ratios=(1.3, 1))[:, 0]
    over_time, by_width = plots.subplots(1, 2)
    ghosts, radii = [], []
    for axes, (method, run) in zip(images.subplots(1, len(runs)), runs.items(), strict=True):
        stability = weisskoff(run.images, squares)
        style = ":" if method == ONE_PASS else "-"
        over_time.plot(np.arange(1, size.repetitions + 1), 100 * (run.ghost / first - 1), style, label=method)
        by_width.loglog(widths, stability.fluctuation / stability.fluctuation[0], style)
        show(axes, run.images[shown - 1], run.ghost[shown - 1])
        axes.set_title(method, fontsize="medium")
        rise, radius = _PAPER[method]
        ghosts.append((f"Drift, {method}: ghost in repetition {shown}", rise, change(run.ghost[shown - 1], first)))
        radii.append((f"Drift, {method}: radius of decorrelation", radius, f"{stability.radius:.1f} pixels"))
    by_width.loglog(widths, 1 / widths, "k--", label="White noise")
    over_time.set(xlabel="Repetition", ylabel="Ghost above TrACR's first, %", xticks=range(0, size.repetitions + 1, 5))
    by_width.set(xlabel="Width of the region, pixels", ylabel="Relative fluctuation")
    over_time.legend()
    by_width.legend()
    return Finding(figure, ghosts + radii)
