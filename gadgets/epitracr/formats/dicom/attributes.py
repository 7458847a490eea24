"""The DICOM attributes of a series, a volume and an image, by keyword."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.uid import MRImageStorage, generate_uid

from epitracr import __version__
from epitracr.formats.dicom.study import as_value, decimal
from epitracr.formats.series.geometry import Plane
from epitracr.formats.series.series import Series

_RESEARCH = "For research use only."
_PROTOCOL_LETTERS = 24
"""Of the 64 in a series' description, so that what tells the series apart still fits."""


@dataclass(frozen=True)
class Rescale:
    """From the stored integers to the values of the image."""

    slope: float
    intercept: float = 0.0

    def stored(self, values: NDArray[Any]) -> NDArray[np.uint16]:
        levels = np.nan_to_num((values.astype(np.float64) - self.intercept) / self.slope, posinf=0.0)
        return np.rint(levels).astype("<u2")


def series_attributes(
    header: Mapping[str, str], series: Series, part: str, number: int, scale: Rescale, peak: float
) -> dict[str, object]:
    """Return what all images of a series share. An empty value says that the scan does not tell."""
    first, grid, seconds = series.stack.first, series.grid, series.timing.volume
    sampling, (columns, rows), uid = first.sampling, grid.first.matrix, generate_uid(None)
    low, high = (-math.pi, math.pi) if part == "phase" else (0.0, peak or 1.0)
    return {
        **header,
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "SOPInstanceUID": uid,
        "Modality": "MR",
        "SoftwareVersions": f"epitracr {__version__}",
        "ContentQualification": "RESEARCH",
        "ImageType": ["ORIGINAL", "PRIMARY", "OTHER", "P" if part == "phase" else "M", "RESEARCH"],
        "SeriesInstanceUID": uid,
        "SeriesNumber": number,
        "SeriesDescription": _description(header["ProtocolName"], series, part),
        "Laterality": "",
        "PositionReferenceIndicator": "",
        "ContentDate": header["SeriesDate"] or header["StudyDate"],
        "ContentTime": header["SeriesTime"] or header["StudyTime"],
        "ScanningSequence": "EP",
        "SequenceVariant": "SK" if sampling.shots > 1 else "NONE",
        "ScanOptions": "",
        "MRAcquisitionType": "2D",
        "RepetitionTime": decimal(1000 * seconds) if seconds else "",
        "EchoTime": decimal(series.echo_time_ms) if series.echo_time_ms else "",
        "EchoNumbers": first.key.contrast + 1,
        "EchoTrainLength": math.ceil(sampling.lines / sampling.shots),
        "InPlanePhaseEncodingDirection": "COL",
        "NumberOfTemporalPositions": len(series.repetitions),
        "SliceThickness": decimal(grid.first.voxel_mm[2]),
        "SpacingBetweenSlices": decimal(grid.spacing_mm) if grid.spacing_mm else "",
        "PixelSpacing": _decimals(grid.first.voxel_mm[[1, 0]]),
        "Rows": rows,
        "Columns": columns,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "RescaleSlope": decimal(scale.slope),
        "RescaleIntercept": decimal(scale.intercept),
        "RescaleType": "US",
        "WindowCenter": decimal((low + high) / 2),
        "WindowWidth": decimal(high - low),
        "VOILUTFunction": "LINEAR_EXACT",
    }


def volume_attributes(series: Series, volume: int) -> dict[str, object]:
    attributes: dict[str, object] = {"AcquisitionNumber": volume + 1, "TemporalPositionIdentifier": volume + 1}
    if weightings := series.weightings:
        b_value, direction = weightings[volume].b_value, weightings[volume].direction
        attributes["DiffusionBValue"] = b_value
        attributes["DiffusionDirectionality"] = "DIRECTIONAL" if b_value else "NONE"
        attributes["DiffusionGradientOrientation"] = list(direction) if b_value else [0.0] * 3
    return attributes


def image_attributes(
    shared: Dataset, series: Series, volume: int, k: int, plane: Plane, remarks: Sequence[str]
) -> dict[str, object]:
    instance = volume * len(series.grid.slices) + k + 1
    noise = ["This volume has no RF."] * (volume in series.noise_volumes)
    return {
        "SOPInstanceUID": f"{shared.SeriesInstanceUID}.{instance}",
        "InstanceNumber": instance,
        "AcquisitionTime": _time_of_day(shared.ContentTime, series.timing.start_of(volume, k)),
        "ImagePositionPatient": _decimals(plane.corner),
        "ImageOrientationPatient": _decimals(plane.axes[:2].ravel()),
        "SliceLocation": decimal(plane.centre @ plane.axes[2]),
        "ImageComments": as_value("ImageComments", " ".join([_RESEARCH, *noise, *remarks])),
    }


def _description(protocol: str, series: Series, part: str) -> str:
    words = [protocol[:_PROTOCOL_LETTERS], "TrACR", "research", *map("-".join, series.entities.items())]
    words += ["SBRef"] * series.single_band + ["phase"] * (part == "phase")
    return as_value("SeriesDescription", "_".join(filter(None, words)))


def _time_of_day(start: str, seconds: float | None) -> str:
    """Count from the start of the series, or from midnight if that is not known."""
    if seconds is None:
        return ""
    return (datetime.strptime(start or "000000", "%H%M%S") + timedelta(seconds=seconds)).strftime("%H%M%S.%f")


def _decimals(numbers: Iterable[float]) -> list[str]:
    return [decimal(number) for number in numbers]
