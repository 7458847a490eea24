"""Read coil maps from NumPy files or MRD images."""

import zlib
from math import prod
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from epitracr.data.arrays import Complex
from epitracr.errors import InputError
from epitracr.formats.sources import read_images

_NPY, _NPZ = b"\x93NUM", b"PK\x03\x04"
_MOST_BYTES = 8 << 30
"""Enough for 128 slices of 256 x 256 with 64 coils, in double precision."""


def read_maps(path: Path) -> Complex:
    """Return the maps in a .npy, .npz, HDF5 or stream file, which is told by content."""
    try:
        with path.open("rb") as file:
            is_numpy = file.read(4) in (_NPY, _NPZ)
        return check_maps(_from_numpy(path) if is_numpy else _from_images(path), f"The maps in {path}")
    except OSError as problem:
        raise InputError(f"Cannot read {path}: {problem.strerror or problem}.") from None


def check_maps(maps: NDArray[Any], what: str = "The maps") -> Complex:
    """Return complex64 [slice, coil, y, x]. The maps of a single slice may lack the first axis."""
    if maps.ndim not in (3, 4) or not maps.size:
        raise InputError(f"{what} have the shape {maps.shape}. Give [slice, coil, y, x] or [coil, y, x].")
    if maps.dtype.kind != "c":
        raise InputError(f"{what} are {maps.dtype}. Give complex maps: unfolding needs their phase.")
    if not (np.isfinite(maps).all() and maps.any()):
        raise InputError(f"{what} are all zero or not finite. Write zeros only where they are unknown.")
    return np.array(maps, np.complex64, order="C", ndmin=4)


def _from_numpy(path: Path) -> NDArray[Any]:
    try:
        with path.open("rb") as file:
            if file.read(4) == _NPY:
                return _read_array(file, path.stat().st_size, path)
            with ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                names = ["maps"] if "maps" in members else list(members)
                if len(names) != 1:
                    raise InputError(f"{path} holds the arrays {names}. Name the coil maps `maps`.")
                with archive.open(members[names[0]]) as member:
                    return _read_array(member, members[names[0]].file_size, path)
    except (ValueError, EOFError, BadZipFile, zlib.error) as problem:
        raise InputError(f"{path} is damaged or holds no plain array ({problem}). Save the maps again.") from None


def _read_array(file: IO[bytes], stored_bytes: int, path: Path) -> NDArray[Any]:
    """Check the stated shape first, as NumPy sets the memory aside before it reads."""
    file.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if prod(shape) * dtype.itemsize > min(stored_bytes, _MOST_BYTES):
        raise InputError(
            f"{path} states the shape {shape}, which is more than it holds or than any coil maps have. "
            "Save the maps again."
        )
    file.seek(0)
    return np.asarray(npy.read_array(file))


def _from_images(path: Path) -> NDArray[Any]:
    """Take one image for each slice counter, with the coils as its channels, or one image with the slices along z."""
    images = sorted(read_images(path), key=lambda image: int(image.head["slice"]))
    counters = [int(image.head["slice"]) for image in images]
    if not images or counters != list(range(len(images))) or len({image.pixels.shape for image in images}) > 1:
        raise InputError(
            f"{path} does not hold coil maps: one complex image for each slice from 0, all of one size, "
            "with a channel for each coil. Give a reference scan with --reference instead."
        )
    return np.concatenate([np.array(image.pixels, ndmin=4).swapaxes(0, 1) for image in images])
