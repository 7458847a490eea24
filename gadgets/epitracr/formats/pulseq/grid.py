"""Find the axes and the k-space grid on which a sequence samples, and refuse one that has none."""

from typing import TypeAlias

import numpy as np

from epitracr.data.arrays import Index, Mask, Real
from epitracr.formats.pulseq.playout import Playout
from epitracr.formats.pulseq.roles import SAME_K

_OFF_GRID = 0.25
"""In steps: halfway to where a sample could belong to the next line."""
_WHOLE = 0.02
"""How far the ratio of two FOVs may miss a whole number, and still be an acceleration."""
_SYMMETRIC = 0.9
"""An echo whose shorter side has this share of the longer is whole. Partial Fourier of 7/8 has 0.75."""


Axes: TypeAlias = list[int]
"""The sequence's gradient axes in the order readout, phase encode, slice."""


def find_axes(playout: Playout) -> Axes:
    """The readout moves most within the ADCs. Of the other two, the one that selects slices does not encode."""
    counts = np.bincount(playout.window)
    read = int((counts @ [np.ptp(window.k, axis=0) for window in playout.windows]).argmax())
    selecting = playout.excitations[playout.excitation[-1]].axis
    return [read, *sorted({0, 1, 2} - {read}, key=lambda axis: axis == selecting)]


def check_lines(playout: Playout, axes: Axes, adcs: Index, fov_m: Real) -> None:
    """Refuse ADCs that are not straight lines which run one way, all over the same range of kx."""
    ends = np.zeros((len(playout.windows), 2))
    for number in np.unique(playout.window[adcs]):
        kx, ky, _ = playout.windows[number].k.T[axes]
        inner = np.abs(kx - (kx[0] + kx[-1]) / 2) <= 0.4 * np.ptp(kx)  # The blips may reach into the ends.
        if np.abs(np.diff(kx)).sum() - abs(kx[-1] - kx[0]) > 1 / fov_m[0]:
            raise playout.refusal("its readout turns round within an ADC, as in a spiral or with one ADC for a train")
        if inner.any() and np.ptp(ky[inner]) > 2 * _OFF_GRID / fov_m[1]:
            raise playout.refusal("its lines are not parallel, as in a radial, zigzag or wave readout")
        ends[number] = kx[0], kx[-1]
    paths = ends[playout.window[adcs]] + playout.k[adcs][:, axes[:1]]
    for direction in (paths[:, 1] > paths[:, 0], paths[:, 1] <= paths[:, 0]):
        same = adcs[direction]
        if same.size and (np.ptp(playout.samples[same]) or np.ptp(paths[direction], axis=0).max() * fov_m[0] > 0.5):
            raise playout.refusal("its lines differ in length or in their place along the readout")


def count_columns(kx: Real) -> int:
    """Return the even matrix for a line, in steps, of which each sample stands for one dwell time."""
    longer, shorter = sorted(map(abs, map(float, kx[[0, -1]])), reverse=True)
    whole = kx[0] * kx[-1] < 0 and shorter + 2 >= _SYMMETRIC * longer
    return 2 * round((longer + shorter + float(abs(kx[1] - kx[0]))) / 2 if whole else longer)


def find_steps(playout: Playout, ky: Real, on_grid: Mask, fov_m: float) -> tuple[Index, float]:
    """Return each ADC's steps from the centre of k-space, and the FOV that one step encodes."""
    adcs = np.flatnonzero(on_grid)
    adcs = adcs[np.argsort(ky[adcs], kind="stable")]
    lines = adcs[np.diff(ky[adcs], prepend=-np.inf) > SAME_K]
    if len(lines) < 4:
        raise playout.refusal("it has hardly any phase encoding")
    gaps = np.diff(ky[lines])
    gap = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    stride = round(gap * fov_m)
    if abs(gap * fov_m - stride) > _WHOLE * stride:  # Phase oversampling, or a FOV that is stated as square.
        stride = max(1, int(np.abs(np.diff(playout.label("LIN")[lines])).min()))
    origin = ky[lines[np.abs(ky[lines]).argmin()]]
    places = (ky - origin) * stride / gap
    if np.abs(places[adcs] - np.rint(places[adcs])).max() > _OFF_GRID:
        raise playout.refusal("its lines are unevenly spaced along phase encode")
    encoded_m = stride / gap
    steps = np.rint(places).astype(np.intp) + round(origin * encoded_m)
    return steps, fov_m if abs(encoded_m / fov_m - 1) < 1e-3 else encoded_m


def count_rows(steps: Index, stride: int, square: int) -> int:
    """Return the matrix for the lines of an image. `square` rows would give square pixels."""
    low, high = int(steps.min()), int(steps.max())
    span, longer = high - low + stride, max(-low, high)
    rows = span if 2 * longer <= span + stride else 2 * longer
    return square if high - low < square and abs(square - rows) <= 2 * stride else rows
