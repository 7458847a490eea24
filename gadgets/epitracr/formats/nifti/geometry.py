"""Moved to `formats.series.geometry`."""

from epitracr.formats.series.geometry import Plane, by_position

__all__ = ["Plane", "by_position"]
