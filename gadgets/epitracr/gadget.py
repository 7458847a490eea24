"""The targets for Gadgetron's `<execute type="python" name="epitracr.gadget" target="..."/>`.

The `gadgetron` package only launches them. Its own loop spins for ever on a lost peer and hides failures, so they take
over its socket. Standard output may be Gadgetron's image stream: nothing here prints.
"""

from itertools import chain
from typing import TYPE_CHECKING

from epitracr.formats.mrd import wire
from epitracr.runtime import tune_process
from epitracr.server.link import Link, Peer

if TYPE_CHECKING:
    from gadgetron.external.connection import Connection

__all__ = ["correct", "reconstruct"]

_IDLE_SECONDS = 24 * 3600.0


def reconstruct(connection: "Connection") -> None:
    """Turn raw EPI lines into finished images."""
    _run(connection, "reconstruct")


def correct(connection: "Connection") -> None:
    """Turn raw EPI lines into ghost-corrected Cartesian lines, in place of EPIReconX, EPICorr and FFTX."""
    _run(connection, "correct")


def _run(connection: "Connection", target: str) -> None:
    link = Link(connection.socket.socket, _IDLE_SECONDS)
    link.peer = Peer.GADGETRON
    connection.socket.close = connection.socket.socket.close  # The launcher would send a second close.

    # The link is reading by now, so Gadgetron does not wait for these imports.
    from epitracr.server.request import read_config
    from epitracr.server.scan import ScanHandler, Site, explain
    from epitracr.server.scan_log import ScanLog

    tune_process()
    log = ScanLog("Gadgetron")
    error = None
    try:
        request = read_config(wire.ConfigText(connection.raw_bytes.config)).with_target(target)
        ScanHandler(link, Site(), log).run(request, chain([wire.Header(connection.raw_bytes.header)], link.messages()))
    except Exception as problem:  # Whatever went wrong, Gadgetron gets a reason and a close.
        error = explain(problem)
    delivered = link.close(error, lambda: log.write(error))
    if error or not delivered:
        raise SystemExit(1)
