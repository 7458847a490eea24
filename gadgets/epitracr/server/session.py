"""One connection to the server, from its first message to the close."""

import socket
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from epitracr.data.frame import Notice
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.server.link import Link, Peer
from epitracr.server.noise_store import NoiseStore
from epitracr.server.recording import Recording
from epitracr.server.request import peer_of, queried_noise, read_config
from epitracr.server.scan import ScanHandler, Site, explain
from epitracr.server.scan_log import ScanLog

FIRST_MESSAGE_SECONDS = 60.0

_REFUSAL_SECONDS = 1.0
"""How long a busy server waits for the config, which tells in what form the peer can take a refusal."""


@dataclass(frozen=True)
class SessionOptions:
    site: Site = field(default_factory=Site)
    record: Path | None = None
    idle_seconds: float = 3600.0


def run_session(
    connection: socket.socket, log: ScanLog, options: SessionOptions, stop: socket.socket, refusal: str | None = None
) -> None:
    """Serve a connection and close it. With a `refusal`, only a noise query is served."""
    recording = Recording(options.record, log.note_recording) if options.record and not refusal else None
    with connection:
        link = Link(connection, options.idle_seconds, stop=stop, tap=recording.write if recording else None)
        scan = ScanHandler(link, options.site, log)
        error = None
        try:
            _converse(link, scan, NoiseStore(options.site.noise_store), refusal)
        except Exception as problem:  # Whatever went wrong, the peer gets a reason and a close.
            error = refusal or explain(problem)
        log.end()

        def wind_up() -> None:
            if recording:
                recording.close(keep=link.had_header)
                if recording.failure and link.had_header:
                    with suppress(InputError):
                        scan.report(Notice("warning", recording.failure))
                if recording.path is None:
                    log.note_recording("")
            if link.had_header or (error and not link.silent):
                log.write(error)

        link.close(error, wind_up)


def _converse(link: Link, scan: ScanHandler, store: NoiseStore, refusal: str | None) -> None:
    first: wire.Message | None = link.receive(_REFUSAL_SECONDS if refusal else FIRST_MESSAGE_SECONDS)
    messages = link.messages()
    if isinstance(first, wire.Query) and not refusal:
        link.answer(first)
        first = next(messages, None)
    if isinstance(first, wire.ConfigFile | wire.ConfigText):
        link.peer = peer_of(first)

    if link.peer is Peer.DEPENDENCY_QUERY and isinstance(first, wire.ConfigText):
        wanted = queried_noise(first)
        # The store knows only hashes of IDs, so a listing holds nothing but Gadgetron's placeholder.
        link.send(wire.Dependency({"NoiseDependencies": ["Dummy"]} if wanted is None else store.summary(wanted)))
    elif refusal:
        raise InputError(refusal)
    elif isinstance(first, wire.ConfigFile | wire.ConfigText):
        scan.run(read_config(first), messages)
    elif not isinstance(first, wire.Close | None):
        raise InputError("A connection must start with a config (message 1 or 2). Ask for the config named epitracr.")
