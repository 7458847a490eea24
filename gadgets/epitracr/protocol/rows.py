"""Find the centre of k-space among the lines, and the rows of the grid on which they are reconstructed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Complex, Index, Real
from epitracr.data.description import Encoding, ScanDescription
from epitracr.data.frame import Frame
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of, oversampling, shown_rows
from epitracr.protocol.pattern import StatedLines, lattice
from epitracr.protocol.stretches import steps_of
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import ScanSettings

_CLEAR_PEAK = 4
"""How much more energy a line or sample must have than those at the stated centre, to overrule the header."""
_FOLDED = 0.55
"""The resolution along y over that along x of a square matrix at R = 2 is 0.5. Reduced resolutions are 0.6 or more."""


@dataclass(frozen=True)
class Rows:
    """How line counters map to ky."""

    count: int
    centre: int
    """The line counter at the centre of k-space."""

    def shift(self, steps: Index) -> int:
        """Return what must be taken off every ky for these lines to lie within the rows."""
        above = int(steps.max()) - self.centre - (self.count - 1) // 2
        below = int(steps.min()) - self.centre + self.count // 2
        return max(above, 0) + min(below, 0)


def find_rows(description: ScanDescription, lines: Lines, span: range, overrides: ScanSettings) -> Rows:
    """Find the centre among the lines of an image, whose counters are `span`, and enough rows around it."""
    stated, encoding = StatedLines.of(description, lines.head, overrides), encoding_of(description, lines.head)
    count, centre, low, high, shown = stated.rows, stated.centre, span[0], span[-1], shown_rows(encoding)
    # Without partial Fourier, the lines would fill one of these.
    wholes = [count] if vendor_of(description).states_sampling else [count, shown, _square_rows(encoding, lines)]
    if overrides.centre_line is not None:
        if not low <= centre <= high:
            raise InputError(f"scan.centre_line is {centre}, but the lines run from {low} to {high}.")
    elif not low < centre < high or high - low + 2 * span.step <= max(wholes):
        others = [other for rows in wholes for other in (low + rows // 2, high + span.step - (rows + 1) // 2)]
        others = [other for other in (*others, (low + high + 1) // 2) if low <= other <= high]
        centre = likeliest_centre(lines.data, steps_of(lines.head), centre, others)
    symmetric = 2 * max(centre - low, high + 1 - centre)
    # Rows far beyond the lines would only cost time and memory: the image is interpolated in the end.
    if count + 1 < symmetric <= shown or 2 * symmetric <= count:
        count = symmetric
    count = max(count, high - low + 1)
    limits.MATRIX.check(count)
    return Rows(count, centre)


def _square_rows(encoding: Encoding, lines: Lines) -> int:
    """Return the rows that give y the resolution that x has, if each sample is one step."""
    (width_mm, height_mm, _), samples = encoding.encoded.fov_mm, lines.data.shape[2]
    return round(min(samples, encoding.encoded.matrix[0]) * (height_mm / width_mm if width_mm and height_mm else 1))


def likeliest_centre(data: Complex, steps: Index, stated: int, others: Sequence[int]) -> int:
    """Return the stated centre line, unless the signal clearly peaks nearer to one of the `others`."""
    return nearest_to_peak(energy_along(data, 0), steps, stated, others)


def energy_along(data: Complex, axis: int) -> Real:
    """Return the energy of each line (axis 0) or sample (axis 2) of raw lines."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.square(np.abs(data), dtype=np.float64)).sum(axis=(1, 2 - axis)))


def nearest_to_peak(energy: Real, places: Index, stated: int, others: Sequence[int]) -> int:
    """Return the stated centre of k-space, unless `energy` clearly peaks nearer to one of the `others`."""
    nearby = energy[np.abs(places - stated) <= max(2, lattice(places.tolist()).step)]
    if nearby.size and energy.max() / _CLEAR_PEAK <= nearby.max():
        return stated
    peak = int(places[energy.argmax()])
    return min([stated, *others] if nearby.size else others, key=lambda centre: abs(centre - peak))


def possible_folding(description: ScanDescription, frame: Frame, overrides: ScanSettings) -> str | None:
    """Say why lines without gaps may be those of an accelerated scan."""
    encoding, ky = encoding_of(description, frame.heads), frame.kspace.echoes.ky + frame.kspace.ky_shift
    if np.ptp(ky) >= len(ky) or overrides.acceleration == 1:
        return None
    if overrides.acceleration:
        return (
            f"scan.acceleration is {overrides.acceleration}, but the header's matrix has no room for gaps between "
            f"the {len(ky)} lines. They are taken as they are."
        )
    factor = encoding.acceleration
    if factor > 1 and len(ky) <= encoding.encoded.matrix[1] / factor + 1:
        evidence = f"The header states an acceleration of {factor}, but the {len(ky)} lines are numbered without gaps"
    else:
        (width_mm, height_mm, _), kspace = encoding.encoded.fov_mm, frame.kspace
        aspect = height_mm / width_mm * oversampling(encoding, 0) if width_mm and height_mm else 1
        resolution = 2 * int(np.abs(ky).max()) / min(kspace.readout.width * aspect, shown_rows(encoding))
        if vendor_of(description).states_sampling or resolution > _FOLDED:
            return None
        factor = round(1 / resolution)
        evidence = f"The scan has only {len(ky)} lines, and its converter does not say whether it is accelerated"
    return (
        f"{evidence}, so the image may be folded. To unfold it, set scan.acceleration={factor} and give a fully "
        "sampled scan with --reference. If it is not accelerated, set scan.acceleration=1."
    )
