"""Bare acquisitions and headers, for testing the gadgets before and after the correction."""

import numpy as np

from epitracr.chain.pipeline import frames
from epitracr.configuration import load_settings
from epitracr.data.calibration import CalibrationData
from epitracr.data.description import Encoding, Limit, ScanDescription, Space
from epitracr.data.frame import Confirmed, Frame
from epitracr.data.headers import ACQUISITION_HEAD, Flag
from epitracr.data.messages import Lines


def encoding(size=(16, 16), *, recon=None, fov=(200, 200), recon_fov=None, lines=None, counts=None, **fields):
    """Sizes are (x, y), `lines` is (minimum, maximum, centre), and `counts` states how many values a counter has."""
    limits = {name: Limit(0, count - 1, 0) for name, count in (counts or {}).items()}
    limits["kspace_encoding_step_1"] = Limit(*(lines or (0, size[1] - 1, size[1] // 2)))
    spaces = Space((*size, 1), (*fov, 3)), Space((*(recon or size), 1), (*(recon_fov or fov), 3))
    return Encoding(*spaces, limits, **{"trajectory": "epi"} | fields)


def header(*encodings, **fields):
    return ScanDescription(encodings or (encoding(),), **fields)


def train(steps=range(16), *, flags=0, reverse="01", end=False, coils=2, samples=16, seed=0, head=None, **counters):
    """Lines of random samples. The pattern `reverse` repeats along them, and `end` flags the last one."""
    count = len(steps)
    records = np.zeros(count, ACQUISITION_HEAD)
    records["flags"] = [flags | Flag.REVERSE * int(reverse[line % len(reverse)]) for line in range(count)]
    records["flags"][-1] |= np.uint64(Flag.LAST_IN_SLICE * end)
    fields = {"number_of_samples": samples, "center_sample": samples // 2, "active_channels": coils}
    fields |= {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    for name, value in (fields | (head or {})).items():
        records[name] = value
    for name, value in {"kspace_encode_step_1": list(steps), **counters}.items():
        records["idx"][name] = value
    data = np.random.default_rng(seed).standard_normal((count, coils, 2 * samples), np.float32)
    return Lines(records, data.view(np.complex64))


def navigators(*, flags=0, **fields):
    """Three navigators as Siemens marks them."""
    kind = Flag.PHASE_CORRECTION | Flag.NAVIGATION | Flag.RT_FEEDBACK
    return train([8, 8, 8], **{"flags": flags | kind, "reverse": "10", "average": [0, 0, 1]} | fields)


def singly(trains):
    return [lines[place : place + 1] for lines in trains for place in range(len(lines))]


def samples_of(echoes):
    return np.concatenate(echoes.blocks)


class Sorted:
    """What `frames` makes of some trains. `read[i]` is how many blocks had been read when frame i came out."""

    def __init__(self, trains, description=None, settings=None, **given):
        self.frames, self.notices, self.read, self._count = [], [], [], 0
        for item in frames(
            description or header(), self._feed(trains), load_settings(None, settings), CalibrationData(**given)
        ):
            if isinstance(item, Frame):
                self.frames.append(item)
                self.read.append(self._count)
            elif isinstance(item, Confirmed):
                self.confirmed = self._count
            else:
                self.notices.append(item)

    def _feed(self, trains):
        for lines in trains:
            self._count += 1
            yield lines
        self._count = "close"

    @property
    def only(self):
        (frame,) = self.frames
        return frame

    @property
    def repetitions(self):
        return [frame.key.repetition for frame in self.frames]

    def said(self, level):
        return [notice.text for notice in self.notices if notice.level == level]
