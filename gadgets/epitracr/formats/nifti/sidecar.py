"""The BIDS fields of a series. What the scan does not tell is left out."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from epitracr.data.description import ScanDescription
from epitracr.data.result import Result, Sampling
from epitracr.formats.nifti.geometry import Grid
from epitracr.formats.nifti.names import SeriesName, entities_in
from epitracr.formats.nifti.timing import Timing
from epitracr.protocol.scan import is_siemens

VERSION = 1
OWN_FIELD = "EPITrACR"
"""Holds what BIDS has no field for."""

_Value = TypeVar("_Value")


def bids_fields(
    description: ScanDescription, first: Result, name: SeriesName, grid: Grid, timing: Timing
) -> dict[str, object]:
    """Describe the series that holds the frame `first`."""
    sampling, rows = first.sampling, grid.first.matrix[1]
    spacing, echo_ms = _effective_echo_spacing(description, first), _item(description.te_ms, first.key.contrast)
    stacked = grid.first.placed and len(grid.slices) > 1 and not grid.faults
    fields = {
        "TaskName": entities_in(name.stem).get("task"),
        "Manufacturer": description.vendor,
        "ManufacturersModelName": description.model,
        "MagneticFieldStrength": description.field_strength_t,
        "ProtocolName": description.protocol_name,
        "MRAcquisitionType": "2D",
        "RepetitionTime": timing.volume,
        "EchoTime": echo_ms and echo_ms / 1000,
        "FlipAngle": _item(description.flip_angle_deg, 0),
        "SliceTiming": timing.slices,
        "SliceEncodingDirection": "k",
        "SliceThickness": float(first.image.head["field_of_view"][2]),
        "SpacingBetweenSlices": stacked and float(np.linalg.norm(grid.affine[:3, 2])),
        "NumberShots": int(sampling.shots),
        "ParallelReductionFactorInPlane": int(sampling.acceleration),
        "PhaseEncodingDirection": _phase_encoding_direction(description, sampling),
        "ReconMatrixPE": rows,
        "EffectiveEchoSpacing": spacing,
        "TotalReadoutTime": spacing and spacing * (rows - 1),
    }
    return {key: float(f"{value:.7g}") if isinstance(value, float) else value for key, value in fields.items() if value}


def orientation_is_overridden(description: ScanDescription, sampling: Sampling) -> bool:
    """Tell whether the pixels lie otherwise than the vendor's convention would put them."""
    return sampling.turned != is_siemens(description)


def _phase_encoding_direction(description: ScanDescription, sampling: Sampling) -> str | None:
    """Return the direction in which a higher field moves the signal: with the blips, in the vendor's orientation."""
    sign = -sampling.blip if orientation_is_overridden(description, sampling) else sampling.blip
    return {1: "j", -1: "j-"}.get(sign)


def _effective_echo_spacing(description: ScanDescription, first: Result) -> float | None:
    """Return the seconds for one ky step of the image's own field of view."""
    shown_mm = float(first.image.head["field_of_view"][1])
    if not (description.echo_spacing_ms and description.encodings and first.sampling.blip and shown_mm > 0):
        return None
    encoded_mm = description.encodings[0].encoded.fov_mm[1]
    return description.echo_spacing_ms / 1000 / first.sampling.stride * encoded_mm / shown_mm


def _item(values: Sequence[_Value], index: int) -> _Value | None:
    return values[index] if index < len(values) else None
