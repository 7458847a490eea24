"""`epitracr recon` in a process of its own: exit status, standard streams and signals."""

import math
import os
import signal
import struct
import subprocess
import sys
from contextlib import contextmanager, suppress
from threading import Timer

import pytest

from epitracr import __version__
from epitracr.data.messages import Image
from epitracr.formats.mrd import wire
from epitracr.formats.mrd.codec import encode, read_messages
from epitracr.formats.sources import read_images
from support.files import COMMAND, command, small_scan

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")

SCAN = small_scan()
HEADER, CLOSE = encode(wire.Header(SCAN.xml)), encode(wire.Close())
FRAMES = [encode(lines) for lines in SCAN.lines()]
STREAM = HEADER + b"".join(FRAMES) + CLOSE


@pytest.fixture
def scan(tmp_path):
    (path := tmp_path / "scan.mrd").write_bytes(STREAM)
    return path


@contextmanager
def piped_recon(output, *options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A shell's background job ignores SIGINT. A child inherits that, but not a handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*COMMAND, "recon", "-", "-o", output, *options], bufsize=0, **pipes) as process:
        signal.signal(signal.SIGINT, before)
        watchdog = Timer(300, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def repetitions(path):
    return [int(image.head["repetition"]) for image in read_images(path)]


def test_a_run_ends_with_a_summary_on_standard_error(scan, tmp_path):
    run = command("recon", scan, "-o", tmp_path / "images.h5")
    assert (run.returncode, run.stdout) == (0, b"")
    assert run.stderr.decode().splitlines()[-1].startswith("3 images, all good")
    assert repetitions(tmp_path / "images.h5") == [0, 1, 2]


def test_the_pipe_echoes_the_header_and_answers_each_frame_before_the_next():
    with piped_recon("-") as process:
        replies = read_messages(process.stdout.readinto)
        process.stdin.write(HEADER)
        assert next(replies) == wire.Header(SCAN.xml)
        for repetition, frame in enumerate(FRAMES):
            process.stdin.write(frame)
            assert next(replies).head["repetition"] == repetition
        process.stdin.write(CLOSE)
        assert list(replies) == [wire.Close()]
        assert (process.wait(), process.stdout.read()) == (0, b"")


def test_the_pipe_takes_a_whole_scan_from_a_program_that_reads_only_afterwards():
    long_scan = small_scan(repetitions=80)
    with piped_recon("-") as process:
        for message in (wire.Header(long_scan.xml), *long_scan.lines(), wire.Close()):
            process.stdin.write(encode(message))
        assert sum(isinstance(message, Image) for message in read_messages(process.stdout.readinto)) == 80


def test_the_pipe_answers_a_recording_as_gadgetron_does(test_data, tmp_path):
    with (test_data / "wire/h1_hdf5_to_stream.bin").open("rb") as recording:
        run = command("recon", "-", "-o", "-", "-c", "epi.xml", stdin=recording)
    (ours := tmp_path / "ours").write_bytes(run.stdout)

    def outline(path):
        with path.open("rb", buffering=0) as file:
            messages = list(read_messages(file.readinto))
        return [(int(m.head["repetition"]), m.pixels.shape) if isinstance(m, Image) else m for m in messages]

    assert run.returncode == 0
    assert outline(ours) == outline(test_data / "wire/h3_from_stream.bin")


@pytest.mark.parametrize(
    ("stream", "cause", "kept"),
    [
        (STREAM[:-1000], "cut short", [0, 1]),
        (HEADER + FRAMES[0] + encode(list(SCAN.lines())[1][:-4]) + FRAMES[2] + CLOSE, "1 lost frame", [0, 2]),
    ],
    ids=["cut short", "lost frame"],
)
def test_bad_input_gives_status_1_and_keeps_the_finished_images(tmp_path, stream, cause, kept):
    run = command("recon", "-", "-o", tmp_path / "images.h5", input=stream)
    assert run.returncode == 1
    assert cause in run.stderr.decode()
    assert b"Traceback" not in run.stderr
    assert repetitions(tmp_path / "images.h5") == kept


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_a_stalled_run_and_keeps_its_images(tmp_path, stop):
    with piped_recon(tmp_path / "images.h5") as process:
        spoilt = FRAMES[2][:-4] + struct.pack("<f", math.nan)  # Its report shows that the first two are finished.
        process.stdin.write(HEADER + FRAMES[0] + FRAMES[1] + spoilt)
        next(line for line in process.stderr if line.startswith(b"Lost"))
        process.send_signal(getattr(signal, stop))
        assert process.wait() == 130
        assert b"Traceback" not in process.stderr.read()
    assert repetitions(tmp_path / "images.h5") == [0, 1]


def test_a_reader_that_leaves_ends_the_run_with_a_message():
    with piped_recon("-") as process:
        process.stdout.close()
        process.stdin.write(HEADER)
        assert process.wait() == 1
        assert b"closed its pipe" in process.stderr.read()


def test_an_input_on_standard_input_is_never_overwritten(scan):
    with scan.open("rb") as redirected:
        run = command("recon", "-", "-o", scan, "--overwrite", stdin=redirected)
    assert run.returncode == 2
    assert scan.read_bytes() == STREAM


def test_a_misspelt_setting_gives_status_2(scan, tmp_path):
    run = command("recon", scan, "-o", tmp_path / "images.h5", "--set", "correction.metod=none")
    assert run.returncode == 2
    assert b"Did you mean correction.method?" in run.stderr


@posix
def test_a_terminal_gets_a_progress_bar(scan, tmp_path):
    screen, terminal = os.openpty()
    arguments = [*COMMAND, "recon", scan, "-o", tmp_path / "images.mrd"]
    with subprocess.Popen(arguments, stderr=terminal, env={**os.environ, "TERM": "xterm"}):
        os.close(terminal)
        shown = b""
        with os.fdopen(screen, "rb", buffering=0) as reader, suppress(OSError):
            while piece := reader.read(4096):
                shown += piece
    assert b"3/3" in shown


@pytest.mark.parametrize("debug", [[], ["--debug"]])
def test_a_bug_is_one_line_unless_the_traceback_is_asked_for(debug):
    program = "from epitracr import cli, configuration; configuration.load_settings = None; cli.main()"
    run = subprocess.run([sys.executable, "-c", program, *debug, "config"], capture_output=True, text=True)
    *traceback, message = run.stderr.splitlines()
    assert (run.returncode, bool(traceback)) == (1, bool(debug))
    assert "TypeError" in message
    assert "Please report it" in message


def test_the_version_is_printed_without_loading_anything_heavy():
    run = command("--version", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.stdout == f"epitracr {__version__}\n"
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "h5py", "ismrmrd", "matplotlib", "nibabel", "dask"}
