"""What the replay client and the health check share. It imports little, so that a health check is quick."""

import re
import socket
from struct import Struct
from struct import error as StructError
from typing import BinaryIO

from epitracr.errors import InputError
from epitracr.formats.mrd import wire

_CONNECT_SECONDS = 10.0
_VERSION_QUERY = b"gadgetron::version"
_LONGEST_REPLY = 4096
_LEVEL = re.compile(r"\s*(?:\[[^\]\n]*\] *)?(DEBUG|INFO|WARNING|ERROR|CRITICAL)\b:?\s*")


def connect(host: str, port: int, timeout: float = _CONNECT_SECONDS) -> socket.socket:
    """Return a blocking socket to a server."""
    try:
        connection = socket.create_connection((host, port), min(timeout, _CONNECT_SECONDS))
    except (OSError, UnicodeError) as problem:
        reason = getattr(problem, "strerror", None) or problem
        raise InputError(f"Cannot connect to {host}:{port}: {reason}. Is `epitracr serve` running there?") from None
    connection.settimeout(None)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def split_level(text: str) -> tuple[str, str]:
    """Return the level and the rest of a server's text, in FIRE's form or in Gadgetron's."""
    found = _LEVEL.match(text)
    return (found[1], text[found.end() :].strip()) if found else ("INFO", text.strip())


def ask_version(host: str, port: int, timeout: float) -> str:
    """Return the version of an epitracr server or a Gadgetron. The codec is not used, as it loads ismrmrd."""
    query = wire.QUERY.pack(wire.Id.QUERY, 0, len(_VERSION_QUERY)) + _VERSION_QUERY
    with connect(host, port, timeout) as connection, connection.makefile("rb") as replies:
        connection.settimeout(timeout)
        try:
            connection.sendall(query + wire.BARE.pack(wire.Id.CLOSE))
            start = replies.read(wire.BARE.size)
            if start == wire.BARE.pack(wire.Id.RESPONSE):
                version = _read_text(replies, start, wire.RESPONSE)
                wire.BARE.unpack(replies.read(wire.BARE.size))  # Its close.
                return version
            text = _read_text(replies, start, wire.SIZED_32) if start == wire.BARE.pack(wire.Id.TEXT) else ""
        except (OSError, StructError) as problem:
            reason = problem if isinstance(problem, OSError) else "it hung up"
            raise InputError(f"{host}:{port} does not answer as an MRD server: {reason}.") from None
    raise InputError(f"{host}:{port} did not answer the query. {split_level(text)[1] or 'It sent no response.'}")


def _read_text(replies: BinaryIO, start: bytes, layout: Struct) -> str:
    *_, length = layout.unpack(start + replies.read(layout.size - len(start)))
    return replies.read(min(length, _LONGEST_REPLY)).partition(b"\0")[0].decode(errors="replace")
