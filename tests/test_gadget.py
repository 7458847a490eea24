"""The targets, started by the `gadgetron` package's launcher as Gadgetron starts them."""

import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

from epitracr.chain.pipeline import corrected_lines
from epitracr.data.messages import Image, Lines
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings
from support.serving import CLOSE, PATIENCE, SCAN, Talk, body, chain_pixels, gadget_config


@contextmanager
def launched(target, status):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        command = [sys.executable, "-m", "gadgetron", str(listener.getsockname()[1]), "epitracr.gadget", target]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                with Talk(listener.accept()[0]) as talk:
                    yield talk
                output, log = process.communicate(timeout=PATIENCE)
            finally:
                process.kill()
    assert (process.returncode, output) == (status, b"")
    assert b"Traceback" not in log


def test_reconstruct_gives_the_chains_pixels_and_one_close():
    with launched("reconstruct", 0) as talk:
        talk.send(gadget_config(**{"correction.method": "navigator"}), *body(), CLOSE).finish()
    assert np.array_equal(talk.pixels, chain_pixels("navigator"))
    assert len(talk.replies) == 4


def test_correct_gives_the_chains_lines():
    with launched("correct", 0) as talk:
        talk.send(gadget_config(), *body(), CLOSE).finish()
    items = corrected_lines(parse_header(SCAN.xml), SCAN.lines(), Settings())
    assert b"".join(map(encode, talk.replies[:-1])) == b"".join(encode(i) for i in items if isinstance(i, Lines))


def test_gadgetrons_environment_names_the_sites_gadgets(tmp_path, monkeypatch):
    (tmp_path / "ours.py").write_text("def rest(items):\n    print(next(items))\n    yield from items")
    monkeypatch.chdir(tmp_path)
    for name, value in {"BEFORE": "ours:rest", "AFTER": "builtins:iter, ours:rest", "WORKERS": "1"}.items():
        monkeypatch.setenv(f"EPITRACR_{name}", value)
    with launched("reconstruct", 0) as talk:
        talk.send(gadget_config(), *body(), CLOSE).finish()
    assert [image.head["repetition"] for image in talk.of(Image)] == [2]


def test_a_failure_reaches_gadgetron_as_message_8():
    with launched("reconstruct", 1) as talk:
        error = talk.send(gadget_config(**{"scan.shot": 2}), *body()).wait_for(wire.Error)
        talk.send(CLOSE).finish()
    assert "scan.shots" in error.text
    assert talk.replies == [error, CLOSE]


def test_a_lost_peer_ends_the_process():
    header, first, second, _ = body()
    with launched("reconstruct", 1) as talk:
        talk.send(gadget_config(), header, first, encode(second)[:5000]).wait_for(Image)
