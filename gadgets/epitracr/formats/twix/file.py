"""List the measurements of a twix file.

twixtools gives the layouts and parses the protocol. Its own reader is not used, as it keeps an object for every line.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from twixtools.hdr_def import MultiRaidFileHeader

from epitracr.data.headers import Flag, flagged
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.formats.measurements import Measurement, image_lines
from epitracr.formats.twix.extent import Extent
from epitracr.formats.twix.header import header_xml
from epitracr.formats.twix.lines import read_lines
from epitracr.formats.twix.protocol import Protocol, read_protocol
from epitracr.protocol.kinds import Kind, kinds_of

_SINUSOIDAL = 4
"""Of `alRegridMode`."""


def list_measurements(path: Path, name: str) -> list[Measurement]:
    """Return the measurements in their order. The last is the scan, and those before it are its adjustments."""
    measurements = [_measurement(extent) for extent in _extents(path, name)]
    measurements[-1].main = True
    return measurements


def _extents(path: Path, name: str) -> list[Extent]:
    with path.open("rb") as file:
        start = file.read(MultiRaidFileHeader.itemsize)
    if any(start[:4]):
        return [Extent(path, name, 0, None, vb=True)]
    if len(start) < MultiRaidFileHeader.itemsize:
        raise Extent(path, name, 0, None, vb=False).cut_short()
    (table,) = np.frombuffer(start, MultiRaidFileHeader)
    entries = table["entry"][: table["hdr"]["count_"]][["off_", "len_"]].tolist()
    # The length of a measurement that was broken off may be 0.
    return [Extent(path, name, offset, offset + length if length else None, vb=False) for offset, length in entries]


def _measurement(extent: Extent) -> Measurement:
    protocol, extent = read_protocol(extent)
    samples = None if protocol.is_pulseq or not protocol.is_epi else _cartesian_samples(read_lines(extent, protocol))
    return Measurement(
        header_xml(protocol, samples),
        partial(_read, extent, protocol, cartesian_reference=samples is not None),
        needs_sequence=protocol.is_pulseq,
        sequence_hash=protocol.sequence_hash,
    )


def _cartesian_samples(blocks: Iterator[Lines]) -> int | None:
    """Return the length of the reference lines, if they come from a gradient-echo scan. Only the lines show that."""
    samples = None
    with suppress(InputError):  # Damage is reported when the measurement is read in earnest.
        for block in blocks:
            if (reference := kinds_of(block.head) == Kind.REFERENCE).any():
                if flagged(block.head[reference], Flag.REVERSE).any():
                    return None
                samples = block.data.shape[2]
            if image_lines(block).any():
                return None if (kinds_of(block.head) == Kind.EMBEDDED).any() else samples
    return samples


def _read(extent: Extent, protocol: Protocol, *, cartesian_reference: bool) -> Iterator[Lines]:
    if protocol.number("alRegridMode") == _SINUSOIDAL:
        raise InputError(f"{extent.name} has a sinusoidal readout, which is not supported. Use a trapezoidal one.")
    for block in read_lines(extent, protocol):
        if cartesian_reference:
            block.head["encoding_space_ref"] = kinds_of(block.head) == Kind.REFERENCE
        yield block
