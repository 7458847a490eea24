"""The diffusion weightings of a series, as FSL and BIDS want them."""

from collections.abc import Iterable

import numpy as np

from epitracr.formats.series.series import Series


def gradient_files(series: Series) -> dict[str, str]:
    """Return the text of the .bval and .bvec files by their extension, or nothing for a series without weightings."""
    if not (weightings := series.weightings):
        return {}
    directions = np.array([weighting.direction if weighting.b_value else (0, 0, 0) for weighting in weightings])
    vectors = series.grid.first.axes @ directions.T
    if np.linalg.det(series.grid.affine) > 0:  # FSL's voxel axes are left-handed: it mirrors i where they are not.
        vectors[0] *= -1
    return {".bval": _line(weighting.b_value for weighting in weightings), ".bvec": "".join(map(_line, vectors))}


def _line(values: Iterable[float]) -> str:
    return " ".join(f"{round(value, 6) + 0.0:g}" for value in values) + "\n"
