"""Figures 2 and 3: ghosts against the number of shots and against acceleration."""

import numpy as np
from matplotlib.figure import Figure

from _paper.bench import (
    CALIBRATED,
    FROM_CALIBRATION,
    FROM_ZERO,
    NONE,
    ONE_PASS,
    Finding,
    Scan,
    Series,
    Size,
    change,
    rms,
    show,
)

_COLUMNS = (NONE, CALIBRATED, FROM_CALIBRATION, FROM_ZERO, ONE_PASS)
Cases = dict[str, dict[str, Series]]


def shots(size: Size) -> Finding:
    cases = {f"{count} shot" + "s" * (count > 1): _all_methods(Scan(size, shots=count)) for count in size.factors}
    return _finding(cases, f"1 to {size.factors[-1]} shots", gain="-37%", agreement="0.014% apart")


def acceleration(size: Size) -> Finding:
    cases = {f"R = {factor}": _all_methods(Scan(size, shots=2, acceleration=factor)) for factor in size.factors}
    return _finding(cases, f"R = 1 to {size.factors[-1]}", gain="-18%", agreement="0.024% apart up to R = 3")


def _all_methods(scan: Scan) -> dict[str, Series]:
    return {method: scan.corrected(method) for method in _COLUMNS}


def _finding(cases: Cases, name: str, *, gain: str, agreement: str) -> Finding:
    ghost = {method: np.array([case[method].ghost[0] for case in cases.values()]) for method in _COLUMNS}
    apart = [rms(case[FROM_ZERO].estimates - case[FROM_CALIBRATION].estimates) for case in cases.values()]
    rows = [
        (f"{name}: ghost against calibrated", gain, change(ghost[FROM_CALIBRATION], ghost[CALIBRATED])),
        (f"{name}: the same in one pass, without calibration", "", change(ghost[ONE_PASS], ghost[CALIBRATED])),
        (
            f"{name}: estimates from a zero and a calibrated start",
            agreement,
            ", ".join(f"{value:.4f}" for value in apart) + " apart (RMS, steps and rad)",
        ),
    ]
    return Finding(_gallery(cases), rows)


def _gallery(cases: Cases) -> Figure:
    figure = Figure(figsize=(9, 1.75 * len(cases) + 0.3), layout="constrained")
    grid = figure.subplots(len(cases), len(_COLUMNS), squeeze=False)
    for row, (name, case) in zip(grid, cases.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, series in zip(row, case.values(), strict=True):
            show(axes, series.images[0], series.ghost[0])
    for axes, method in zip(grid[0], _COLUMNS, strict=True):
        axes.set_title(method, fontsize="medium")
    return figure
