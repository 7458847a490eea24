"""The receiving half of a connection. A thread reads the socket while the caller computes."""

import selectors
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from epitracr.errors import InputError
from epitracr.formats.mrd.codec import Decoder
from epitracr.formats.mrd.wire import Message

MAX_BACKLOG_BYTES = 256 << 20
"""Received and not yet decoded. It rides out the calibration of a first repetition; beyond it the sender waits."""

_CHUNK_BYTES = 1 << 20
_CHUNK_OVERHEAD = 128
"""About what Python spends on keeping a chunk, so that a sender of single bytes meets the limit too."""
_GRACE_SECONDS = 0.5
"""After a stop, for the bytes that are under way."""
_QUIET_SECONDS = 10.0
_LAST_SECONDS = 2.0
"""How long `linger` waits for a peer that has fallen quiet, and for any peer after a stop."""


class Disconnected(InputError):
    """No further message will pass."""


class Inbox:
    """The messages of one socket.

    `tap` is given every byte as it arrives. Once `stop` turns readable, the input ends with the bytes then under way.
    Bytes that arrived within `merge_seconds` are decoded together, which makes a backlog cheaper to work off.
    """

    def __init__(
        self,
        connection: socket.socket,
        peer: str,
        *,
        stop: socket.socket | None = None,
        tap: Callable[[bytes], None] | None = None,
        merge_seconds: float = 0.01,
    ) -> None:
        self.received = 0.0
        """`time.monotonic()` when the latest message had arrived."""
        self.silent = True
        """Whether not one byte has arrived."""
        self._connection, self._peer, self._stop, self._tap = connection, peer, stop, tap
        self._merge_seconds = merge_seconds
        self._decoder = Decoder()
        self._chunks: deque[tuple[float, memoryview]] = deque()
        self._held = 0
        self._last_arrival = time.monotonic()
        self._ending: str | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._pump, daemon=True)
        self._thread.start()

    @property
    def stopping(self) -> bool:
        """Whether `stop` has turned readable. The thread cannot tell, since it ends when the peer hangs up."""
        if self._stop is None:
            return False
        with selectors.DefaultSelector() as selector:
            selector.register(self._stop, selectors.EVENT_READ)
            return bool(selector.select(0))

    def get(self, patience: float) -> Message:
        """Return the next message. Raise `Disconnected` at the end, or after `patience` seconds without a byte."""
        while (message := self._decoder.pop()) is None:
            with self._changed:
                if not self._changed.wait_for(lambda: self._chunks or self._ending, patience):
                    self.end(f"The {self._peer} sent nothing for {patience:g} s, so the connection is closed.")
                if not self._chunks:
                    raise Disconnected(self._ending)
                self._decode_chunks()
                self._changed.notify_all()
        return message

    def end(self, reason: str) -> None:
        """Discard all that arrives from now on, and have `get` fail with `reason` once it runs dry."""
        with self._changed:
            self._ending = self._ending or reason
            self._changed.notify_all()

    def linger(self) -> None:
        """Discard input until the peer hangs up or falls quiet: closing on unread bytes would reset the peer."""
        self.end("The connection is closed.")
        start = time.monotonic()
        while self._thread.is_alive():
            deadline = start + _LAST_SECONDS if self.stopping else self._last_arrival + _QUIET_SECONDS
            if time.monotonic() > deadline:
                break
            self._thread.join(0.1)

    def close(self) -> None:
        """Shut the socket down in both directions, which also frees a thread that is sending."""
        self.end("The connection is closed.")
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._thread.join()

    def _decode_chunks(self) -> None:
        space, filled = self._decoder.space(), 0
        self.received = self._chunks[0][0]
        while self._chunks and filled < len(space) and self._chunks[0][0] <= self.received + self._merge_seconds:
            arrival, chunk = self._chunks.popleft()
            count = min(len(chunk), len(space) - filled)
            space[filled : filled + count] = chunk[:count]
            filled += count
            if count < len(chunk):
                self._chunks.appendleft((arrival, chunk[count:]))
        self._held -= filled
        self._decoder.filled(filled, self.received)

    def _pump(self) -> None:
        try:
            with selectors.DefaultSelector() as selector, suppress(OSError):
                for source in filter(None, (self._connection, self._stop)):
                    selector.register(source, selectors.EVENT_READ)
                while self._receive(selector):
                    pass
        finally:
            self.end(f"The {self._peer} hung up without a close message, so the scan may be incomplete.")

    def _receive(self, selector: selectors.BaseSelector) -> bool:
        for ready, _ in selector.select():
            if ready.fileobj is self._stop:
                selector.unregister(ready.fileobj)
                reason = "The server is shutting down, and has finished the frames in hand. Send the scan again."
                threading.Timer(_GRACE_SECONDS, self.end, [reason]).start()
            elif chunk := self._connection.recv(_CHUNK_BYTES):
                self._acknowledge()
                self._keep(chunk)
            else:
                return False
        return True

    def _acknowledge(self) -> None:
        """Gadgetron and its client hold a frame's last bytes until the others are acknowledged, which may take 40 ms.

        Linux forgets this option, so it is set after every read.
        """
        if sys.platform == "linux":
            with suppress(OSError):
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _keep(self, chunk: bytes) -> None:
        self._last_arrival, self.silent = time.monotonic(), False
        if self._tap:
            self._tap(chunk)
        with self._changed:
            if not self._ending:
                self._chunks.append((self._last_arrival, memoryview(chunk)))
                self._held += len(chunk)
                self._changed.notify_all()
            self._changed.wait_for(
                lambda: self._ending or self._held + _CHUNK_OVERHEAD * len(self._chunks) < MAX_BACKLOG_BYTES
            )
