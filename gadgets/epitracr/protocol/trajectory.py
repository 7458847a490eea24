"""Read kx and ky from the trajectory in the lines, whose unit the standard leaves to the writer."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Index, Real
from epitracr.data.description import Encoding
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol.encoding_space import oversampling

_UNIT_TOLERANCE = 1.35
"""By what factor kx may miss the header's resolution. Most of the usual units lie a factor of 2 or more apart."""
_OFF_LINE = 0.25
"""How many steps a measured ky may lie beside its line: halfway to where it could belong to the next."""


class _Unit(NamedTuple):
    """The k-space steps in one unit of a trajectory."""

    x: float
    y: float


def kx_of(lines: Lines) -> Real | None:
    """Return kx [line, sample] in the lines' own unit, or None if they carry no trajectory that moves."""
    if lines.trajectory is None or not lines.trajectory.size:
        return None
    path = lines.trajectory[..., :2].astype(np.float64)
    spans = _spans(path)
    return path[..., int(spans.argmax())] if spans.any() else None


def ky_of(lines: Lines) -> Real | None:
    """Return ky [line] in the lines' own unit, from the middle of each line, where no blip reaches."""
    if lines.trajectory is None or lines.trajectory.shape[2] < 2:
        return None
    path = lines.trajectory[..., :2]
    return path[:, path.shape[1] // 2, 1 - int(_spans(path[:1]).argmax())].astype(np.float64)


def _spans(path: Real) -> Real:
    return np.asarray(np.ptp(np.where(np.isfinite(path), path, 0), axis=1).max(axis=0))


def kx_unit(kx: Real, encoding: Encoding, oversampled: float) -> float:
    """Return the k-space steps in one unit of a line's `kx`, whose encoded FOV is `oversampled` times the image's."""
    if units := _fitting_units(kx, encoding, oversampled):
        return units[0].x
    raise InputError(
        f"The trajectory in the lines spans {np.ptp(kx):.4g}, which fits a matrix of "
        f"{encoding.encoded.matrix[0] / oversampled:.0f} in no usual unit. "
        "Write it in cycles per FOV, 1/m, rad/m or from -0.5 to 0.5, or set scan.ramp_up_us and scan.flat_top_us."
    )


def _fitting_units(kx: Real, encoding: Encoding, oversampled: float) -> list[_Unit]:
    """Return the usual units in which a line spans about the header's matrix, the best first."""
    (columns, rows, _), (width_mm, height_mm, _) = encoding.encoded.matrix, encoding.encoded.fov_mm
    columns_shown, width_mm = columns / oversampled, width_mm / oversampled
    units = [_Unit(columns_shown / span, rows / span) for span in (1, 2, math.tau)]
    units += [_Unit(1, 1), _Unit(1 / oversampled, 1), _Unit(1 / math.tau, 1 / math.tau)]
    if width_mm:
        units += [_Unit(width_mm / mm / turn, height_mm / mm / turn) for mm in (1000, 10, 1) for turn in (1, math.tau)]
        # A unit that was made for the readout may serve both axes.
        units += [_Unit(unit.x, unit.x * height_mm / width_mm) for unit in units]
    # The longer side of an asymmetric echo sets the resolution.
    span = 2 * np.abs(kx).max() if kx.min() < 0 < kx.max() else np.ptp(kx)
    if not 0 < span < math.inf:
        return []
    misses = {unit: abs(math.log(unit.x * span / columns_shown)) for unit in units}
    return sorted((unit for unit in misses if misses[unit] < math.log(_UNIT_TOLERANCE)), key=misses.__getitem__)


@dataclass(frozen=True)
class KyGrid:
    """Where a trajectory has its lines."""

    unit: float
    """The k-space steps in one unit of ky."""
    offset: float
    """In steps. Lines that lie evenly about ky = 0 have half a step."""

    def steps(self, ky: Real) -> Index:
        """Return the steps from the centre of k-space."""
        return np.rint(ky * self.unit - self.offset).astype(np.intp)


def find_ky_grid(lines: Lines, counters: Index, encoding: Encoding) -> KyGrid | None:
    """Find the grid from the first lines of an image. Return None if their trajectory does not tell them apart."""
    kx, ky = kx_of(lines), ky_of(lines)
    if kx is None or ky is None or not np.isfinite(ky).all() or np.ptp(ky) <= 1e-6 * np.ptp(kx[0]):
        return None
    fitting = [unit for unit in _fitting_units(kx[0], encoding, oversampling(encoding, 0)) if unit.y]
    usual = [unit.y for unit in fitting]
    counted = float(np.ptp(counters) / np.ptp(ky))
    # Counters in order of arrival miss by a factor of 2 or more, if they miss at all.
    agrees = any(0.6 < counted / unit.y < 1.6 for unit in fitting if math.isclose(unit.x, fitting[0].x, rel_tol=0.1))
    for unit in [counted] * agrees + usual + [counted]:
        steps = (ky - ky[0]) * unit
        whole = np.rint(steps)
        if whole.any() and np.abs(steps - whole).max() <= _OFF_LINE:
            # A FOV that the header misses by a few percent would add up along the train.
            exact = float(np.ptp(whole) / np.ptp(ky))
            unit = exact if np.allclose((ky - ky[0]) * exact, whole, atol=1e-3) else unit
            return KyGrid(unit, float(ky[0] * unit + _OFF_LINE) % 1 - _OFF_LINE)
    return None
