"""Bytes to messages.

The ismrmrd package's deserialiser blocks on a file, copies each line into an object of its own and trusts every stated
size. This one touches no socket or file, takes a run of lines as one view, and bounds what it holds.
"""

from collections.abc import Callable, Iterator
from math import prod
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from epitracr.data.headers import ACQUISITION_HEAD, DATA_TYPES, IMAGE_HEAD, WAVEFORM_HEAD, Flag, Records
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.compression import decompress
from epitracr.formats.mrd.meta import decode_meta
from epitracr.formats.mrd.wire import Id, Message

# Far above any real message, so a larger size means that the framing is lost.
MAX_MESSAGE_BYTES = 128 << 20
MAX_TEXT_BYTES = 16 << 20
MAX_COILS = 512
_MAX_AXES = 64

BLOCK_BYTES = 4 << 20
"""How much is read at once: about a frame of 32 coils, so that the work for each block weighs little."""

_MAX_RUN = 1024  # Bounds the look ahead, so that lines of alternating shape cost linear time.
_HEAD_END = wire.BARE.size + ACQUISITION_HEAD.itemsize
_FRAMING = ["flags", "number_of_samples", "active_channels", "trajectory_dimensions"]
_RUN = np.dtype(
    {
        "names": ["id", *_FRAMING],
        "formats": ["<u2", *(ACQUISITION_HEAD[name] for name in _FRAMING)],
        "offsets": [0, *(wire.BARE.size + dict(ACQUISITION_HEAD.fields or {})[name][1] for name in _FRAMING)],
    }
)
"""The fields that decide how long an acquisition message is."""
_IMAGE = Struct(f"<2x{IMAGE_HEAD.itemsize}sQ")
_COMPRESSED = int(Flag.ZFP | Flag.NHLBI)

_BUFFERED = "Put the epitracr gadget ahead of every gadget that triggers, buffers or reconstructs."
_FOREIGN = {
    1023: f"The stream holds Gadgetron's recon data (message 1023) in place of single lines. {_BUFFERED}",
    1024: f"The stream holds Gadgetron's image arrays (message 1024) in place of single lines. {_BUFFERED}",
    1050: f"The stream holds Gadgetron's buckets (message 1050) in place of single lines. {_BUFFERED}",
    int.from_bytes(b"ya", "little"): "This is an MRD v2 stream. Convert it with mrd_to_ismrmrd from mrd-python.",
}


class FramingError(InputError):
    """The start of the next message cannot be found, so the rest of the stream is lost."""


class _Incomplete(Exception):
    """The message in hand has at least `size` bytes, and not all of them are here."""

    def __init__(self, size: int) -> None:
        self.size = size


