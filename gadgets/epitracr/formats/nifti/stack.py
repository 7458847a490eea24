"""Moved to `formats.series.stack`."""

from epitracr.formats.series.stack import Variant

__all__ = ["Variant"]
