"""4D NIfTI files, written and read one volume at a time."""

import gzip
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import nibabel
from numpy.typing import DTypeLike, NDArray

from epitracr.errors import InputError
from epitracr.formats.nifti.geometry import Grid, is_sheared

_LONGEST_NIFTI_1_AXIS = 32767


def write_nifti(
    path: Path, grid: Grid, volumes: Iterable[NDArray[Any]], *, count: int, dtype: DTypeLike, seconds: float | None
) -> None:
    """Write `count` volumes [k, y, x], taken `seconds` apart if that is known."""
    shape = (*grid.first.matrix, len(grid.slices), count)
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_dim_info(freq=0, phase=1, slice=2)
    code = "scanner" if grid.first.placed else "unknown"
    header.set_sform(grid.affine, code)
    header.set_qform(grid.affine, "unknown" if is_sheared(grid.affine) else code)
    header.set_zooms((*header.get_zooms()[:3], seconds or 0.0))
    header.set_xyzt_units("mm", "sec" if seconds else "unknown")
    # Noise hardly compresses, so the fastest level loses little. Without a time stamp, equal runs give equal files.
    with (
        gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) if path.suffix.lower() == ".gz" else path.open("wb") as file
    ):
        header.write_to(file)
        for volume in volumes:
            file.write(volume.tobytes())


def read_nifti(path: Path) -> Iterator[tuple[NDArray[Any], tuple[float, ...]]]:
    """Yield each volume [k, y, x] of a 4D file, with the voxel size in millimetres."""
    try:
        image: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        for index in range(image.shape[3]):
            yield image.dataobj[..., index].T, image.header.get_zooms()[:3]
    except (OSError, EOFError, ValueError, IndexError, zlib.error, nibabel.filebasedimages.ImageFileError) as fault:
        raise InputError(f"{path} is not a complete 4D NIfTI file ({fault}). Reconstruct the run again.") from fault
