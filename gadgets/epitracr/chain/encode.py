"""Moved to `epitracr.protocol.sorting`."""

from epitracr.protocol.rows import Rows, likeliest_centre
from epitracr.protocol.sorting import EpiSorter as EpiEncoder
from epitracr.protocol.sorting import sort_cartesian as encode_cartesian

__all__ = ["EpiEncoder", "Rows", "encode_cartesian", "likeliest_centre"]
