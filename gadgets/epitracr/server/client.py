"""What the replay client and the health check share. It imports little, so that a health check is quick."""

import re
import socket

from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.server.inbox import Inbox

_CONNECT_SECONDS = 10.0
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
    """Return the version of an epitracr server or a Gadgetron."""
    with connect(host, port, timeout) as connection:
        inbox = Inbox(connection, "server")
        try:
            connection.sendall(encode(wire.Query("gadgetron::version")) + encode(wire.Close()))
            reply = inbox.get(timeout)
            if isinstance(reply, wire.Response):
                inbox.get(timeout)
                return reply.text
        except (OSError, InputError) as problem:
            raise InputError(f"{host}:{port} does not answer as an MRD server. {problem}") from None
        finally:
            inbox.close()
    reason = split_level(reply.text)[1] if isinstance(reply, wire.Text) else "It sent no response."
    raise InputError(f"{host}:{port} did not answer the query. {reason}")
