"""A bare MRD peer, and servers to talk to."""

import json
import socket
import subprocess
from contextlib import contextmanager
from functools import cache

import numpy as np

from epitracr.chain.host import Host
from epitracr.data.messages import Image
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode, read_messages
from epitracr.server.scan import Site
from epitracr.server.server import Server, running
from epitracr.server.session import SessionOptions
from support.files import COMMAND, small_scan
from support.scans import run

SCAN = small_scan()
CONFIG = wire.ConfigFile("epitracr")
CLOSE = wire.Close()
PATIENCE = 120


class Talk:
    """One end of a connection. `replies` holds all that it has received."""

    def __init__(self, connection):
        connection.settimeout(PATIENCE)
        self.connection = connection
        self.replies = []
        self._incoming = read_messages(connection.recv_into)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def send(self, *messages):
        self.connection.sendall(b"".join(part if isinstance(part, bytes) else encode(part) for part in messages))
        return self

    def wait_for(self, kind):
        for message in self._incoming:
            self.replies.append(message)
            if isinstance(message, kind):
                return message
        raise AssertionError(f"The connection ended without {kind}, after {self.replies}")

    def finish(self):
        """Read up to the close, which must be the last thing sent."""
        self.wait_for(wire.Close)
        assert self.connection.recv(1) == b""
        return self

    def of(self, kind):
        return [message for message in self.replies if isinstance(message, kind)]

    def texts(self, level=""):
        return "".join(message.text for message in self.of(wire.Text) if message.text.startswith(level))

    @property
    def pixels(self):
        return np.array([image.pixels for image in self.of(Image)])


def connect(port):
    return Talk(socket.create_connection(("127.0.0.1", port)))


def exchange(port, *messages):
    """Send everything, and only then read."""
    with connect(port) as talk:
        return talk.send(*messages).finish()


def body(scan=SCAN):
    return [wire.Header(scan.xml), *scan.lines()]


def parameters(values):
    return wire.Text(json.dumps({"version": "1.1.0", "parameters": values}) + "\0")


def gadget_config(**properties):
    """What Gadgetron sends an external gadget."""
    listed = "".join(f'<property name="{name}" value="{value}" />' for name, value in properties.items())
    return wire.ConfigText(f'<?xml version="1.0"?>\n<configuration>{listed}</configuration>\n'.encode())


@cache
def chain_pixels(method="tracr"):
    """What the chain makes of `SCAN` without a server."""
    results = run(SCAN, {"correction.method": method}, to_scanner=True).results
    return np.array([result.image.pixels for result in results])


@contextmanager
def serving(folder, *, overrides=None, host=None, record=None, idle_seconds=PATIENCE, **options):
    """Give the port of a server in this process."""
    session = SessionOptions(Site(folder / "noise", overrides or {}, host or Host()), record, idle_seconds)
    with running(Server(options=session, **options)) as server:
        yield server.port


@contextmanager
def serve_command(folder, *options):
    """Give the process and the port of `epitracr serve`."""
    arguments = ["serve", "--port", 0, "--noise-store", folder / "noise", *options]
    with subprocess.Popen([*COMMAND, *map(str, arguments)], cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, int(process.stderr.readline().rpartition("127.0.0.1:")[2].strip('"}\n'))
        finally:
            process.kill()
