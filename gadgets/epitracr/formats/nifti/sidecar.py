"""The sidecar of a series. What the scan does not prove is left out."""

from collections.abc import Sequence
from pathlib import Path

from epitracr import __version__
from epitracr.data.description import ScanDescription
from epitracr.formats.nifti.names import SeriesName, entities_in
from epitracr.formats.series.run import Run
from epitracr.formats.series.series import Series
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings

VERSION = 1
OWN_FIELD = "EPITrACR"
"""Holds what BIDS has no field for."""


def bids_fields(description: ScanDescription, series: Series, name: SeriesName) -> dict[str, object]:
    first, grid, timing = series.stack.first, series.grid, series.timing
    sampling, rows = first.sampling, grid.first.matrix[1]
    spacing, echo_ms = _effective_echo_spacing(description, series), series.echo_time_ms
    acceleration_shows = sampling.acceleration > 1 or vendor_of(description).states_sampling
    fields = {
        "TaskName": entities_in(name.stem).get("task"),
        "Manufacturer": description.vendor,
        "ManufacturersModelName": description.model,
        "MagneticFieldStrength": description.field_strength_t,
        "ProtocolName": description.protocol_name,
        "MRAcquisitionType": "2D",
        "RepetitionTime": timing.volume,
        "VolumeTiming": timing.onsets,
        "NumberOfVolumesDiscardedByScanner": not series.single_band and series.stack.dummy_volumes,
        "EchoTime": echo_ms and echo_ms / 1000,
        "FlipAngle": next(iter(description.flip_angle_deg), None),
        "SliceTiming": timing.slices,
        "SliceEncodingDirection": "k",
        "SliceThickness": float(first.image.head["field_of_view"][2]),
        "SpacingBetweenSlices": grid.spacing_mm,
        "NumberShots": int(sampling.shots),
        "ParallelReductionFactorInPlane": acceleration_shows and int(sampling.acceleration),
        "MultibandAccelerationFactor": sampling.multiband > 1 and not series.single_band and int(sampling.multiband),
        "PhaseEncodingDirection": {1: "j", -1: "j-"}.get(series.distortion),
        "ReconMatrixPE": rows,
        "EffectiveEchoSpacing": spacing,
        "TotalReadoutTime": spacing and spacing * (rows - 1),
        "Units": name.part == "phase" and "rad",
    }
    return {key: float(f"{value:.7g}") if isinstance(value, float) else value for key, value in fields.items() if value}


def own_fields(run: Run, series: Series, faults: Sequence[str], table: Path, settings: Settings) -> dict[str, object]:
    return {
        "Version": VERSION,
        "SoftwareVersion": __version__,
        "Complete": run.complete,
        "FirstRepetition": series.repetitions[0],
        "ZeroFilled": [{"Volume": volume, "Slices": slices} for volume, slices in series.missing.items()],
        "NoiseVolumes": series.noise_volumes,
        "Warnings": [*run.warnings, *faults],
        "Table": table.name,
        "Counters": series.variant._asdict(),
        "Settings": settings.model_dump(),
    }


def _effective_echo_spacing(description: ScanDescription, series: Series) -> float | None:
    """Return the seconds for one ky step of the image's own field of view."""
    first = series.stack.first
    shown_mm = float(first.image.head["field_of_view"][1])
    if not (description.echo_spacing_ms and description.encodings and first.sampling.blip and shown_mm > 0):
        return None
    encoded_mm = description.encodings[0].encoded.fov_mm[1]
    return description.echo_spacing_ms / 1000 / first.sampling.stride * encoded_mm / shown_mm
