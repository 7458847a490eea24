"""The chain for Python callers, in the types of the ismrmrd package."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from pathlib import Path

import ismrmrd
import numpy as np
from threadpoolctl import ThreadpoolController
from xsdata.formats.dataclass.serializers import XmlSerializer

from epitracr.chain import pipeline
from epitracr.chain.host import Host
from epitracr.configuration import as_settings
from epitracr.data.arrays import Complex
from epitracr.data.calibration import CalibrationData
from epitracr.data.frame import Notice
from epitracr.data.headers import ACQUISITION_HEAD
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.errors import UsageError
from epitracr.formats.maps import check_maps
from epitracr.formats.mrd.header import parse_header
from epitracr.formats.mrd.objects import to_ismrmrd

_BLOCK_LINES = 64


def reconstruct(
    header: str | bytes | ismrmrd.xsd.ismrmrdHeader,
    acquisitions: Iterable[ismrmrd.Acquisition],
    settings: str | Path | Mapping[str, object] | None = None,
    *,
    maps: Complex | None = None,
) -> Iterator[ismrmrd.Image]:
    """Yield a scan's ghost-free images, each as soon as its last line has been taken from `acquisitions`.

    Parameters
    ----------
    header
        The scan's XML header, as text or parsed.
    acquisitions
        The lines in order of arrival, noise and reference lines included. Waveforms are passed over.
    settings
        A preset, a settings file, or settings such as `{"correction.method": "navigator"}`.
    maps
        Complex coil maps [slice, coil, y, x], in place of a reference scan.

    Raises
    ------
    InputError
        At once for a bad header or setting. For a bad scan, after the images that could be finished.

    Warns
    -----
    UserWarning
        For a frame that is lost and for an image that is in doubt.
    """
    description = parse_header(_xml(header))
    given = CalibrationData(maps=None if maps is None else check_maps(np.asarray(maps)))
    live = not isinstance(acquisitions, Sequence)
    lines = _lines(acquisitions, 1 if live else _BLOCK_LINES)  # To look ahead in a live stream would delay an image.
    return _images(
        pipeline.reconstruct(description, lines, as_settings(settings), given, live=live, host=Host(workers=1))
    )


def _xml(header: object) -> bytes:
    if isinstance(header, ismrmrd.xsd.ismrmrdHeader):
        header = XmlSerializer().render(header)  # ToXML of ismrmrd 1.14 fails with a recent xsdata.
    if not isinstance(header, str | bytes):
        raise UsageError(f"The header is a {type(header).__name__}. Give its XML text or an ismrmrdHeader.")
    return header.encode() if isinstance(header, str) else header


def _lines(acquisitions: Iterable[ismrmrd.Acquisition], size: int) -> Iterator[Lines]:
    """Copy the lines into blocks of up to `size`."""
    kept = (item for item in acquisitions if not isinstance(item, ismrmrd.Waveform))
    for (_, (_, dimensions)), run in groupby(kept, _shapes):
        while block := list(islice(run, size)):
            yield Lines(
                np.frombuffer(b"".join(bytes(line.getHead()) for line in block), ACQUISITION_HEAD),
                np.array([line.data for line in block], np.complex64),
                np.array([line.traj for line in block], np.float32) if dimensions else None,
            )


def _shapes(line: object) -> tuple[tuple[int, int], tuple[int, int]]:
    if not isinstance(line, ismrmrd.Acquisition):
        raise UsageError(f"One of the acquisitions is a {type(line).__name__}. Give ismrmrd.Acquisition objects.")
    return line.data.shape, line.traj.shape


def _images(items: Iterator[Result | Notice]) -> Iterator[ismrmrd.Image]:
    blas = ThreadpoolController()
    while True:
        with blas.limit(limits=1):  # Only while we compute: between images the process is the caller's.
            item = next(items, None)
        if item is None:
            return
        if isinstance(item, Result):
            for text in item.warnings:
                warnings.warn(text, stacklevel=2)
            yield to_ismrmrd(item.image)
        elif item.level != "info":
            warnings.warn(item.text, stacklevel=2)
