"""Small scans and images for the tests of reading and writing, and the command line as a user runs it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from epitracr.data.headers import IMAGE_HEAD
from epitracr.data.messages import Image
from epitracr.formats.sinks import write_scan
from epitracr.simulate import Protocol, simulate

COMMAND = [sys.executable, "-m", "epitracr"]


def small_scan(**changes):
    return simulate(Protocol(**{"matrix": (32, 32), "coils": {"count": 4}, "repetitions": 3, **changes}))


def save(path, **changes):
    scan = small_scan(**changes)
    write_scan(path, scan.xml, scan.lines(), overwrite=True)
    return scan


def validated(tree):
    """Return the BIDS validator's summary of a tree in which it finds no error."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (validator := shutil.which("bids-validator-deno", path=places)):
        pytest.skip("bids-validator-deno is not installed")
    environment = {**os.environ, "DENO_NO_UPDATE_CHECK": "1"}
    found = json.loads(
        subprocess.run([validator, "--json", tree], capture_output=True, timeout=300, env=environment).stdout
    )
    assert [issue for issue in found["issues"]["issues"] if issue["severity"] == "error"] == []
    return found["summary"]


def each_line(blocks):
    """Return the bytes of every line, however the lines were cut into blocks."""
    return [
        (
            block.head[n].tobytes(),
            block.data[n].tobytes(),
            block.trajectory is not None and block.trajectory[n].tobytes(),
        )
        for block in blocks
        for n in range(len(block))
    ]


def numbered_image(number, *, shape=(6, 8), dtype=np.float32, **fields):
    head = np.zeros((), IMAGE_HEAD)
    for name, value in {"version": 1, "image_type": 1, "repetition": number, **fields}.items():
        head[name] = value
    pixels = np.arange(np.prod(shape)).reshape(shape) + number
    pixels = pixels * (1 + 2j) if np.dtype(dtype).kind == "c" else pixels
    return Image(head, pixels.astype(dtype), {"Number": [str(number)], "Words": ["é", "<b>"]})


def command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=300, **options)
