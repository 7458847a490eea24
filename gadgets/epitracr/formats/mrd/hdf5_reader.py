"""Read ISMRMRD HDF5 files, in blocks and without ever writing to them. The ismrmrd package reads line by line."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from math import prod
from pathlib import Path

import h5py
import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.headers import ACQUISITION_HEAD, IMAGE_HEAD, Records
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError
from epitracr.formats.measurements import Measurement
from epitracr.formats.mrd.meta import decode_meta

_BLOCK_BYTES = 2 << 20
"""h5py makes an array of every line, so larger blocks only cost memory."""
_BLOCK_LINES = 512
_BLOCK_IMAGES = 16
_CACHE_BYTES = 1 << 20
_MOST_COMPRESSION = 1032
"""What gzip reaches on zeros."""
_SHAPE = ("active_channels", "number_of_samples", "trajectory_dimensions")
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError)
"""What h5py raises, depending on which part of a file is broken."""


def limit_cache(file: h5py.File) -> None:
    """Fix the size of HDF5's metadata cache. Left alone it grows with the file, to many times its nominal 32 MB."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _CACHE_BYTES
    file.id.set_mdc_config(config)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as problem:
        fault = "is cut short" if "truncated" in str(problem) else "is damaged or cut short"
        raise InputError(f"{path} {fault}. Copy or convert it again. HDF5 says: {problem}") from None


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    with _reading(path):
        file = _open_beside_writer(path)
    with file:
        limit_cache(file)
        yield file


def _open_beside_writer(path: Path) -> h5py.File:
    opened = partial(h5py.File, path, "r", locking=False, rdcc_nbytes=0)
    try:
        return opened()
    except OSError as problem:
        if "already open for write" not in str(problem):
            raise
    try:
        file = opened(swmr=True)
    except OSError:
        raise InputError(
            f"{path} is open in a program that writes it, or that program crashed. "
            "Wait until it is closed, or clear the mark with `h5clear -s`."
        ) from None
    logging.getLogger(__name__).warning("%s is still being written, so only what it holds by now is read.", path)
    return file


def _groups_with(file: h5py.File, member: str) -> list[h5py.Group]:
    names = ["/"]
    file.visit(names.append)
    groups = (file[name] for name in names)
    return [group for group in groups if isinstance(group, h5py.Group) and isinstance(group.get(member), h5py.Dataset)]


def _stored(dataset: h5py.Dataset, path: Path) -> h5py.Dataset:
    """Refuse a size that the file cannot hold. HDF5 would make up the rest as zeros."""
    room = dataset.file.id.get_filesize() * (_MOST_COMPRESSION if dataset.compression else 1)
    if prod(dataset.shape or ()) * dataset.dtype.itemsize > room and not (dataset.is_virtual or dataset.external):
        raise InputError(
            f"{path} states {' x '.join(map(str, dataset.shape))} entries in {dataset.name}, more than a file of its "
            "size can hold. It is damaged: copy or convert it again."
        )
    return dataset


@contextmanager
def open_measurements(path: Path) -> Iterator[list[Measurement]]:
    """Give the groups that have a header and lines, whatever their names."""
    with _open(path) as file:
        with _reading(path):
            groups = _groups_with(file, "xml")
            groups = [group for group in groups if "data" in group] or groups[:1]
            # dataset_10 follows dataset_9.
            groups.sort(key=lambda group: re.sub(r"\d+", lambda number: number[0].zfill(9), group.name))
            measurements = [_measurement(group, path) for group in groups]
        if not measurements:
            raise InputError(
                f"{path} is an HDF5 file, but not an ISMRMRD scan: no group holds an `xml` header. "
                "If it is a GE ScanArchive, convert it with ge_to_ismrmrd."
            )
        yield measurements


