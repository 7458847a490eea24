"""Reports on runs that are already reconstructed."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.frame import FrameKey
from epitracr.data.messages import Image
from epitracr.data.result import Estimates, Result, SelfCheck
from epitracr.errors import InputError
from epitracr.formats.nifti.names import is_nifti
from epitracr.formats.sources import open_scan, read_images
from epitracr.quality.report import open_report
from epitracr.quality.series_reader import Finished, read_series, stated_sampling

_GRADES: dict[str, Literal["good", "check", "bad"]] = {"good": "good", "check": "check", "bad": "bad"}


def open_finished(path: Path) -> Finished | None:
    """Open a file of our images. Return None for anything else, which may be a raw scan."""
    if not path.is_file():
        return None
    if is_nifti(path):
        return read_series(path)
    images = read_images(path)
    try:
        with open_scan(path) as source, suppress(InputError):
            if next(source.lines, None) is not None:
                return None
        first = next(images)
    except (InputError, StopIteration):
        return None
    results = _results(chain([first], images), path)
    method = first.meta.get("TrACR_Method", [""])[0]
    return Finished(
        source.description, {"correction": {"method": method}}, results, diffusion="TrACR_BValue" in first.meta
    )


def report_finished(run: Finished, page: Path, *, overwrite: bool = False) -> None:
    with open_report(page, run.description, run.settings, overwrite=overwrite, diffusion=run.diffusion) as report:
        for item in run.items:
            report.add(item)


def _results(images: Iterator[Image], path: Path) -> Iterator[Result]:
    try:
        yield from map(_result, images)
    except (KeyError, ValueError, IndexError):
        raise InputError(f"The images in {path} are not from epitracr. Give the raw scan.") from None


def _result(image: Image) -> Result:
    """The attributes that have a default here are absent from older files, or from images that have no such figure."""

    def numbers(name: str) -> Real:
        return np.array(image.meta.get(f"TrACR_{name}", ()), dtype=np.float64)

    def number(name: str, default: float) -> float:
        return float(next(iter(numbers(name)), default))

    meta, head = image.meta, image.head
    repetition, shots, acceleration = (
        int(meta[f"TrACR_{name}"][0]) for name in ("Repetition", "Shots", "Acceleration")
    )
    delay, phase, delay_error, phase_error = map(numbers, ("Delay", "Phase", "DelayError", "PhaseError"))
    sampling = stated_sampling(shots, acceleration, int(number("Multiband", 1)))
    return Result(
        FrameKey(repetition, *(int(head[name]) for name in FrameKey._fields[1:])),
        image,
        Estimates(delay, phase, delay_error, phase_error, meta["TrACR_Source"][0], field_hz=tuple(numbers("Field"))),
        replace(sampling, blip=int(number("Blip", 0)), start_tick=int(head["acquisition_time_stamp"])),
        number("Ghost", math.nan),
        tuple(meta.get("TrACR_Warning", ())),
        int(number("Clipped", 0)),
        check=SelfCheck(
            _GRADES[meta.get("TrACR_Check", ["good"])[0]],
            number("Unexplained", math.nan),
            number("Artefact", math.nan),
            has_signal=bool(number("Signal", 1)),
            spike=bool(number("Spike", 0)),
        ),
        single_band=int(head["image_series_index"]) == 1,
    )
