"""Read the lines of a Siemens measurement as a stream of blocks, labelled as siemens_to_ismrmrd labels them."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from typing import BinaryIO

import numpy as np
from twixtools import mdh_def
from twixtools.quat import quaternion_to_directions

from epitracr.data.arrays import Complex
from epitracr.data.headers import ACQUISITION_HEAD, Flag, Records, flagged
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.formats.twix.extent import Extent
from epitracr.formats.twix.protocol import Protocol
from epitracr.protocol import limits
from epitracr.protocol.kinds import Kind, kinds_of

_BLOCK_BYTES = 2 << 20
_LENGTH_BITS = (1 << 25) - 1
"""Of `FlagsAndDMALength`, which is right only for packets without samples."""
_VB: np.dtype[np.void] = np.dtype(mdh_def.VB17_header)
_VD: np.dtype[np.void] = np.dtype(mdh_def.Scan_header)
_CHANNEL: np.dtype[np.void] = np.dtype(mdh_def.Channel_header)
_BITS = {name: np.uint64(1 << number) for name, number in mdh_def.mask_dict.items()}
_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "REFLECT": Flag.REVERSE,
    "FIRSTSCANINSLICE": Flag.FIRST_IN_SLICE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
    "LASTSCANINMEAS": Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT,
    "RTFEEDBACK": Flag.RT_FEEDBACK | Flag.NAVIGATION,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "REFPHASESTABSCAN": Flag.STABILISATION_REFERENCE,
    "PHASESTABSCAN": Flag.STABILISATION,
    # The converter drops these.
    "noname60": Flag.HP_FEEDBACK,
    "SLICE_ACCEL_REFSCAN": Flag.SINGLE_BAND,
    "SLICE_ACCEL_PHASCOR": Flag.SINGLE_BAND | Flag.PHASE_CORRECTION,
}
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "available_channels": "UsedChannels",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}


def read_lines(extent: Extent, protocol: Protocol) -> Iterator[Lines]:
    """Yield the lines up to the end mark. Physiological recordings are passed over."""
    dwell_us = protocol.number("sRXSPEC.alDwellTime") / 1000
    gains: set[bool] = set()
    try:
        with extent.path.open("rb") as file:
            for stored, data in _blocks(file, extent):
                head = _converted(stored)
                noise_us = (
                    protocol.noise_dwell_us(data.shape[2], vb=extent.vb) if flagged(head, Flag.NOISE).any() else 0
                )
                head["sample_time_us"] = np.where(flagged(head, Flag.NOISE), noise_us, dwell_us)
                gains.update(
                    (stored["EvalInfoMask"][kinds_of(head) == Kind.IMAGE] & _BITS["RAWDATACORRECTION"] != 0).tolist()
                )
                yield Lines(head, data)
    except OSError as problem:
        raise InputError(f"Cannot read {extent.name}: {problem.strerror}.") from None
    if len(gains) > 1:
        logging.getLogger(__name__).warning(
            "Some lines of %s were received at another gain, which is not corrected. The images may ring.", extent.name
        )


def _blocks(file: BinaryIO, extent: Extent) -> Iterator[tuple[Records, Complex]]:
    place, count, measurement = extent.start, 8, None
    header = _VB if extent.vb else _VD
    while place != extent.stop:
        first = _records(file, place, header, 1, extent)[0]
        if first["EvalInfoMask"] & _BITS["ACQEND"]:
            return
        if first["EvalInfoMask"] & _BITS["SYNCDATA"]:
            place += max(header.itemsize, int(first["FlagsAndDMALength"]) & _LENGTH_BITS)
            continue
        coils, samples = int(first["UsedChannels"]), int(first["SamplesInScan"])
        measurement = first["MeasUID"] if measurement is None else measurement
        if not (samples and 0 < coils <= limits.COILS.most and first["MeasUID"] == measurement):
            raise extent.damaged(f"the line at byte {place}")
        layout = _layout(coils, samples, vb=extent.vb)
        lines = _records(file, place, layout, min(count, _BLOCK_BYTES // layout.itemsize + 1), extent)
        heads = lines["channels"]["head"][:, 0] if extent.vb else lines["head"]
        alike = heads["EvalInfoMask"] & (_BITS["ACQEND"] | _BITS["SYNCDATA"]) == 0
        for name in ("UsedChannels", "SamplesInScan", "MeasUID"):
            alike &= heads[name] == first[name]
        count = len(lines) if alike.all() else int(alike.argmin())
        yield heads[:count], np.ascontiguousarray(lines["channels"]["data"][:count])
        place += count * layout.itemsize
        count *= 2  # What is read beyond the next packet of another kind is read in vain.


def _records(file: BinaryIO, place: int, layout: np.dtype[np.void], most: int, extent: Extent) -> Records:
    file.seek(place)
    stored = file.read(most * layout.itemsize)
    if len(stored) < layout.itemsize:
        raise extent.cut_short()
    return np.frombuffer(stored, layout, len(stored) // layout.itemsize)


@lru_cache(maxsize=16)
def _layout(coils: int, samples: int, *, vb: bool) -> np.dtype[np.void]:
    """VB repeats the whole header for each channel."""
    channels = ("channels", [("head", _VB if vb else _CHANNEL), ("data", "<c8", (samples,))], (coils,))
    return np.dtype([channels] if vb else [("head", _VD), channels])


def _converted(stored: Records) -> Records:
    head = np.zeros(len(stored), ACQUISITION_HEAD)
    head["version"] = 1
    mask, counters = stored["EvalInfoMask"], stored["Counter"]
    present = np.bitwise_or.reduce(mask)
    for name, flag in _FLAGS.items():
        if present & _BITS[name]:
            head["flags"][mask & _BITS[name] != 0] |= np.uint64(flag)
    head["flags"][flagged(head, Flag.CALIBRATION_AND_IMAGING)] &= ~np.uint64(Flag.CALIBRATION)
    for ours, theirs in _FIELDS.items():
        head[ours] = stored[theirs]
    for ours, theirs in _COUNTERS.items():
        head["idx"][ours] = counters[theirs]
    users = [*(counters[f"Id{letter}"] for letter in "abcde"), stored["CenterLin"], stored["CenterPar"]]
    head["idx"]["user"][:, : len(users)] = np.transpose(users)
    head["physiology_time_stamp"][:, 0] = stored["PMUTimeStamp"]
    head["discard_pre"], head["discard_post"] = stored["CutOff"]["Pre"], stored["CutOff"]["Post"]
    place = stored["SliceData"]
    head["position"] = np.transpose([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")])
    # Siemens stores the scalar first, and its first axis is phase encode.
    with np.errstate(all="ignore"):
        directions = quaternion_to_directions(place["Quaternion"].T[[1, 2, 3, 0]])
    head["phase_dir"], head["read_dir"], head["slice_dir"] = map(np.transpose, directions)
    return head
