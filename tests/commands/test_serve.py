"""`serve`, `replay` and `ping` as a user runs them."""

import json
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from epitracr.data.messages import Image
from epitracr.errors import InputError
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode
from epitracr.formats.sinks import write_scan
from epitracr.formats.sources import read_images
from epitracr.server.client import ask_version
from epitracr.server.noise_store import NoiseStore
from epitracr.server.replay import Returned, replay
from support.files import command, small_scan
from support.serving import (
    CLOSE,
    CONFIG,
    PATIENCE,
    SCAN,
    Talk,
    body,
    chain_pixels,
    connect,
    exchange,
    parameters,
    serve_command,
    serving,
)

HEADER, *LINES = body()


@pytest.fixture
def scan(tmp_path):
    write_scan(tmp_path / "scan.h5", SCAN.xml, LINES)
    return tmp_path / "scan.h5"


def pixels(path):
    return np.array([image.pixels for image in read_images(path)])


def test_ping_and_replay_against_a_server_that_logs_json(tmp_path, scan):
    with serve_command(tmp_path, "--log-format", "json") as (server, port):
        assert command("ping", "--port", port).returncode == 0
        done = command("replay", scan, "-o", tmp_path / "out.h5", "--port", port, "--set", "correction.method=none")
        assert json.loads(server.stderr.readline())["frames"] == 3
        server.terminate()
        assert server.wait(PATIENCE) == 0
    assert done.returncode == 0
    assert b"3 images" in done.stderr
    assert b"latency median" in done.stderr
    assert np.array_equal(pixels(tmp_path / "out.h5"), chain_pixels("none"))


@pytest.mark.parametrize("signals", [["SIGTERM"], ["SIGHUP", "SIGHUP"]])
def test_a_signal_to_stop_finishes_the_frames_in_hand(tmp_path, signals):
    if "SIGHUP" in signals and (sys.platform == "win32" or signal.getsignal(signal.SIGHUP) == signal.SIG_IGN):
        pytest.skip("SIGHUP is ignored here")
    with serve_command(tmp_path) as (server, port):
        with connect(port) as talk:
            talk.send(wire.Query("gadgetron::version")).wait_for(wire.Response)
            talk.send(CONFIG, *body())
            for name in signals:
                server.send_signal(getattr(signal, name))
                time.sleep(0.05)
            talk.finish()
        assert server.wait(PATIENCE) == 0
        assert "Traceback" not in server.stderr.read()
    assert np.array_equal(talk.pixels, chain_pixels())
    assert "shutting down" in talk.texts("ERROR")


def test_serve_runs_the_sites_gadgets_and_refuses_a_wrong_name_at_the_start(tmp_path):
    (tmp_path / "ours.py").write_text("from itertools import islice\ndef rest(items): return islice(items, 1, None)")
    with serve_command(tmp_path, "--before", "ours:rest", "--after", "ours:rest", "--workers", 1) as (_, port):
        assert [image.head["repetition"] for image in exchange(port, CONFIG, *body(), CLOSE).of(Image)] == [2]
    done = command("serve", "--port", 0, "--after", "ours:test", cwd=tmp_path)
    assert (done.returncode, b"ours:test" in done.stderr, b"listening" in done.stderr) == (2, True, False)


def test_what_was_received_before_a_kill_replays_with_its_settings(tmp_path):
    with serve_command(tmp_path, "--record", tmp_path / "records") as (server, port), connect(port) as talk:
        talk.send(CONFIG, HEADER, parameters({"correction.method": "none"}), LINES[0]).wait_for(Image)
        talk.send(LINES[1]).wait_for(Image)
        server.kill()
        server.communicate(timeout=PATIENCE)  # This returns once no worker is left to hold the log open.
    [recording] = (tmp_path / "records").iterdir()
    with serving(tmp_path) as port:
        assert command("replay", recording, "-o", tmp_path / "out.mrd", "--port", port).returncode == 0
    assert np.array_equal(pixels(tmp_path / "out.mrd"), chain_pixels("none")[:2])


