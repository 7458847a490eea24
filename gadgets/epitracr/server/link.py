"""A connection to a client or to Gadgetron, which each accept other messages."""

import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto

from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import FramingError, encode
from epitracr.server.inbox import Disconnected, Inbox
from epitracr.server.outbox import Outbox
from epitracr.server.queries import answer

_STOP_PATIENCE_SECONDS = 5.0
"""For a peer that reads nothing during a stop. Docker kills a container after 10 s."""


class Peer(Enum):
    CLIENT = auto()
    """Takes images and text."""
    GADGETRON = auto()
    """Takes images, lines and waveforms, and errors as message 8. Text is fatal to it."""
    DEPENDENCY_QUERY = auto()
    """Takes message 1019. Text is fatal to it."""


class Link:
    """Messages in and out. Queries are answered at every stage, and `close` ends the exchange in good order."""

    def __init__(
        self,
        connection: socket.socket,
        idle_seconds: float,
        *,
        stop: socket.socket | None = None,
        tap: Callable[[bytes], None] | None = None,
    ) -> None:
        connection.setblocking(True)
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.peer = Peer.CLIENT
        self.had_header = False
        self._idle_seconds = idle_seconds
        self._readable = True
        self._peer_closed = False
        self._inbox = Inbox(connection, "client", stop=stop, tap=tap)
        self._outbox = Outbox(connection)

    @property
    def silent(self) -> bool:
        """Whether the peer has sent nothing at all, as a port probe does."""
        return self._inbox.silent

    def receive(self, patience: float | None = None) -> wire.Message:
        """Return the next message, whatever it is."""
        try:
            message = self._inbox.get(min(patience or self._idle_seconds, self._idle_seconds))
        except (Disconnected, FramingError):
            self._readable = False
            raise
        self.had_header |= isinstance(message, wire.Header)
        if isinstance(message, wire.Close):
            self._readable, self._peer_closed = False, True
        return message

    def messages(self) -> Iterator[wire.Message]:
        """Yield what is left before the peer's close, but for the queries."""
        while self._readable:
            message = self.receive()
            if isinstance(message, wire.Query):
                self.answer(message)
            elif not isinstance(message, wire.Close):
                yield message

    def answer(self, query: wire.Query) -> None:
        if self.peer is Peer.CLIENT:
            self._outbox.put(encode(wire.Response(answer(query.text), query.correlation)))

    def send(self, message: wire.Message) -> None:
        if self._outbox.broken:
            raise Disconnected("The client hung up before it had all its images.")
        self._outbox.put(encode(message))

    def say(self, level: str, text: str) -> None:
        """Send a log line to a peer that takes it."""
        if self.peer is Peer.CLIENT:
            self._outbox.put(_log_text(level, text))

    def close(self, error: str | None, before_close: Callable[[], None] | None = None) -> bool:
        """Send `error`, read on to the peer's close, and close. Tell whether the peer took every reply."""
        last = self._reason(error) if error else b""
        with suppress(InputError):  # With no room to queue it, the reason goes out with the close.
            self._outbox.put(last)
            last = b""
        while self._readable:
            with suppress(InputError):
                for _ in self.messages():
                    pass
        self._inbox.end("The connection is closed.")
        if before_close:
            before_close()
        delivered = self._outbox.end(last + encode(wire.Close()), self._patience)
        if delivered and not self._peer_closed:
            self._inbox.linger()
        self._inbox.close()
        return delivered

    def _reason(self, error: str) -> bytes:
        if self.peer is Peer.GADGETRON:
            return encode(wire.Error(f"epitracr: {error}"))
        return _log_text("ERROR", error) if self.peer is Peer.CLIENT else b""

    def _patience(self) -> float:
        return _STOP_PATIENCE_SECONDS if self._inbox.stopping else self._idle_seconds


def turn_away(connection: socket.socket, reason: str) -> None:
    """Refuse a connection without reading from it or waiting for it."""
    with connection, suppress(OSError):
        connection.setblocking(False)
        connection.send(_log_text("ERROR", reason) + encode(wire.Close()))
        connection.shutdown(socket.SHUT_WR)


def _log_text(level: str, text: str) -> bytes:
    """FIRE reads the level from the first 8 characters, and Gadgetron's client adds no line end of its own."""
    return encode(wire.Text(f"{level:<8} {text}\n"))
