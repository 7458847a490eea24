"""The fixed-size MRD headers as NumPy record types, and their flags."""

from enum import IntFlag
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Records: TypeAlias = NDArray[np.void]

_GEOMETRY = [
    (name, "<f4", (3,)) for name in ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
]
_TIMES = [("acquisition_time_stamp", "<u4", ()), ("physiology_time_stamp", "<u4", (3,))]
_USER = [("user_int", "<i4", (8,)), ("user_float", "<f4", (8,))]
COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")

_INDEX = np.dtype(
    [
        *((name, "<u2") for name in ("kspace_encode_step_1", "kspace_encode_step_2", *COUNTERS, "segment")),
        ("user", "<u2", (8,)),
    ]
)

ACQUISITION_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        *_TIMES,
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", (16,)),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *_GEOMETRY,
        ("idx", _INDEX),
        *_USER,
    ]
)

IMAGE_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)),
        ("field_of_view", "<f4", (3,)),
        ("channels", "<u2"),
        *_GEOMETRY,
        *((name, "<u2") for name in COUNTERS),
        *_TIMES,
        ("image_type", "<u2"),
        ("image_index", "<u2"),
        ("image_series_index", "<u2"),
        *_USER,
        ("attribute_string_len", "<u4"),
    ]
)

TICK_SECONDS = 2.5e-3
"""The unit of the time stamps."""


class Flag(IntFlag):
    """Acquisition flags as masks. MRD numbers them from 1, so flag f is bit f - 1."""

    FIRST_IN_SLICE = 1 << 6
    LAST_IN_SLICE = 1 << 7
    FIRST_IN_REPETITION = 1 << 12
    LAST_IN_REPETITION = 1 << 13
    NOISE = 1 << 18
    CALIBRATION = 1 << 19
    CALIBRATION_AND_IMAGING = 1 << 20
    REVERSE = 1 << 21
    NAVIGATION = 1 << 22
    PHASE_CORRECTION = 1 << 23
    LAST_IN_MEASUREMENT = 1 << 24
    HP_FEEDBACK = 1 << 25
    DUMMY = 1 << 26
    RT_FEEDBACK = 1 << 27
    SURFACE_COIL = 1 << 28
    STABILISATION_REFERENCE = 1 << 29
    STABILISATION = 1 << 30
    ZFP = 1 << 52
    NHLBI = 1 << 53
    SINGLE_BAND = 1 << 56
    """MRD's first user flag. With a multiband element in the header: the single-band reference and its navigators."""


def flagged(head: Records, flags: Flag) -> NDArray[np.bool_]:
    """Tell for each header whether it carries any of `flags`."""
    return np.asarray(head["flags"] & np.uint64(flags), dtype=np.bool_)
