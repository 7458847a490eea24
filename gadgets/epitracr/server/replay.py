"""A client that sends a scan to any MRD server and times the images that come back."""

import json
import math
import socket
import threading
import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from epitracr.data.frame import Notice
from epitracr.data.headers import Records
from epitracr.data.messages import Image, Lines
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode, read_messages
from epitracr.formats.mrd.header import parse_header
from epitracr.server.client import connect, split_level
from epitracr.server.inbox import Disconnected, Inbox
from epitracr.server.pace import paced

DEFAULT_CONFIG = wire.ConfigFile("epitracr.xml")
"""A name that our server knows, and so does a Gadgetron in which our chain is installed."""

_KEY = ["repetition", "contrast", "phase", "set"]


@dataclass(frozen=True, eq=False)
class Returned:
    """An image from the server."""

    image: Image
    latency: float
    """Seconds from sending its frame's last line to receiving it; NaN if no line had its counters."""


def replay(
    xml: bytes,
    lines: Iterable[Lines],
    host: str,
    port: int,
    *,
    config: wire.ConfigFile | wire.ConfigText = DEFAULT_CONFIG,
    parameters: Mapping[str, object] | None = None,
    realtime: bool = False,
    timeout: float = 600.0,
) -> Generator[Returned | Notice, None, None]:
    """Send a scan and yield what comes back. `parameters` are settings by their dotted keys.

    Raises InputError, after the last image, if the server reports an error or hangs up, or if `lines` raises it.
    """
    opening: list[wire.Message] = [config, wire.Header(xml)]
    if parameters:
        opening.append(wire.Text(json.dumps({"version": "1.1.0", "parameters": dict(parameters)})))
    with connect(host, port) as connection:
        sender = _Sender(connection, opening, paced(parse_header(xml), lines) if realtime else lines)
        inbox = Inbox(connection, "server", merge_seconds=0.0)
        errors: list[str] = []
        sender.start()
        try:
            while not isinstance(message := inbox.get(timeout), wire.Close):
                if isinstance(message, Image):
                    yield Returned(message, inbox.received - sender.sent_at(message.head))
                elif isinstance(message, wire.Text | wire.Error):
                    level, text = split_level(message.text)
                    if level in ("ERROR", "CRITICAL") or isinstance(message, wire.Error):
                        errors.append(f"The server reports: {text}")
                        sender.cancelled = True
                    elif level != "DEBUG":
                        yield Notice("warning" if level == "WARNING" else "info", text)
            if not (errors or sender.finished):
                errors.append("The server closed the connection before the whole scan was sent. See its log.")
        except Disconnected as problem:
            errors += [] if errors else [str(problem)]
        finally:
            sender.cancelled = True
            inbox.close()
            sender.join(1.0)  # It may be waiting for a pipe or for the next repetition.
    if sender.failure:
        raise sender.failure
    if errors:
        raise InputError(" ".join(errors[:5]))


def recorded_request(path: Path) -> tuple[wire.ConfigFile | wire.ConfigText | None, dict[str, object]]:
    """Return the config and the JSON parameters with which a recording was first sent, if it has any."""
    config, parameters = None, {}
    if str(path) != "-" and path.is_file():
        with path.open("rb", buffering=0) as file, suppress(InputError):
            for message in read_messages(file.readinto):
                if isinstance(message, Lines):
                    break
                if isinstance(message, wire.ConfigFile | wire.ConfigText):
                    config = message
                elif isinstance(message, wire.Text):
                    with suppress(ValueError, KeyError, TypeError):
                        parameters.update(json.loads(message.text)["parameters"])
    return config, parameters


class _Sent(NamedTuple):
    """The lines of one frame."""

    first_stamp: int
    last_stamp: int
    when: float


class _Sender(threading.Thread):
    """Sends the scan, and ends with a close whatever happens to its source."""

    def __init__(self, connection: socket.socket, opening: list[wire.Message], lines: Iterable[Lines]) -> None:
        super().__init__(daemon=True)
        self.cancelled = self.finished = False
        self.failure: Exception | None = None
        self._connection, self._opening, self._lines = connection, opening, lines
        self._sent: dict[tuple[int, ...], dict[int, _Sent]] = {}
        """By the other counters, and then by slice."""

    def sent_at(self, head: Records) -> float:
        """A multiband image has another slice counter than its lines, but the time stamp of one of them."""
        slices, stamp = dict(self._sent.get(tuple(head[_KEY].tolist()), {})), int(head["acquisition_time_stamp"])
        stamped = [sent for sent in slices.values() if sent.first_stamp <= stamp <= sent.last_stamp]
        found = stamped[0] if len(stamped) == 1 else slices.get(int(head["slice"]))
        return found.when if found else math.nan

    def _note(self, head: Records) -> None:
        now, index = time.monotonic(), head["idx"]
        stamps = head["acquisition_time_stamp"].tolist()
        for key, number, stamp in zip(index[_KEY].tolist(), index["slice"].tolist(), stamps, strict=True):
            slices = self._sent.setdefault(key, {})
            slices[number] = _Sent(slices[number].first_stamp if number in slices else stamp, stamp, now)

    def run(self) -> None:
        with suppress(OSError):  # The receiving side finds out why.
            self._connection.sendall(b"".join(map(encode, self._opening)))
            for block in self._blocks():
                data = encode(block)
                self._note(block.head)
                self._connection.sendall(data)
            self.finished = True
            self._connection.sendall(encode(wire.Close()))

    def _blocks(self) -> Iterator[Lines]:
        try:
            for block in self._lines:
                if self.cancelled:
                    return
                yield block
        except Exception as problem:  # `replay` raises it in the caller's thread.
            self.failure = None if self.cancelled else problem
