"""Write ISMRMRD HDF5 files in batches, in the layout of the ISMRMRD libraries."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from epitracr.data.headers import ACQUISITION_HEAD, IMAGE_HEAD
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError
from epitracr.formats.mrd.codec import image_head
from epitracr.formats.mrd.hdf5_reader import limit_cache
from epitracr.formats.mrd.meta import encode_meta
from epitracr.formats.mrd.xml import decode_text

_BATCH_BYTES = 1 << 20
_BATCH_SECONDS = 1.0
_CHUNK_ROWS = 64
_SPARE_BYTES = 128 << 10
"""Room for the chunks, heaps and index nodes that one write may open."""
_TEXT = h5py.string_dtype("ascii")
_FLOATS = h5py.vlen_dtype(np.float32)
_ACQUISITION = np.dtype([("head", ACQUISITION_HEAD), ("traj", _FLOATS), ("data", _FLOATS)])


class _NoRoom(OSError):
    """The disk is full, and the file is as it was."""


class Hdf5Writer:
    """Fills an empty file, which stays empty until there are data, and is valid after every batch."""

    def __init__(self, path: Path, xml: bytes) -> None:
        self._path = path
        self._xml = decode_text(xml).encode() if b"\0" in xml.rstrip(b"\0") else xml.rstrip(b"\0")
        self._file: h5py.File | None = None
        self._formats: dict[int, object] = {}
        self._batch: list[Image] = []
        self._due = 0.0

    def write(self, item: Image | Lines) -> None:
        if isinstance(item, Lines):
            self._write_lines(item)
            return
        form = item.pixels.shape, item.pixels.dtype
        if self._formats.setdefault(_series(item), form) != form:
            raise InputError(
                f"The images of series {_series(item)} differ in size or type, which HDF5 cannot hold. "
                "Write to a .mrd file."
            )
        self._batch.append(item)
        if len(self._batch) * item.pixels.nbytes >= _BATCH_BYTES or time.monotonic() >= self._due:
            self._flush()

    def close(self) -> None:
        try:
            self._flush()
        finally:
            if self._file is not None:
                self._file.close()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        self._due = time.monotonic() + _BATCH_SECONDS
        for series, images in groupby(batch, _series):
            self._write_images(f"image_{series}", list(images))

    def _write_images(self, name: str, images: list[Image]) -> None:
        texts = [encode_meta(image.meta) for image in images]
        heads = [image_head(image, len(text)) for image, text in zip(images, texts, strict=True)]
        pixels = np.stack([np.array(image.pixels, order="C", ndmin=4) for image in images])
        if pixels.dtype.kind == "c":
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        try:
            with self._room(pixels.nbytes + 2 * sum(map(len, texts)), len(images)) as group:
                _append(group, f"{name}/data", pixels)
                _append(group, f"{name}/attributes", np.array(texts, _TEXT))
                _append(group, f"{name}/header", np.array(heads, IMAGE_HEAD))
        except _NoRoom:
            if len(images) == 1:
                raise
            for image in images:  # Keep as many as fit.
                self._write_images(name, [image])

    def _write_lines(self, lines: Lines) -> None:
        count, coils, samples = lines.data.shape
        trajectory = np.empty((count, samples, 0)) if lines.trajectory is None else lines.trajectory
        rows = np.empty(count, _ACQUISITION)
        head = rows["head"]
        head[:] = lines.head
        head["active_channels"], head["number_of_samples"] = coils, samples
        head["trajectory_dimensions"] = trajectory.shape[2]
        for row in range(count):
            rows["data"][row] = lines.data[row].astype(np.complex64).ravel().view(np.float32)
            rows["traj"][row] = trajectory[row].astype(np.float32).ravel()
        with self._room(2 * (lines.data.nbytes + trajectory.nbytes), count) as group:
            _append(group, "data", rows)

    @contextmanager
    def _room(self, size: int, rows: int) -> Iterator[h5py.Group]:
        """Claim disk space ahead of a write, since HDF5 loses the whole file if the disk fills during one."""
        if self._file is None:
            size += 2 * len(self._xml)
        with self._path.open("r+b", buffering=0) as raw:
            end = raw.seek(0, 2)
            try:
                _pad(raw, size + 1024 * rows + _SPARE_BYTES)
                file = self._file = self._create() if self._file is None else self._file
                yield file["dataset"]
                file.flush()
            finally:
                raw.truncate(end if self._file is None else self._file.id.get_filesize())

    def _create(self) -> h5py.File:
        file = h5py.File(self._path, "w", locking=False, rdcc_nbytes=0)
        limit_cache(file)
        file.create_dataset("dataset/xml", data=np.array([self._xml], _TEXT))
        return file


def _pad(file: FileIO, size: int) -> None:
    padding = memoryview(bytes(size))
    try:
        while padding:
            padding = padding[file.write(padding) :]
    except OSError as problem:
        raise _NoRoom(*problem.args) from None


def _series(image: Image) -> int:
    return int(image.head["image_series_index"])


def _append(group: h5py.Group, name: str, rows: NDArray[Any]) -> None:
    shape = rows.shape[1:]
    if name not in group:
        chunk = (1, *shape) if shape else (_CHUNK_ROWS,)
        group.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunk)
    dataset = group[name]
    start = len(dataset)
    dataset.resize(start + len(rows), axis=0)
    dataset.write_direct(rows, dest_sel=np.s_[start:])
