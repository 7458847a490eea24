"""The fixed-size MRD headers as NumPy record types, and their flags, all from the ismrmrd package.

Its classes hold one line each. Arrays of records let the chain take in a block of lines at once.
"""

import warnings
from enum import IntFlag
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

with warnings.catch_warnings():  # On import it turns on every warning of the process.
    import ismrmrd

Records: TypeAlias = NDArray[np.void]

ACQUISITION_HEAD: np.dtype[np.void] = ismrmrd.hdf5.acquisition_header_dtype
IMAGE_HEAD: np.dtype[np.void] = ismrmrd.hdf5.image_header_dtype
WAVEFORM_HEAD: np.dtype[np.void] = ismrmrd.hdf5.waveform_header_dtype
COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")
"""Those that lines and images share."""

DATA_TYPES: dict[int, np.dtype[np.generic]] = {**ismrmrd.image.dtype_mapping, ismrmrd.DATATYPE_INT: np.dtype("<i4")}
"""By the `data_type` of an image or array. The package takes the standard's 32-bit integer for NumPy's 64-bit one."""

TICK_SECONDS = 2.5e-3
"""The unit of Siemens' time stamps, which the standard leaves open."""


def _mask(number: int) -> int:
    return 1 << (number - 1)


class Flag(IntFlag):
    """Acquisition flags as masks. MRD numbers them from 1."""

    FIRST_IN_SLICE = _mask(ismrmrd.ACQ_FIRST_IN_SLICE)
    LAST_IN_SLICE = _mask(ismrmrd.ACQ_LAST_IN_SLICE)
    FIRST_IN_REPETITION = _mask(ismrmrd.ACQ_FIRST_IN_REPETITION)
    LAST_IN_REPETITION = _mask(ismrmrd.ACQ_LAST_IN_REPETITION)
    NOISE = _mask(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    CALIBRATION = _mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    CALIBRATION_AND_IMAGING = _mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    REVERSE = _mask(ismrmrd.ACQ_IS_REVERSE)
    NAVIGATION = _mask(ismrmrd.ACQ_IS_NAVIGATION_DATA)
    PHASE_CORRECTION = _mask(ismrmrd.ACQ_IS_PHASECORR_DATA)
    LAST_IN_MEASUREMENT = _mask(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    HP_FEEDBACK = _mask(ismrmrd.ACQ_IS_HPFEEDBACK_DATA)
    DUMMY = _mask(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
    RT_FEEDBACK = _mask(ismrmrd.ACQ_IS_RTFEEDBACK_DATA)
    SURFACE_COIL = _mask(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
    STABILISATION_REFERENCE = _mask(ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE)
    STABILISATION = _mask(ismrmrd.ACQ_IS_PHASE_STABILIZATION)
    ZFP = _mask(ismrmrd.ACQ_COMPRESSION1)
    NHLBI = _mask(ismrmrd.ACQ_COMPRESSION2)
    SINGLE_BAND = _mask(ismrmrd.ACQ_USER1)
    """With a multiband element in the header: the single-band reference and its navigators."""


def flagged(head: Records, flags: Flag) -> NDArray[np.bool_]:
    """Tell for each header whether it carries any of `flags`."""
    return np.asarray(head["flags"] & np.uint64(flags), dtype=np.bool_)
