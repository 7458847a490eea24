"""From the geometry of single MRD images to the voxel grid of a volume.

Voxel axes i, j and k follow the readout, phase encode and the slice direction.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.messages import Image

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_TOLERANCE_MM = 0.05
_TOLERANCE_COSINE = 1e-3
"""Both lie far above the rounding of float32 headers, and move no pixel of a 250 mm FOV by more than 0.2 mm."""


@dataclass(frozen=True, eq=False)
class Plane:
    """Where an image lies, in LPS millimetres."""

    centre: Real
    """The place of pixel N // 2."""
    axes: Real
    """[axis, 3]: unit vectors along readout, phase encode and slice."""
    voxel_mm: Real
    matrix: tuple[int, int]
    """Pixels along x and y."""
    placed: bool
    """False if directions or field of view are missing. Plain axes and 1 mm then stand in for them."""

    @classmethod
    def of(cls, image: Image) -> "Plane":
        head, (rows, columns) = image.head, image.pixels.shape
        centre, read, phase, given, fov = (
            np.nan_to_num(head[name].astype(np.float64), posinf=0.0, neginf=0.0)
            for name in ("position", "read_dir", "phase_dir", "slice_dir", "field_of_view")
        )
        normal = np.cross(read, phase)
        directed = bool(abs(np.linalg.norm(normal) - 1) < 0.01)
        axes = np.array([read, phase, -normal if normal @ given < 0 else normal]) if directed else np.eye(3)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        voxel = np.where(fov > 0, fov / (columns, rows, 1), 1.0)
        return cls(centre, axes, voxel, (columns, rows), directed and bool(fov[:2].all()))

    @property
    def corner(self) -> Real:
        """The place of the first pixel."""
        return np.asarray(self.centre - (np.array(self.matrix) // 2 * self.voxel_mm[:2]) @ self.axes[:2])

    def parallel_to(self, other: "Plane") -> bool:
        return bool(np.abs(self.axes[:2] - other.axes[:2]).max() < _TOLERANCE_COSINE)

    def same_as(self, other: "Plane") -> bool:
        return self.parallel_to(other) and bool(np.abs(self.centre - other.centre).max() < _TOLERANCE_MM)


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxel grid that fits a stack of slices best."""

    slices: tuple[int | None, ...]
    """The slice counter at each k; None where a slice is absent from the whole run."""
    affine: Real
    """From voxel (i, j, k, 1) to RAS millimetres."""
    first: Plane
    faults: tuple[str, ...]
    """Each way in which the affine is not the whole truth."""
    spread: bool
    """Whether the slices have different positions."""

    @property
    def spacing_mm(self) -> float | None:
        """From slice to slice, if that is one number."""
        return float(np.linalg.norm(self.affine[:3, 2])) if self.spread and not self.faults else None

    def plane(self, k: int) -> Plane:
        """Return where the affine puts a slice."""
        return replace(self.first, centre=self.first.centre + k * (_LPS_TO_RAS @ self.affine)[:3, 2])


def by_position(planes: Mapping[int, Plane]) -> list[int]:
    """Sort slice counters along the slice direction. Slices in one place keep the order of their counters."""
    normal = planes[min(planes)].axes[2]
    return sorted(planes, key=lambda counter: (round(float(planes[counter].centre @ normal), 2), counter))


def fit_grid(planes: Mapping[int, Plane], absent: Iterable[int] = ()) -> Grid:
    """Stack planes, given by slice counter. Room is left for the `absent` counters where the positions have gaps."""
    order = by_position(planes)
    first = planes[order[0]]
    offsets = np.array([planes[counter].centre - first.centre for counter in order])
    heights = offsets @ first.axes[2]
    places = _places(heights, len({*range(max(planes)), *absent} - set(planes)))
    spread = heights[-1] > _TOLERANCE_MM
    step = offsets[-1] / places[-1] if spread else first.axes[2] * first.voxel_mm[2]

    affine = np.eye(4)
    affine[:3, :3] = np.column_stack([*(first.axes[:2] * first.voxel_mm[:2, None]), step])
    affine[:3, 3] = first.corner
    miss = np.linalg.norm(offsets - np.outer(places, step), axis=1).max()
    faults = {
        "The scan gives no orientation or field of view, so the affine is marked as unknown.": not first.placed,
        "The slices are not parallel, and the affine holds only for the first. Use .h5 output to keep each "
        "slice's own geometry.": not all(plane.parallel_to(first) for plane in planes.values()),
        f"The slices are unevenly spaced: the affine misplaces one by {miss:.2f} mm. Use .h5 output to keep each "
        "slice's own position.": spread and miss > _TOLERANCE_MM,
        "The slices all give the same position, so they are stacked by their counters, one slice thickness "
        "apart.": not spread and len(order) > 1,
        "The slices are shifted against each other within their plane. Only the sform can describe that.": is_sheared(
            affine
        ),
    }
    counters = dict(zip(places, order, strict=True))
    slices = tuple(counters.get(k) for k in range(places[-1] + 1))
    return Grid(
        slices, _LPS_TO_RAS @ affine, first, tuple(text for text, found in faults.items() if found), bool(spread)
    )


def is_sheared(affine: Real) -> bool:
    """Tell whether the voxel axes are not at right angles."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return bool(np.abs(axes.T @ axes - np.eye(3)).max() > _TOLERANCE_COSINE)


def _places(heights: Real, spare: int) -> list[int]:
    """Return k for each of the sorted heights, skipping up to `spare` places if that makes the spacing even."""
    gaps = np.diff(heights)
    if gaps.size and gaps.min() > _TOLERANCE_MM:
        places = np.rint(heights / gaps.min())
        even = np.abs(heights - places * heights[-1] / places[-1]).max() < _TOLERANCE_MM
        if even and places[-1] < len(heights) + spare:
            return [int(place) for place in places]
    return list(range(len(heights)))
