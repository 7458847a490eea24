import errno
import socket
import sys
import threading
import tracemalloc

import pytest

from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.server import inbox, outbox


@pytest.fixture
def pair():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        yield ours, theirs


def read_to_end(connection):
    with connection.makefile("rb") as file:
        return file.read()


def test_unread_replies_leave_memory_and_keep_their_order(pair, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_MEMORY_BYTES", 1 << 20)
    box = outbox.Outbox(pair[0])
    tracemalloc.start()
    for number in range(200):
        box.put(bytes([number]) * (100_000 if number % 3 else 7))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 3 << 20
    ending = threading.Thread(target=box.end, args=(b"end", lambda: 60))
    ending.start()
    assert read_to_end(pair[1]) == b"".join(bytes([n]) * (100_000 if n % 3 else 7) for n in range(200)) + b"end"
    ending.join()


def test_a_full_disk_under_the_unread_replies_is_named(pair, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(outbox, "MAX_MEMORY_BYTES", 0)
    monkeypatch.setattr(outbox.tempfile, "TemporaryFile", full)
    box = outbox.Outbox(pair[0])
    with pytest.raises(InputError, match=r"No space left.*must read images"):
        [box.put(bytes(4 << 20)) for _ in range(3)]


def test_a_peer_that_never_reads_is_given_up(pair):
    assert not outbox.Outbox(pair[0]).end(bytes(8 << 20), lambda: 0.1)


def test_a_fast_sender_waits_at_the_backlog_limit_and_loses_nothing(pair, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BACKLOG_BYTES", 1 << 20)
    box = inbox.Inbox(pair[0], "client")
    texts = [wire.Text(f"{number:<50000}") for number in range(200)]
    rest = memoryview(b"".join(map(encode, texts)))
    pair[1].settimeout(0.3)
    with pytest.raises(TimeoutError):  # noqa: PT012
        while rest:
            rest = rest[pair[1].send(rest) :]
    assert len(rest) > 6 << 20
    pair[1].settimeout(None)
    sending = threading.Thread(target=pair[1].sendall, args=(rest,))
    sending.start()
    assert [box.get(60) for _ in texts] == texts
    sending.join()
    box.close()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the option")
def test_acknowledgements_stay_prompt_once_replies_flow():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as theirs,
        listener.accept()[0] as ours,
    ):
        box, prompt = inbox.Inbox(ours, "client"), []
        for _ in range(20):
            theirs.sendall(encode(wire.Text("line")))
            box.get(60)
            prompt.append(ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK))
            ours.sendall(b"!")
            theirs.recv(1)
        box.close()
    assert all(prompt)
