"""Write a run as DICOM series of the class MR Image Storage, with a file for each image."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from io import BytesIO
from itertools import product
from pathlib import Path

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from epitracr.data.description import ScanDescription
from epitracr.data.result import Result
from epitracr.formats.dicom.attributes import Rescale, image_attributes, series_attributes, volume_attributes
from epitracr.formats.dicom.folder import check_dicom_folder, file_name, staged_folder
from epitracr.formats.dicom.study import header_attributes
from epitracr.formats.series.geometry import Plane
from epitracr.formats.series.parts import PARTS, choose_parts
from epitracr.formats.series.run import Run, collect
from epitracr.formats.series.series import Series
from epitracr.settings import Settings

_TOP = 0x7FFF
"""The largest stored value: many programs read 16 bits as signed."""
_PHASE = Rescale(2 * math.pi / _TOP, -math.pi)
_MISSING = ["This image is missing, and stored as zeros."]


def open_dicom(
    path: Path, xml: bytes, description: ScanDescription, settings: Settings, *, overwrite: bool = False
) -> AbstractContextManager[Run]:
    """Collect a run, and on exit write it into the folder `path`."""
    header = header_attributes(xml, patient=settings.output.patient)
    return collect(path, description, _Dicom(path, header, choose_parts(settings, "mag"), overwrite))


@dataclass
class _Dicom:
    path: Path
    header: dict[str, str]
    parts: tuple[str, ...]
    overwrite: bool
    peak: float = 0.0
    """The largest magnitude of the run. All echoes share one scale, as viewers often compare the stored values."""

    def note(self, result: Result) -> Sequence[str]:
        magnitude = np.abs(result.image.pixels)
        self.peak = float(magnitude.max(initial=self.peak, where=np.isfinite(magnitude)))
        return result.warnings

    def check(self, series: Sequence[Series]) -> None:
        check_dicom_folder(self.path, overwrite=self.overwrite)

    def faults(self, series: Series) -> Iterator[str]:
        if not series.grid.first.placed:
            yield "The scan gives no orientation or field of view, so plain axes and 1 mm stand in for them."

    def write(self, run: Run, series: Sequence[Series]) -> list[Path]:
        with staged_folder(self.path) as folder:
            for number, (one, part) in enumerate(product(series, self.parts), int(self.header["SeriesNumber"] or 1)):
                for instance, dataset in enumerate(self._datasets(one, part, number), 1):
                    dataset.save_as(file := BytesIO(), enforce_file_format=True)
                    (folder / file_name(number, instance)).write_bytes(file.getbuffer())
        return [self.path]

    def _datasets(self, series: Series, part: str, number: int) -> Iterator[Dataset]:
        """Yield one dataset over and over, filled with each image in turn."""
        like = series.stack.first.image.pixels
        scale = _PHASE if part == "phase" else Rescale(1.0 if like.dtype.kind == "u" else self.peak / _TOP or 1.0)
        dataset = _encoded(series_attributes(self.header, series, part, number, scale, self.peak))
        for volume, repetition in enumerate(series.repetitions):
            _fill(dataset, volume_attributes(series, volume))
            for k, counter in enumerate(series.grid.slices):
                image = series.stack.image(repetition, counter)
                plane = Plane.of(image) if image and series.grid.spread else series.grid.plane(k)
                remarks = series.stack.note(repetition, counter) if image else _MISSING
                _fill(dataset, image_attributes(dataset, series, volume, k, plane, remarks))
                values = PARTS[part](image.pixels if image else np.zeros_like(like))
                dataset.add_new("PixelData", "OW", scale.stored(values).tobytes())
                yield dataset


def _fill(dataset: Dataset, attributes: dict[str, object]) -> None:
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)


def _encoded(attributes: dict[str, object]) -> Dataset:
    """Return a dataset as if read from a file. pydicom copies its elements out as bytes, which is much quicker."""
    dataset = Dataset()
    _fill(dataset, attributes)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(file := BytesIO(), enforce_file_format=True)
    return pydicom.dcmread(BytesIO(file.getvalue()))
