"""Messages to bytes."""

from struct import Struct
from typing import assert_never

import numpy as np

from epitracr.data.headers import ACQUISITION_HEAD, DATA_TYPES, Records
from epitracr.data.messages import Image, Lines
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.meta import encode_meta
from epitracr.formats.mrd.wire import Id, Message

_CODES = {dtype: code for code, dtype in DATA_TYPES.items()}


def encode(message: Message) -> bytes:
    """Return the bytes of `message`. `Lines` become one acquisition message each."""
    match message:
        case Image():
            return _image(message)
        case Lines():
            return _acquisitions(message)
        case wire.Waveform(body):
            return wire.BARE.pack(Id.WAVEFORM) + body
        case wire.Array(body):
            return wire.BARE.pack(Id.NDARRAY) + body
        case wire.ConfigFile(name):
            return wire.NAMED.pack(Id.CONFIG_FILE, _utf8(name))
        case wire.ConfigText(xml):
            return _sized(wire.SIZED_32, Id.CONFIG_TEXT, xml)
        case wire.Header(xml):
            return _sized(wire.SIZED_32, Id.HEADER, xml)
        case wire.Text(text):
            return _sized(wire.SIZED_32, Id.TEXT, _utf8(text or " "))  # The C++ library overruns an empty text.
        case wire.Query(text, correlation):
            return _sized(wire.QUERY, Id.QUERY, _utf8(text), correlation)
        case wire.Response(text, correlation):
            return _sized(wire.RESPONSE, Id.RESPONSE, _utf8(text), correlation)
        case wire.Error(text):
            return _sized(wire.SIZED_64, Id.ERROR, _utf8(text))
        case wire.Dependency(meta):
            return _sized(wire.SIZED_64, Id.DEPENDENCY, encode_meta(meta))
        case wire.Close():
            return wire.BARE.pack(Id.CLOSE)
        case _:
            assert_never(message)


def image_head(image: Image, attribute_bytes: int) -> Records:
    """Return the image's header with the data type and the sizes of its pixels and attributes."""
    channels, depth, rows, columns = (1, 1, *image.pixels.shape)[-4:]
    head = image.head.copy()
    head["data_type"] = _CODES[image.pixels.dtype]
    head["matrix_size"] = columns, rows, depth
    head["channels"] = channels
    head["attribute_string_len"] = attribute_bytes
    return head


def _utf8(text: str) -> bytes:
    return text.encode(errors="replace")


def _sized(layout: Struct, message_id: Id, body: bytes, *fields: int) -> bytes:
    return layout.pack(message_id, *fields, len(body)) + body


def _image(image: Image) -> bytes:
    meta = encode_meta(image.meta)
    head = image_head(image, len(meta)).tobytes()
    return b"".join((wire.BARE.pack(Id.IMAGE), head, len(meta).to_bytes(8, "little"), meta, image.pixels.tobytes()))


def _acquisitions(lines: Lines) -> bytes:
    count, coils, samples = lines.data.shape
    dimensions = 0 if lines.trajectory is None else lines.trajectory.shape[2]
    layout = [
        ("id", "<u2", ()),
        ("head", ACQUISITION_HEAD, ()),
        ("trajectory", "<f4", (samples, dimensions)),
        ("data", "<c8", (coils, samples)),
    ]
    messages = np.empty(count, layout)
    messages["id"] = Id.ACQUISITION
    messages["head"] = lines.head
    messages["head"]["number_of_samples"] = samples
    messages["head"]["active_channels"] = coils
    messages["head"]["trajectory_dimensions"] = dimensions
    messages["data"] = lines.data
    if lines.trajectory is not None:
        messages["trajectory"] = lines.trajectory
    return messages.data.tobytes()
