"""`epitracr serve`."""

import ipaddress
import logging
import signal
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from epitracr import __version__
from epitracr.commands.network import HOST, PORT, Port
from epitracr.commands.options import After, Before, Overrides, Workers, host_from, parse_overrides


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def serve(
    host: Annotated[
        str, typer.Option("--host", metavar="HOST", help="The address to listen on; 0.0.0.0 for every interface.")
    ] = HOST,
    port: Port = PORT,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="NETWORK", help="Serve only these clients, as in 192.168.2.0/24; repeatable."),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write each incoming scan there as it arrives.")
    ] = None,
    noise_store: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Where noise measurements are kept. [default: ~/.local/state/epitracr/noise]"
        ),
    ] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    before: Before = None,
    after: After = None,
    max_connections: Annotated[int, typer.Option(metavar="N", min=1, help="Refuse connections beyond these.")] = 16,
    idle_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.01, max=1e6, help="Close a connection that is idle for so long.")
    ] = 3600.0,
    log_format: Annotated[LogFormat, typer.Option(help="Of the log on standard error.")] = LogFormat.TEXT,
) -> None:
    """Reconstruct the scans that Gadgetron, its client or a scanner sends. There is no authentication."""
    from epitracr.configuration import load_settings
    from epitracr.server.noise_store import default_folder
    from epitracr.server.scan import Site
    from epitracr.server.scan_log import logger
    from epitracr.server.server import Server
    from epitracr.server.session import SessionOptions

    site = Site(noise_store or default_folder(), parse_overrides(overrides), host_from(workers, before, after))
    load_settings(None, site.overrides)
    networks = [network for listed in allow or () for network in listed.split(",")]
    options = SessionOptions(site, record, idle_timeout)
    server = Server(host, port, options, allow=networks, max_connections=max_connections, isolate=True)
    _start_log(log_format)
    _on_signals(server.stop)
    logger.info("epitracr %s is listening on %s:%d", __version__, server.host, server.port)
    if not (networks or ipaddress.ip_address(server.host).is_loopback):
        logger.warning("Whoever reaches this port can use it: the protocol has no authentication. See --allow.")
    server.run()
    logger.info("Stopped.")


def _on_signals(stop: Callable[[], None]) -> None:
    """A second SIGTERM or Ctrl-C kills. SIGHUP never does, as a terminal that closes sends it twice."""

    def once(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, once)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        signal.signal(signal.SIGHUP, lambda *_: stop())


def _start_log(log_format: LogFormat) -> None:
    from epitracr.server.scan_log import JsonFormatter

    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JsonFormatter() if log_format is LogFormat.JSON else text)
    logger = logging.getLogger("epitracr")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
