"""`epitracr ping`."""

import time

from epitracr.commands.network import HOST, PORT, Host, Port, Timeout


def ping(host: Host = HOST, port: Port = PORT, timeout: Timeout = 5.0) -> None:
    """Check that a server answers. The exit status is 0 if it does."""
    from epitracr.server.client import ask_version

    start = time.monotonic()
    version = ask_version(host, port, timeout)
    print(f"{host}:{port} is up: version {version[:40]!r}, answered in {1e3 * (time.monotonic() - start):.0f} ms.")
