"""The targets for Gadgetron's `<execute type="python" name="epitracr.gadget" target="..."/>`.

The `gadgetron` package only launches them. Its own loop spins for ever on a lost peer and hides failures, so they take
over its socket. Standard output may be Gadgetron's image stream: nothing here prints.
"""

import os
import sys
from contextlib import redirect_stdout
from itertools import chain
from typing import TYPE_CHECKING

from epitracr.chain.host import CAN_FORK, Host
from epitracr.errors import UsageError
from epitracr.formats.mrd import wire
from epitracr.runtime import tune_process
from epitracr.server.link import Link, Peer

if TYPE_CHECKING:
    from gadgetron.external.connection import Connection

__all__ = ["correct", "reconstruct"]

_IDLE_SECONDS = 24 * 3600.0
"""How long to wait for a scan is Gadgetron's to decide. This only ends a process that it has forgotten."""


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
        messages = chain([wire.Header(connection.raw_bytes.header)], link.messages())
        with redirect_stdout(sys.stderr):  # A site's gadget may print.
            ScanHandler(link, Site(host=_host()), log).run(request, messages)
    except Exception as problem:  # Whatever went wrong, Gadgetron gets a reason and a close.
        error = explain(problem)
    delivered = link.close(error, lambda: log.write(error))
    if error or not delivered:
        raise SystemExit(1)


def _host() -> Host:
    """Read Gadgetron's environment, and never the chain, which a client may have sent."""
    from epitracr.chain.site import check_gadgets

    before, after = (
        os.environ.get(name, "").replace(",", " ").split() for name in ("EPITRACR_BEFORE", "EPITRACR_AFTER")
    )
    workers = os.environ.get("EPITRACR_WORKERS", "").strip()
    if workers and not (workers.isdecimal() and int(workers)):
        raise UsageError(f"EPITRACR_WORKERS is {workers}. Set it to a number of cores, or unset it.")
    host = Host(int(workers) if workers else None, before=tuple(before), after=tuple(after), fork=CAN_FORK)
    check_gadgets(host)
    return host
