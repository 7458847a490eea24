"""The MRD server: it accepts connections and gives each a worker of its own."""

import ipaddress
import multiprocessing
import selectors
import socket
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from epitracr.errors import InputError, UsageError
from epitracr.server.link import turn_away
from epitracr.server.recording import prepare_folder
from epitracr.server.roster import Entry, Roster
from epitracr.server.scan_log import ScanLog, log_death, logger
from epitracr.server.session import SessionOptions, run_session


class _Worker(NamedTuple):
    task: threading.Thread | BaseProcess
    entry: Entry | None
    """None for a worker that only refuses."""


class Server:
    """A listening socket and its workers.

    With `isolate`, on Linux, each worker is a fork. It starts at once and has a core, a heap and a fate of its own,
    but the caller must have no other threads. Elsewhere workers are threads.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        options: SessionOptions | None = None,
        *,
        allow: Iterable[str] = (),
        max_connections: int = 16,
        isolate: bool = False,
    ) -> None:
        options, self._roster = options or SessionOptions(), Roster(max_connections)
        host_of_scans = replace(options.site.host, scans=self._roster.scans)
        self._options = replace(options, site=replace(options.site, host=host_of_scans))
        self._allowed = [_network(text) for text in allow]
        self._max_connections = max_connections
        self._fork = isolate and sys.platform == "linux"
        if self._options.record:
            prepare_folder(self._options.record)
        self._listener = _listen(host, port)
        self.host: str = self._listener.getsockname()[0]
        self.port: int = self._listener.getsockname()[1]
        # Everything watches `_stopped`, which turns readable when `_running` is closed: by `stop`, or by our death.
        self._stopped, self._running = socket.socketpair()
        self._serving: list[_Worker] = []
        self._refusing: list[_Worker] = []

    def run(self) -> None:
        """Serve until `stop` is called, then wait for the frames in hand."""
        with self._stopped, self._running:
            with self._listener, selectors.DefaultSelector() as selector:
                selector.register(self._listener, selectors.EVENT_READ)
                selector.register(self._stopped, selectors.EVENT_READ)
                while self._stopped not in (ready := [key.fileobj for key, _ in selector.select(1.0)]):
                    self._reap()
                    if ready:
                        self._accept()
            for worker in self._serving + self._refusing:
                worker.task.join()
            self._reap()

    def stop(self) -> None:
        """Take no more input. This is safe in a signal handler."""
        self._running.close()

    def _accept(self) -> None:
        try:
            connection, (client, *_) = self._listener.accept()
        except OSError:  # The client has gone already, or we have no descriptor left for the moment.
            time.sleep(0.01)
            return
        busy = f"The server is busy: it is at its limit of {self._max_connections} connections. Try again later."
        if not self._admits(client):
            self._turn_away(connection, client, f"{client} is not on this server's allow-list. See serve --allow.")
        elif self._has_room():
            self._start(self._serving, connection, client, None)
        elif len(self._refusing) < max(self._max_connections, 4):
            self._start(self._refusing, connection, client, busy)
        else:
            self._turn_away(connection, client, busy)

    def _admits(self, client: str) -> bool:
        address = ipaddress.ip_address(client)
        address = getattr(address, "ipv4_mapped", None) or address
        return not self._allowed or any(address in network for network in self._allowed)

    def _has_room(self) -> bool:
        """A worker outlives its close by a moment, in which its client may be back."""
        deadline = time.monotonic() + (0 if self._refusing else 0.25)
        while len(self._serving) >= self._max_connections and time.monotonic() < deadline:
            time.sleep(0.01)
            self._reap()
        return len(self._serving) < self._max_connections

    def _start(self, workers: list[_Worker], connection: socket.socket, client: str, refusal: str | None) -> None:
        start = multiprocessing.get_context("fork").Process if self._fork else threading.Thread
        entry = None if refusal else self._roster.take()
        worker = _Worker(start(target=self._work, args=(connection, client, entry, refusal), name=client), entry)
        try:
            worker.task.start()
        except (OSError, RuntimeError):
            self._retire(worker)
            self._turn_away(connection, client, "The server has no memory or processes left. Try again later.")
            return
        workers.append(worker)
        if self._fork:
            connection.close()

    def _work(self, connection: socket.socket, client: str, entry: Entry | None, refusal: str | None) -> None:
        if self._fork:
            self._listener.close()
            self._running.close()
        run_session(connection, ScanLog(client, entry), self._options, self._stopped, refusal)

    def _reap(self) -> None:
        for workers in (self._serving, self._refusing):
            for worker in [worker for worker in workers if not worker.task.is_alive()]:
                workers.remove(worker)
                self._retire(worker)

    def _retire(self, worker: _Worker) -> None:
        task, entry = worker
        if isinstance(task, BaseProcess) and task.exitcode:
            log_death(task.name, Entry() if entry is None else entry, task.exitcode)
        if entry is not None:
            self._roster.free(entry)

    @staticmethod
    def _turn_away(connection: socket.socket, client: str, reason: str) -> None:
        logger.warning("Refused %s: %s", client, reason)
        turn_away(connection, reason)


@contextmanager
def running(server: Server | None = None) -> Iterator[Server]:
    """Run a server in a thread of this program; by default one on a free loopback port."""
    server = server or Server()
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise UsageError(f"--allow takes an address or a network such as 192.168.2.0/24, but got {text!r}.") from None


def _listen(host: str, port: int) -> socket.socket:
    if not host.strip():
        raise UsageError("--host is empty. Give 127.0.0.1 for this machine alone, or 0.0.0.0 for every interface.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as problem:
        reason = str(getattr(problem, "strerror", problem)).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host}:{port}: {reason}. Choose another --host or --port.") from None
    listener.setblocking(False)
    return listener