@pytest.mark.skipif(sys.platform != "linux", reason="workers are processes only on Linux")
def test_a_worker_that_dies_takes_no_other_scan_with_it(tmp_path):
    with serve_command(tmp_path, "--record", "records") as (server, port), connect(port) as doomed:
        doomed.send(CONFIG, HEADER, LINES[0]).wait_for(Image)
        [recording] = (tmp_path / "records").iterdir()
        children = Path(f"/proc/{server.pid}/task/{server.pid}/children")
        if not children.exists():
            pytest.skip("this kernel does not list a process's children")
        worker = int(children.read_text())
        with connect(port) as other:
            other.send(CONFIG, HEADER, LINES[0]).wait_for(Image)
            os.kill(worker, signal.SIGKILL)
            line = server.stderr.readline()
            assert "died with status -9, after 1 image of a scan with the config epitracr" in line
            assert recording.name in line
            assert np.array_equal(other.send(*LINES[1:], CLOSE).finish().pixels, chain_pixels())
        assert exchange(port, CLOSE).replies == [CLOSE]


def test_replay_fails_on_an_error_text(tmp_path, scan):
    with serving(tmp_path) as port:
        done = command("replay", scan, "-o", tmp_path / "out.h5", "--port", port, "--config", "radial.xml")
    assert done.returncode == 1
    assert b"radial.xml" in done.stderr
    assert not (tmp_path / "out.h5").exists()


@pytest.fixture
def other_server():
    """Give the port of a server that reads one exchange and then sends the given replies."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def answer(replies):
            with Talk(listener.accept()[0]) as talk:
                talk.wait_for(wire.Close)
                talk.send(*replies)

        def start(*replies):
            threading.Thread(target=answer, args=(replies,), daemon=True).start()
            return listener.getsockname()[1]

        yield start


def test_replay_fails_without_images(tmp_path, scan, other_server):
    done = command("replay", scan, "-o", tmp_path / "out.h5", "--port", other_server(CLOSE))
    assert done.returncode == 1
    assert b"no images" in done.stderr


def test_replay_expects_no_images_of_a_noise_measurement(tmp_path):
    noise = small_scan(coils={"count": 4, "noise_lines": 8}, parts=("noise",), converter={"measurement_id": "7"})
    write_scan(tmp_path / "noise.h5", noise.xml, noise.lines())
    with serving(tmp_path) as port:
        options = ["--port", port, "--config", "default_measurement_dependencies.xml"]
        done = command("replay", tmp_path / "noise.h5", "-o", tmp_path / "out.h5", *options)
    assert done.returncode == 0, done.stderr
    assert NoiseStore(tmp_path / "noise").get("7").covariance.shape == (4, 4)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([wire.Text("[Connection Main Thread/Stream] ERROR: no such gadget"), CLOSE], "no such gadget"),
        ([wire.Text("CRITICAL out of memory\0"), CLOSE], "out of memory"),
        ([wire.Text("INFO     no ERROR here")], "hung up"),
    ],
)
def test_replay_understands_the_failures_of_other_servers(other_server, replies, cause):
    with pytest.raises(InputError, match=cause):
        list(replay(SCAN.xml, LINES, "127.0.0.1", other_server(*replies)))


def test_replay_times_each_image_and_keeps_those_of_a_file_cut_short(tmp_path):
    def cut_short():
        yield from LINES[:2]
        raise InputError("cut short")

    returned = []
    with serving(tmp_path) as port, pytest.raises(InputError, match="cut short"):
        returned.extend(reply for reply in replay(SCAN.xml, cut_short(), "127.0.0.1", port) if type(reply) is Returned)
    assert np.array_equal([reply.image.pixels for reply in returned], chain_pixels()[:2])
    assert all(0 < reply.latency < PATIENCE for reply in returned)


def test_ping_fails_unless_an_mrd_server_answers(other_server):
    with pytest.raises(InputError, match="busy"):
        ask_version("127.0.0.1", other_server(encode(wire.Text("ERROR    busy"))), PATIENCE)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="does not answer"):
        ask_version(*silent.getsockname(), 0.1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = command("ping", "--port", closed.getsockname()[1])
    assert done.returncode == 1
    assert b"Cannot connect" in done.stderr