def _measurement(group: h5py.Group, path: Path) -> Measurement:
    xml = np.ravel(np.array(_stored(group["xml"], path)[()], dtype=object))
    if not (xml.size and isinstance(xml[0], bytes)):
        raise InputError(f"The header in {path} is empty or not text. Convert the scan again.")
    rows = group.get("data")
    read = partial(_read_lines, _stored(rows, path) if isinstance(rows, h5py.Dataset) else None, path)
    return Measurement(bytes(xml[0]), read, group.name.strip("/"), main=group.name == "/dataset")


def read_images(path: Path) -> Iterator[Image]:
    """Yield the images of every series in a file."""
    with _open(path) as file, _reading(path):
        for series in _groups_with(file, "attributes"):
            heads, attributes, data = (_stored(series[name], path) for name in ("header", "attributes", "data"))
            for start in range(0, len(heads), _BLOCK_IMAGES):
                block = slice(start, start + _BLOCK_IMAGES)
                for head, xml, pixels in zip(
                    _as_layout(heads[block], IMAGE_HEAD), attributes[block], data[block], strict=True
                ):
                    if pixels.dtype.names:
                        pixels = pixels.view(f"c{pixels.itemsize}")
                    yield Image(
                        np.array(head), pixels[0, 0] if pixels.shape[:2] == (1, 1) else pixels, decode_meta(xml)
                    )


def _read_lines(rows: h5py.Dataset | None, path: Path) -> Iterator[Lines]:
    if rows is None or not {"head", "traj", "data"} <= set(rows.dtype.names or ()):
        raise InputError(f"{path} holds no acquisitions, and so no image lines. Give the scan's raw data.")
    start, count = 0, 8  # The blocks grow once the size of a line is known.
    while start < len(rows):
        try:
            with _reading(path):
                block = rows[start : start + count]
                head = _as_layout(block["head"], ACQUISITION_HEAD)
        except InputError:
            if count == 1:
                raise
            count //= 2  # Deliver every line up to the damage.
            continue
        yield from _split(block, head, start, path)
        start += count
        largest = max(line.nbytes for line in block["data"])
        count = min(_BLOCK_BYTES // (largest + 1) + 1, _BLOCK_LINES, 4 * count)


def _as_layout(records: Records, layout: np.dtype[np.void]) -> Records:
    """Convert headers field by field, by name: writers differ in padding and byte order."""
    if records.dtype == layout:
        return records.copy()
    converted = np.zeros(records.shape, layout)
    for name in layout.names or ():
        converted[name] = _as_layout(records[name], layout[name]) if layout[name].names else records[name]
    return converted


def _split(block: Records, head: Records, first: int, path: Path) -> Iterator[Lines]:
    """Yield the runs of equal shape, up to the first line whose header and arrays disagree."""
    shapes = np.stack([head[name] for name in _SHAPE], axis=1).astype(np.int64)
    stated = np.stack([2 * shapes[:, 0], shapes[:, 2]], axis=1) * shapes[:, 1:2]
    stored = np.array([[values.size for values in block[name]] for name in ("data", "traj")]).T
    wrong = np.flatnonzero(((stated != stored) & (stated > 0)).any(axis=1))
    end = int(wrong[0]) if wrong.size else len(head)
    changes = np.flatnonzero(np.diff(shapes[:end], axis=0).any(axis=1)) + 1
    for start, stop in pairwise([0, *changes, end] if end else []):
        coils, samples, dimensions = shapes[start]
        data = _stack(block["data"][start:stop], coils, 2 * samples).view(np.complex64)
        trajectory = _stack(block["traj"][start:stop], samples, dimensions) if dimensions else None
        yield Lines(head[start:stop], data, trajectory)
    if wrong.size:
        raise InputError(
            f"Line {first + end} of {path} does not hold the {shapes[end, 0]} coils of {shapes[end, 1]} samples, "
            "or the trajectory, that its header states. The file is damaged or cut short: convert it again."
        )


def _stack(arrays: Records, rows: int, columns: int) -> Real:
    joined = np.empty((len(arrays), rows, columns), np.float32)
    if joined.size:
        np.concatenate(list(arrays), out=joined.reshape(-1))
    return joined
