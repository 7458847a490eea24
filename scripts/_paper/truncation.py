"""Figure 5: estimates from the centre of k-space alone."""

import numpy as np
from matplotlib.figure import Figure

from _paper.bench import FROM_ZERO, ONE_PASS, Finding, Scan, Size, change, rms

_PAPER = {FROM_ZERO: ("+8%", "-90%"), ONE_PASS: ("", "")}
"""The change of the ghost and of the time."""


def truncation(size: Size) -> Finding:
    """Times are those of a second frame, fitted from the start: it has its coil maps already."""
    scan = Scan(size, shots=2, repetitions=2)
    removed = 100 * (1 - np.array(size.kept))
    quoted = int(np.abs(removed - 90).argmin())
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    errors, times = figure.subplots(1, 2)
    rows = []
    for method, (ghost, time) in _PAPER.items():
        runs = [scan.corrected(method, truncate=share, warm_start=False) for share in size.kept]
        full, cut = runs[0], runs[quoted]
        errors.plot(removed, [rms(run.estimates - full.estimates) for run in runs], "o-", label=method)
        times.semilogy(removed, [run.seconds[1] for run in runs], "o-")
        name = f"{removed[quoted]:.0f}% truncated, {method}"
        rows.append((f"{name}: ghost against full data", ghost, change(cut.ghost, full.ghost)))
        rows.append((f"{name}: time against full data", time, change(cut.seconds[1], full.seconds[1])))
    errors.set(xlabel="Removed along each axis, %", ylabel="RMS change, steps and rad")
    times.set(xlabel="Removed along each axis, %", ylabel="Seconds per frame")
    errors.legend()
    return Finding(figure, rows)
