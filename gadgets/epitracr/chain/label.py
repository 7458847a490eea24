"""The header and meta attributes of a finished image."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.chain.scale import Scale
from epitracr.chain.sort import ky_shift
from epitracr.data.description import Encoding
from epitracr.data.frame import Frame
from epitracr.data.headers import COUNTERS, IMAGE_HEAD, Records
from epitracr.data.result import Corrected, Sampling

_COPIED = (
    "measurement_uid",
    "position",
    "read_dir",
    "phase_dir",
    "slice_dir",
    "patient_table_position",
    "acquisition_time_stamp",
    "physiology_time_stamp",
    "user_int",
    "user_float",
)
_MAGNITUDE, _COMPLEX = 1, 5
_DATA_TYPES = {"u": 1, "f": 5, "c": 7}
_LARGEST_COUNT = 0xFFFF
_GADGETRON_NAMES = {
    "DataRole": "GADGETRON_DataRole",
    "WindowCenter": "GADGETRON_WindowCenter",
    "WindowWidth": "GADGETRON_WindowWidth",
    "ImageProcessingHistory": "GADGETRON_ImageProcessingHistory",
    "SequenceDescriptionAdditional": "GADGETRON_SeqDescription",
    "ImageComments": "GADGETRON_ImageComment",
}


def image_head(frame: Frame, encoding: Encoding, pixels: NDArray[Any], number: int) -> Records:
    """Return the header of the `number`th image, counted from 1. Counts that outgrow 16 bits start again."""
    line = frame.heads[np.abs(frame.kspace.echoes.ky + ky_shift(frame)).argmin()]
    head = np.zeros((), dtype=IMAGE_HEAD)
    for name in _COPIED:
        head[name] = line[name]
    for name in COUNTERS:
        head[name] = getattr(frame.key, name) & _LARGEST_COUNT
    head["version"] = head["channels"] = 1
    head["data_type"] = _DATA_TYPES[pixels.dtype.kind]
    head["image_type"] = _COMPLEX if pixels.dtype.kind == "c" else _MAGNITUDE
    head["matrix_size"] = (*pixels.shape[::-1], 1)
    head["field_of_view"] = encoding.recon.fov_mm
    head["image_series_index"] = frame.role == "single-band"
    head["image_index"] = (number - 1) % _LARGEST_COUNT + 1
    return head


def image_meta(item: Corrected, sampling: Sampling, scale: Scale, clipped: int, method: str) -> dict[str, list[str]]:
    """Return the attributes for the scanner, under FIRE's names and Gadgetron's, and the figures of the correction."""
    estimates, heads = item.estimates, item.frame.heads
    meta: dict[str, list[str]] = {
        "DataRole": ["Image"],
        "Keep_image_geometry": ["1"],
        "ImageRowDir": _texts(heads["read_dir"][0].tolist()),
        "ImageColumnDir": _texts(heads["phase_dir"][0].tolist()),
        "ImageProcessingHistory": ["EPITRACR", method.upper()],
        "SequenceDescriptionAdditional": ["TrACR"],
        "SeriesDescriptionAdditional": ["TrACR"],
        "ImageComments": ["TrACR", "WARNING"] if item.warnings else ["TrACR"],
        "RescaleSlope": _texts([1 / scale.factor]),
        "RescaleIntercept": ["0"],
        "GADGETRON_ScaleRatio": _texts([scale.factor]),
        "GADGETRON_ScaleOffset": ["0"],
        "TrACR_Method": [method],
        "TrACR_Source": [estimates.source],
        "TrACR_Delay": _texts(estimates.delay.tolist()),
        "TrACR_Phase": _texts(np.angle(np.exp(1j * estimates.phase)).tolist()),
        "TrACR_DelayError": _texts(estimates.delay_error.tolist()),
        "TrACR_PhaseError": _texts(estimates.phase_error.tolist()),
        "TrACR_Drift": _texts([estimates.drift]),
        "TrACR_Ghost": _texts([item.ghost]),
        "TrACR_Check": [item.check.grade],
        "TrACR_Unexplained": _texts([item.check.unexplained]),
        "TrACR_Artefact": _texts([item.check.artefact]),
        "TrACR_Signal": [str(int(item.check.has_signal))],
        "TrACR_Multiband": [str(sampling.multiband)],
        "TrACR_Shots": [str(sampling.shots)],
        "TrACR_Acceleration": [str(sampling.acceleration)],
        "TrACR_Repetition": [str(item.frame.key.repetition)],
    }
    if estimates.field_hz:
        meta["TrACR_Field"] = _texts(estimates.field_hz)
    if scale.top:
        # The window shows the lower half of the range, as the rest is headroom.
        meta["WindowCenter"], meta["WindowWidth"] = [str((scale.top + 1) // 4)], [str((scale.top + 1) // 2)]
        meta["TrACR_Clipped"] = [str(clipped)]
    if item.warnings:
        meta["TrACR_Warning"] = list(item.warnings)
    return meta | {alias: meta[name] for name, alias in _GADGETRON_NAMES.items() if name in meta}


def _texts(values: Iterable[float]) -> list[str]:
    return [f"{value:.8g}" for value in values]
