"""Read a NIfTI series of ours back into the items from which it was written, as far as a report needs them."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitracr.data.description import ScanDescription
from epitracr.data.frame import Notice
from epitracr.data.headers import IMAGE_HEAD
from epitracr.data.messages import Image
from epitracr.data.result import Result, Sampling
from epitracr.errors import InputError
from epitracr.formats.nifti.file import read_nifti
from epitracr.formats.nifti.names import DERIVATIVES, SeriesName
from epitracr.formats.nifti.sidecar import OWN_FIELD, VERSION
from epitracr.formats.nifti.table import estimates_in, key_in, number_in, read_frames, warnings_in
from epitracr.formats.series.stack import Variant
from epitracr.quality.report import SettingValues


@dataclass(frozen=True, eq=False)
class Finished:
    """A finished run."""

    description: ScanDescription
    settings: SettingValues
    items: Iterator[Result | Notice]
    diffusion: bool = False


def read_series(path: Path) -> Finished:
    """Open one NIfTI file with its sidecar and table."""
    name = SeriesName.of(path)
    sidecar, diffusion = name.sidecar, name.stem.endswith("_dwi") or name.sidecar.with_suffix(".bval").exists()
    try:
        fields = json.loads(sidecar.read_bytes())
        own = fields[OWN_FIELD]
        if own["Version"] != VERSION:
            raise InputError(f"{sidecar} is from a later epitracr. Use that one.")
        description = ScanDescription(
            encodings=(),
            vendor=fields.get("Manufacturer", ""),
            model=fields.get("ManufacturersModelName", ""),
            field_strength_t=fields.get("MagneticFieldStrength"),
            protocol_name=fields.get("ProtocolName", ""),
            te_ms=(1000 * fields["EchoTime"],) if "EchoTime" in fields else (),
        )
        sampling = stated_sampling(
            fields["NumberShots"],
            fields["ParallelReductionFactorInPlane"],
            fields.get("MultibandAccelerationFactor", 1),
        )
        notices = [Notice("warning", text) for text in own["Warnings"]]
        notices += [] if own["Complete"] else [Notice("lost", "The reconstruction stopped before the scan's end.")]
        items = _items(path, _find_table(path, own["Table"]), Variant(**own["Counters"]), sampling)
        return Finished(description, own["Settings"], chain(notices, items), diffusion)
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} has no sidecar {sidecar.name} from epitracr beside it. Give a raw scan, or a series made here."
        ) from None


def stated_sampling(shots: int, acceleration: int, multiband: int) -> Sampling:
    """Return as much of the sampling as finished images record."""
    return Sampling(shots, acceleration, lines=0, blip=0, turned=False, start_tick=0, multiband=multiband)


def _find_table(path: Path, name: str) -> Path:
    """Look beside the series, then where a batch puts the table."""
    folder = path.absolute().parent
    for place in (folder, *(top / DERIVATIVES / folder.relative_to(top) for top in folder.parents)):
        if (place / name).is_file():
            return place / name
    raise InputError(f"The table of frames {name} is missing. Put it beside {path}.")


def _items(path: Path, table: Path, variant: Variant, sampling: Sampling) -> Iterator[Result | Notice]:
    rows = (row for row in read_frames(table) if Variant.of(key_in(row)) == variant)
    try:
        for (_, frames), (volume, voxel_mm) in zip(groupby(rows, itemgetter("volume")), read_nifti(path), strict=True):
            yield from (_item(row, volume, voxel_mm, sampling) for row in frames)
    except (ValueError, KeyError, IndexError, TypeError):
        raise InputError(f"{table} is damaged, or is not the table of {path}. Reconstruct the run again.") from None


def _item(
    row: Mapping[str, str], volume: NDArray[Any], voxel_mm: tuple[float, ...], sampling: Sampling
) -> Result | Notice:
    key = key_in(row)
    if row["status"] == "lost":
        return Notice("lost", row["warnings"], key)
    k, head = int(row["k"]), np.zeros((), IMAGE_HEAD)
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
    head["position"] = 0, 0, k * voxel_mm[2]
    head["field_of_view"] = np.multiply(voxel_mm, (volume.shape[2], volume.shape[1], 1))
    image, ghost = Image(head, volume[k]), number_in(row, "ghost")
    return Result(key, image, estimates_in(row), sampling, ghost, warnings_in(row), int(row["clipped"]))
