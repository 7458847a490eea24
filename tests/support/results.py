"""Finished images made by hand, for the tests of series and reports."""

import csv
import json
from dataclasses import replace

import numpy as np

from epitracr.data.description import Encoding, ScanDescription, Space
from epitracr.data.frame import FrameKey
from epitracr.data.headers import IMAGE_HEAD
from epitracr.data.messages import Image
from epitracr.data.result import Estimates, Result, Sampling

SPACE = Space((8, 6, 1), (24.0, 12.0, 3.0))
DESCRIPTION = ScanDescription((Encoding(SPACE, SPACE),), tr_ms=(2000.0,), te_ms=(25.0, 55.0), echo_spacing_ms=0.6)
SAMPLING = Sampling(shots=1, acceleration=1, lines=6, blip=1, turned=False, start_tick=0, stride=1)
ESTIMATES = Estimates(*np.array([[0, 0.6], [0, -2.5], [0, 0.01], [0, np.nan]]), source="fit")


def result(repetition=0, slice_=0, *counters, pixels=None, head=None, sampling=None, **fields):
    """By default an axial slice 4 mm above the last and 0.5 s after it, whose pixels tell its counters."""
    key = FrameKey(repetition, slice_, *counters)
    record = np.zeros((), IMAGE_HEAD)
    record["read_dir"], record["phase_dir"], record["slice_dir"] = np.eye(3)
    for name, value in {"position": (0, 0, 4 * slice_), "field_of_view": SPACE.fov_mm, **(head or {})}.items():
        record[name] = value
    if pixels is None:
        pixels = np.full((6, 8), 1 + repetition + 10 * slice_ + 100 * sum(counters), np.float32)
    sampling = replace(SAMPLING, **{"start_tick": 1000 + 800 * repetition + 200 * slice_, **(sampling or {})})
    return Result(key, Image(record, pixels), **{"estimates": ESTIMATES, "ghost": 1.25, **fields}, sampling=sampling)


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def read_json(path):
    return json.loads(path.read_text())
