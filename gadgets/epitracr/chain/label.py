"""The header and meta attributes of a finished image, under FIRE's names, Gadgetron's and our own."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from epitracr.chain.scale import Scale
from epitracr.data.description import Encoding
from epitracr.data.frame import Frame
from epitracr.data.headers import COUNTERS, IMAGE_HEAD, Records
from epitracr.data.messages import Image
from epitracr.data.result import Corrected, Sampling

_Meta: TypeAlias = dict[str, list[str]]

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
_DATA_TYPES = {"u": ismrmrd.DATATYPE_USHORT, "f": ismrmrd.DATATYPE_FLOAT, "c": ismrmrd.DATATYPE_CXFLOAT}
_LARGEST_COUNT = 0xFFFF
_GADGETRON_NAMES = {
    "DataRole": "GADGETRON_DataRole",
    "EchoTime": "GADGETRON_TE",
    "ImageProcessingHistory": "GADGETRON_ImageProcessingHistory",
    "SequenceDescriptionAdditional": "GADGETRON_SeqDescription",
    "ImageComments": "GADGETRON_ImageComment",
}


def labelled(
    item: Corrected, encoding: Encoding, sampling: Sampling, scale: Scale, method: str, number: int
) -> tuple[Image, int]:
    """Return the `number`th image of its series, counted from 1, and how many of its pixels were clipped."""
    pixels, clipped = scale.apply(item.pixels)
    meta = _description(item, method) | _figures(item, sampling, method) | _intensity(scale, clipped)
    meta |= {alias: meta[name] for name, alias in _GADGETRON_NAMES.items() if name in meta}
    meta["GADGETRON_ImageNumber"] = [str(number)]  # DicomFinish fails without it.
    return Image(_head(item.frame, encoding, pixels, number), pixels, meta), clipped


def _head(frame: Frame, encoding: Encoding, pixels: NDArray[Any], number: int) -> Records:
    """Counts that outgrow 16 bits start again."""
    line = frame.heads[np.abs(frame.kspace.echoes.ky + frame.kspace.ky_shift).argmin()]
    head = np.zeros((), dtype=IMAGE_HEAD)
    for name in _COPIED:
        head[name] = line[name]
    for name in COUNTERS:
        head[name] = getattr(frame.key, name) & _LARGEST_COUNT
    head["version"] = head["channels"] = 1
    head["data_type"] = _DATA_TYPES[pixels.dtype.kind]
    head["image_type"] = ismrmrd.IMTYPE_COMPLEX if pixels.dtype.kind == "c" else ismrmrd.IMTYPE_MAGNITUDE
    head["matrix_size"] = (*pixels.shape[::-1], 1)
    head["field_of_view"] = encoding.recon.fov_mm
    head["image_series_index"] = frame.role == "single-band"
    head["image_index"] = (number - 1) % _LARGEST_COUNT + 1
    return head


def _description(item: Corrected, method: str) -> _Meta:
    frame = item.frame
    suffix = "TrACR_SBRef" if frame.role == "single-band" else "TrACR"
    return {
        "DataRole": ["Image"],
        "Keep_image_geometry": ["1"],
        "ImageRowDir": _texts(frame.heads["read_dir"][0].tolist()),
        "ImageColumnDir": _texts(frame.heads["phase_dir"][0].tolist()),
        "ImageProcessingHistory": ["EPITRACR", method.upper()],
        "SequenceDescriptionAdditional": [suffix],
        "SeriesDescriptionAdditional": [suffix],
        "ImageComments": ["TrACR", "WARNING"] if item.warnings else ["TrACR"],
        **_known(EchoTime=frame.echo_time and 1000 * frame.echo_time),
    }


def _intensity(scale: Scale, clipped: int) -> _Meta:
    """ISMRMRD applies its window after `RescaleSlope`, as DICOM does. Gadgetron applies its own to stored values."""
    meta = _known(
        RescaleSlope=1 / scale.factor, RescaleIntercept=0, GADGETRON_ScaleRatio=scale.factor, GADGETRON_ScaleOffset=0
    )
    if scale.top:
        meta |= _known(WindowCenter=scale.window / 2 / scale.factor, WindowWidth=scale.window / scale.factor)
        meta |= _known(GADGETRON_WindowCenter=scale.window // 2, GADGETRON_WindowWidth=scale.window)
        meta |= _known(TrACR_Clipped=clipped)
    return meta


def _figures(item: Corrected, sampling: Sampling, method: str) -> _Meta:
    estimates, check, frame = item.estimates, item.check, item.frame
    figures: _Meta = {
        "Method": [method],
        "Source": [estimates.source],
        "Delay": _texts(estimates.delay.tolist()),
        "Phase": _texts(np.angle(np.exp(1j * estimates.phase)).tolist()),
        "DelayError": _texts(estimates.delay_error.tolist()),
        "PhaseError": _texts(estimates.phase_error.tolist()),
        "Drift": _texts([estimates.drift]),
        "Field": _texts(estimates.field_hz),
        "Ghost": _texts([item.ghost]),
        "Check": [check.grade],
        "Warning": list(item.warnings),
        "Repetition": [str(frame.key.repetition)],
        **_known(Unexplained=check.unexplained, Artefact=check.artefact, Signal=check.has_signal, Spike=check.spike),
        **_known(Shots=sampling.shots, Acceleration=sampling.acceleration, Multiband=sampling.multiband),
        **_known(Blip=sampling.blip, BValue=frame.diffusion.b_value if frame.diffusion else None),
    }
    return {f"TrACR_{name}": values for name, values in figures.items() if values}


def _known(**numbers: float | None) -> _Meta:
    """Leave out what was not measured."""
    return {name: _texts([value]) for name, value in numbers.items() if value is not None and math.isfinite(value)}


def _texts(values: Iterable[float]) -> list[str]:
    return [f"{value:.8g}" for value in values]
