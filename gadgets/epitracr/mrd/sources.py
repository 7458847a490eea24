"""Open a scan, whatever holds it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from epitracr.mrd.description import ScanDescription
from epitracr.mrd.header import parse_header
from epitracr.mrd.messages import Lines


@dataclass(frozen=True, eq=False)
class Source:
    """An open scan."""

    xml: bytes
    """The header, byte for byte."""
    description: ScanDescription
    lines: Iterator[Lines]
    """Can be read once. If the input is cut short, it raises InputError after the last whole line."""


@contextmanager
def open_scan(path: Path | str) -> Iterator[Source]:
    """Open an HDF5 file for reading."""
    from epitracr.mrd import hdf5_reader

    with hdf5_reader.open_scan(Path(path)) as (xml, lines):
        yield Source(xml, parse_header(xml), lines)