class Decoder:
    """An incremental decoder: read into `space()`, call `filled`, then `pop` until it returns None.

    `Lines` are read-only views of the decoder's blocks, which are never reused. As an acquisition
    message has 342 + 4 n bytes, the views are strided and not aligned.
    """

    def __init__(self) -> None:
        self._block: NDArray[np.uint8] = np.empty(0, np.uint8)
        self._bytes = self._block.data.toreadonly()
        self._start = self._end = 0
        self._needed = wire.BARE.size
        self._received = 0.0

    def space(self) -> memoryview:
        """Return room for the next bytes of the stream. It is never empty."""
        held = self._end - self._start
        size = max(self._needed, held + 1)
        if self._start + size > len(self._block):
            # A whole number of messages like the one in hand fills the block, so none has to be moved next time.
            block = np.empty(size * (BLOCK_BYTES // size + 1), np.uint8)
            block[:held] = self._block[self._start : self._end]
            self._block, self._bytes, self._start, self._end = block, block.data.toreadonly(), 0, held
        return self._block[self._end :].data

    def filled(self, count: int, received: float = 0.0) -> None:
        """Note that `count` bytes were read into `space()`, at the time `received`."""
        self._end += count
        self._received = received

    def pop(self) -> Message | None:
        """Return the next complete message, or None. A run of equal-shaped acquisitions is one `Lines`.

        After a `FramingError` nothing more can be decoded. Any other `InputError` skips one message.
        """
        try:
            return self._message()
        except _Incomplete as incomplete:
            self._needed = max(incomplete.size, self._needed if self._start == self._end else 0)
            return None

    def finish(self) -> None:
        """Note the end of the stream, which must not lie inside a message."""
        if self._end > self._start:
            raise FramingError("The stream is cut short in the middle of a message. Copy or send it again in full.")

    def _message(self) -> Message:
        (message_id,) = wire.BARE.unpack(self._peek(wire.BARE.size))
        match message_id:
            case Id.ACQUISITION:
                return self._lines()
            case Id.IMAGE:
                return self._image()
            case Id.WAVEFORM:
                return self._waveform()
            case Id.NDARRAY:
                return self._array()
            case Id.CONFIG_FILE:
                return wire.ConfigFile(_text(wire.NAMED.unpack(self._take(wire.NAMED.size))[1]))
            case Id.CONFIG_TEXT:
                return wire.ConfigText(self._sized(wire.SIZED_32)[0])
            case Id.HEADER:
                return wire.Header(self._sized(wire.SIZED_32)[0])
            case Id.TEXT:
                return wire.Text(_text(self._sized(wire.SIZED_32)[0]))
            case Id.QUERY:
                body, fields = self._sized(wire.QUERY)
                return wire.Query(_text(body), *fields)
            case Id.RESPONSE:
                body, fields = self._sized(wire.RESPONSE)
                return wire.Response(_text(body), *fields)
            case Id.ERROR:
                return wire.Error(_text(self._sized(wire.SIZED_64)[0]))
            case Id.DEPENDENCY:
                return wire.Dependency(decode_meta(self._sized(wire.SIZED_64)[0]))
            case Id.CLOSE:
                self._take(wire.BARE.size)
                return wire.Close()
        unknown = f"Unknown message id {message_id}: the stream is damaged, or it is not MRD. Check what was sent."
        raise FramingError(_FOREIGN.get(message_id, unknown))

    def _peek(self, size: int) -> memoryview:
        _limit("A message", size, MAX_MESSAGE_BYTES, "bytes")
        if self._start + size > self._end:
            raise _Incomplete(size)
        return self._bytes[self._start : self._start + size]

    def _take(self, size: int) -> memoryview:
        taken = self._peek(size)
        self._start += size
        return taken

    def _sized(self, layout: Struct) -> tuple[bytes, list[int]]:
        _, *fields, length = layout.unpack(self._peek(layout.size))
        _limit("A text or header", length, MAX_TEXT_BYTES, "bytes")
        return bytes(self._take(layout.size + length)[layout.size :]), fields

    def _lines(self) -> Lines:
        _, flags, samples, coils, dimensions = np.frombuffer(self._peek(_HEAD_END), _RUN, 1).item()
        _limit("A line", coils, MAX_COILS, "coils")
        _limit("A line", _HEAD_END + 4 * samples * (dimensions + 2 * coils), MAX_MESSAGE_BYTES, "bytes")
        data_at = _HEAD_END + 4 * samples * dimensions
        if flags & _COMPRESSED and samples * coils:
            size = data_at + 4 + int.from_bytes(self._peek(data_at + 4)[data_at:], "little")
            run, count = self._take(size), 1
            if flags & Flag.ZFP:
                raise InputError("The lines are ZFP-compressed. Send them plain or with NHLBI compression: drop -Z.")
            data = decompress(bytes(run[data_at + 4 :]), coils, samples)[np.newaxis]
        else:
            size = data_at + 8 * samples * coils
            count = self._run_length(size)
            run = self._take(count * size)
            data = np.ndarray((count, coils, samples), "<c8", run, data_at, (size, 8 * samples, 8))
        head: Records = np.ndarray(count, ACQUISITION_HEAD, run, wire.BARE.size, (size,))
        if flags & _COMPRESSED:
            head = head.copy()
            head["flags"] &= ~np.uint64(_COMPRESSED)
        trajectory = None
        if dimensions:
            trajectory = np.ndarray((count, samples, dimensions), "<f4", run, _HEAD_END, (size, 4 * dimensions, 4))
        self._needed = size
        return Lines(head, data, trajectory, self._received)

    def _run_length(self, size: int) -> int:
        """Count the complete acquisitions that are framed like the one in hand, which has `size` bytes."""
        count = min((self._end - self._start) // size, _MAX_RUN, MAX_MESSAGE_BYTES // size)
        if count <= 1:
            return 1
        run: Records = np.ndarray(count, _RUN, self._bytes, self._start, (size,)).copy()
        run["flags"] &= np.uint64(_COMPRESSED)
        return int(np.argmax(run != run[0])) or count

    def _waveform(self) -> wire.Waveform:
        values_at = wire.BARE.size + WAVEFORM_HEAD.itemsize
        (head,) = np.frombuffer(self._peek(values_at), WAVEFORM_HEAD, 1, wire.BARE.size)
        size = values_at + 4 * int(head["number_of_samples"]) * int(head["channels"])
        return wire.Waveform(bytes(self._take(size)[wire.BARE.size :]))

    def _array(self) -> wire.Array:
        _, data_type, axes = wire.ARRAY.unpack(self._peek(wire.ARRAY.size))
        _limit("An array", axes, _MAX_AXES, "axes")
        values_at = wire.ARRAY.size + 8 * axes
        shape = np.frombuffer(self._peek(values_at), "<u8", axes, wire.ARRAY.size).tolist()
        size = values_at + _data_type("An array", data_type).itemsize * prod(shape)
        return wire.Array(bytes(self._take(size)[wire.BARE.size :]))

    def _image(self) -> Image:
        raw_head, meta_size = _IMAGE.unpack(self._peek(_IMAGE.size))
        _limit("An image's attribute text", meta_size, MAX_TEXT_BYTES, "bytes")
        head = np.frombuffer(raw_head, IMAGE_HEAD).reshape(())
        dtype = _data_type("An image", int(head["data_type"]))
        shape = (int(head["channels"]), *head["matrix_size"][::-1].tolist())
        pixels_at = _IMAGE.size + meta_size
        message = self._take(pixels_at + dtype.itemsize * prod(shape))
        pixels = np.frombuffer(bytearray(message[pixels_at:]), dtype).reshape(shape)
        meta = decode_meta(bytes(message[_IMAGE.size : pixels_at]))
        return Image(head.copy(), pixels[0, 0] if shape[:2] == (1, 1) else pixels, meta)


def read_messages(readinto: Callable[[memoryview], int | None], *, past_close: bool = False) -> Iterator[Message]:
    """Yield the messages of a stream up to and including its close, or up to its end.

    `readinto` is that of an unbuffered file or pipe, or a socket's `recv_into`.
    """
    decoder = Decoder()
    while count := readinto(decoder.space()):
        decoder.filled(count)
        while (message := decoder.pop()) is not None:
            yield message
            if isinstance(message, wire.Close) and not past_close:
                return
    decoder.finish()


def _text(body: bytes) -> str:
    return body.partition(b"\0")[0].decode(errors="replace")


def _data_type(what: str, code: int) -> np.dtype[np.generic]:
    if code not in DATA_TYPES:
        raise FramingError(f"{what} has the unknown data type {code}: the stream is damaged.")
    return DATA_TYPES[code]


def _limit(what: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise FramingError(f"{what} states {size} {unit}, above the limit of {limit}. Check that the stream is intact.")
