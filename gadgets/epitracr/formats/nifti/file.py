"""4D NIfTI files, written and read one volume at a time."""

import zlib
from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import DTypeLike, NDArray

from epitracr.errors import InputError
from epitracr.formats.series.geometry import is_sheared
from epitracr.formats.series.series import Series

_LONGEST_NIFTI_1_AXIS = 32767
_GZIP = 16 + zlib.MAX_WBITS


def write_nifti(path: Path, series: Series, volumes: Iterator[NDArray[Any]]) -> None:
    """Write the volumes [k, y, x] of a series."""
    first = next(volumes)
    pieces = chain([_header(series, first.dtype), first.tobytes()], (volume.tobytes() for volume in volumes))
    with path.open("wb") as file:
        file.writelines(_compressed(pieces) if path.suffix.lower() == ".gz" else pieces)


def _header(series: Series, dtype: DTypeLike) -> bytes:
    grid, seconds, count = series.grid, series.timing.volume, len(series.repetitions)
    shape = (*grid.first.matrix, len(grid.slices), count)[: 3 if series.single_band and count == 1 else 4]
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_dim_info(freq=0, phase=1, slice=2)
    code = "scanner" if grid.first.placed else "unknown"
    header.set_sform(grid.affine, code)
    header.set_qform(grid.affine, "unknown" if is_sheared(grid.affine) else code)
    header.set_zooms((*header.get_zooms()[:3], seconds or 0.0)[: len(shape)])
    header.set_xyzt_units("mm", "sec" if seconds else "unknown")
    header.write_to(file := BytesIO())
    return file.getvalue()


def _compressed(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Noise has no repeats to search for: without that search, float32 shrinks as much in less than half the time."""
    compressor = zlib.compressobj(wbits=_GZIP, strategy=zlib.Z_RLE)
    yield from map(compressor.compress, pieces)
    yield compressor.flush()


def read_nifti(path: Path) -> Iterator[tuple[NDArray[Any], tuple[float, ...]]]:
    """Yield each volume [k, y, x] of a file, with the voxel size in millimetres."""
    try:
        image: Any = nibabel.load(path, mmap=False, keep_file_open=True)
        for index in np.ndindex(image.shape[3:]):
            yield image.dataobj[..., *index].T, image.header.get_zooms()[:3]
    except (OSError, EOFError, ValueError, IndexError, zlib.error, nibabel.filebasedimages.ImageFileError) as fault:
        raise InputError(f"{path} is not a complete 4D NIfTI file ({fault}). Reconstruct the run again.") from fault
