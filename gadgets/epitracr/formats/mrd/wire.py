"""The messages of the MRD stream protocol, and their framing."""

from dataclasses import dataclass, field
from enum import IntEnum
from struct import Struct
from typing import TypeAlias

from epitracr.data.messages import Image, Lines


class Id(IntEnum):
    """The number with which each message starts.

    The ismrmrd package has no such list in the version that Gadgetron pins, and later ones lack Gadgetron's own
    messages. A test holds the others to it.
    """

    CONFIG_FILE = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    DEPENDENCY = 1019
    IMAGE = 1022
    WAVEFORM = 1026
    NDARRAY = 1030


BARE = Struct("<H")
"""The id alone. Each other layout also starts with the id, and the sized ones end with the length of the body."""
NAMED = Struct("<H1024s")
SIZED_32 = Struct("<HI")
SIZED_64 = Struct("<HQ")
QUERY = Struct("<H8xQQ")
RESPONSE = Struct("<HQQ")
ARRAY = Struct("<HH2xH")
"""Data type and number of axes. The length of each axis follows in 64 bits."""


@dataclass(frozen=True)
class ConfigFile:
    """The name of a chain."""

    name: str


@dataclass(frozen=True)
class ConfigText:
    """A chain as XML, byte for byte as it was sent."""

    xml: bytes


@dataclass(frozen=True)
class Header:
    """The scan's XML header, byte for byte as it was sent."""

    xml: bytes = field(repr=False)


@dataclass(frozen=True)
class Close:
    """The end of one side's messages."""


@dataclass(frozen=True)
class Text:
    """A log line, an error for a client, or JSON parameters."""

    text: str


@dataclass(frozen=True)
class Query:
    """A client's question."""

    text: str
    correlation: int = 0


@dataclass(frozen=True)
class Response:
    """The answer to the query with the same correlation number."""

    text: str
    correlation: int = 0


@dataclass(frozen=True)
class Error:
    """The failure of an external gadget. Only Gadgetron reads it."""

    text: str


@dataclass(frozen=True)
class Dependency:
    """The answer to a dependency query, such as the client's for noise."""

    meta: dict[str, list[str]]


@dataclass(frozen=True)
class Waveform:
    """A physiological or gradient waveform, which is passed on but never read."""

    body: bytes = field(repr=False)
    """Header and samples."""


@dataclass(frozen=True)
class Array:
    """An array of no stated meaning, which is passed over."""

    body: bytes = field(repr=False)
    """Header and values."""


_Request: TypeAlias = ConfigFile | ConfigText | Header | Query
_Reply: TypeAlias = Response | Error | Dependency
Message: TypeAlias = _Request | _Reply | Close | Text | Waveform | Array | Lines | Image
