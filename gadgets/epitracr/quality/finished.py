"""Reports on runs that are already reconstructed."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np

from epitracr.data.frame import FrameKey
from epitracr.data.messages import Image
from epitracr.data.result import Estimates, Result
from epitracr.errors import InputError
from epitracr.formats.nifti.names import is_nifti
from epitracr.formats.sources import open_scan, read_images
from epitracr.quality.report import open_report
from epitracr.quality.series_reader import Finished, read_series, stated_sampling


def open_finished(path: Path) -> Finished | None:
    """Open a file of our images. Return None for anything else, which may be a raw scan."""
    if not path.is_file():
        return None
    if is_nifti(path):
        return read_series(path)
    with open_scan(path) as source, suppress(InputError):
        if next(source.lines, None) is not None:
            return None
    images = read_images(path)
    try:
        first = next(images)
    except (InputError, StopIteration):
        return None
    results = _results(chain([first], images), path)
    method = first.meta.get("TrACR_Method", [""])[0]
    return Finished(source.description, {"correction": {"method": method}}, results)


def report_finished(run: Finished, page: Path, *, overwrite: bool = False) -> None:
    with open_report(page, run.description, run.settings, overwrite=overwrite) as report:
        for item in run.items:
            report.add(item)


def _results(images: Iterator[Image], path: Path) -> Iterator[Result]:
    try:
        yield from map(_result, images)
    except (KeyError, ValueError, IndexError):
        raise InputError(f"The images in {path} are not from epitracr. Give the raw scan.") from None


def _result(image: Image) -> Result:
    meta = image.meta
    repetition, shots, acceleration = (
        int(meta[f"TrACR_{name}"][0]) for name in ("Repetition", "Shots", "Acceleration")
    )
    delay, phase, delay_error, phase_error = (
        np.array(meta[f"TrACR_{name}"], dtype=np.float64) for name in ("Delay", "Phase", "DelayError", "PhaseError")
    )
    return Result(
        FrameKey(repetition, *(int(image.head[name]) for name in FrameKey._fields[1:])),
        image,
        Estimates(delay, phase, delay_error, phase_error, meta["TrACR_Source"][0]),
        stated_sampling(shots, acceleration),
        float(meta["TrACR_Ghost"][0]),
        tuple(meta.get("TrACR_Warning", ())),
        int(meta.get("TrACR_Clipped", ["0"])[0]),
    )
