"""Write a simulated scan as a Siemens scanner would, for the tests and the benchmark of the twix reader."""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, mdh_def

from epitracr.data.headers import Flag, flagged
from epitracr.data.messages import Lines
from epitracr.formats.mrd.header import parse_header
from epitracr.simulate import SimulatedScan

_MASKS = {
    Flag.NOISE: "NOISEADJSCAN",
    Flag.PHASE_CORRECTION: "PHASCOR",
    Flag.CALIBRATION: "PATREFSCAN",
    Flag.REVERSE: "REFLECT",
    Flag.LAST_IN_SLICE: "LASTSCANINSLICE",
    Flag.SINGLE_BAND: "SLICE_ACCEL_REFSCAN",
}
_COUNTERS = {"Lin": "kspace_encode_step_1", "Ave": "average", "Sli": "slice", "Eco": "contrast", "Rep": "repetition"}


class Measurement(NamedTuple):
    """Parameters by their names in the scanner's protocol, and lines."""

    protocol: Mapping[str, object]
    lines: Iterable[Lines]


def protocol_of(scan: SimulatedScan) -> dict[str, object]:
    """Return what the scanner would state about a scan of the style `siemens-epi`."""
    description, protocol = parse_header(scan.xml), scan.protocol
    encoding, coil = description.encodings[0], "sCoilSelectMeas.aRxCoilSelectData[0].asList"
    ramps = {"Rampup": "rampUp", "Rampdown": "rampDown", "Flattop": "flatTop", "DelaySamples": "acqDelay"}
    return {
        "tProtocolName": '"ep2d_bold"',
        "sFastImaging.lEPIFactor": protocol.rows,
        "alRegridMode[0]": 2,
        **{f"alRegrid{name}Time[0]": round(encoding.parameters[f"{ours}Time"]) for name, ours in ramps.items()},
        "alRegridDestSamples[0]": round(encoding.parameters["numSamples"]),
        "sRXSPEC.alDwellTime[0]": 1000 * encoding.parameters["dwellTime"],
        "sKSpace.lBaseResolution": protocol.matrix[1],
        "sKSpace.lPhaseEncodingLines": protocol.rows,
        "sSliceArray.lSize": protocol.slices.count,
        "sSliceArray.asSlice[0].dReadoutFOV": encoding.recon.fov_mm[0],
        "sSliceArray.asSlice[0].dPhaseFOV": encoding.recon.fov_mm[1],
        "sSliceArray.asSlice[0].dThickness": protocol.slices.thickness_mm,
        "sSliceAcceleration.lMultiBandFactor": protocol.multiband.factor,
        "sPat.lAccelFactPE": protocol.acceleration,
        "lRepetitions": protocol.repetitions - 1,
        "lContrasts": protocol.echoes,
        "alTR[0]": 1000 * protocol.tr_ms,
        **{f"alTE[{echo}]": 1000 * ms for echo, ms in enumerate(description.te_ms)},
        **{f"{coil}[{n}].lElementSelected": 1 for n in range(protocol.coils.count)},
        **{f"{coil}[{n}].lRxChannelConnected": n + 1 for n in range(protocol.coils.count)},
        **{f"{coil}[{n}].sCoilElementID.tCoilID": '"Head"' for n in range(protocol.coils.count)},
        **{f"{coil}[{n}].sCoilElementID.tElement": f'"H{n + 1}"' for n in range(protocol.coils.count)},
    }


def write_twix(path: Path, measurements: Sequence[Measurement], *, vb: bool = False) -> None:
    """Write the layout of VD and later, or that of VB, which holds one measurement."""
    table = np.zeros((), hdr_def.MultiRaidFileHeader)
    table["hdr"]["count_"] = len(measurements)
    with path.open("wb") as file:
        file.seek(0 if vb else table.nbytes)
        for entry, measurement in zip(table["entry"], measurements, strict=False):
            entry["off_"] = file.tell()
            file.writelines(_packets(measurement, vb=vb))
            entry["len_"] = file.tell() - entry["off_"]
        if not vb:
            file.seek(0)
            file.write(table.tobytes())


def _packets(measurement: Measurement, *, vb: bool) -> Iterator[bytes]:
    listed = "".join(f"{name} = {value}\n" for name, value in measurement.protocol.items())
    text = f"### ASCCONV BEGIN ###\n{listed}\n### ASCCONV END ###\n".encode()
    part = b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    yield struct.pack("<II", 8 + len(part), 1) + part
    layout = np.dtype(mdh_def.VB17_header if vb else mdh_def.Scan_header)
    for block in measurement.lines:
        heads, (count, coils, samples) = _heads(block, layout), block.data.shape
        channel = [("head", layout if vb else np.dtype(mdh_def.Channel_header)), ("data", "<c8", (samples,))]
        lines = np.zeros(count, [*[("head", layout)] * (not vb), ("channels", channel, (coils,))])
        lines["channels"]["data"] = block.data
        if vb:
            lines["channels"]["head"] = heads[:, None]
        else:
            lines["head"] = heads
        yield lines.tobytes()
    end = np.zeros(1, layout)
    end["EvalInfoMask"] = 1 << mdh_def.mask_dict["ACQEND"]
    yield end.tobytes()


def _heads(block: Lines, layout: np.dtype[np.void]) -> np.ndarray[tuple[int], np.dtype[np.void]]:
    head, heads = block.head, np.zeros(len(block), layout)
    for flag, name in _MASKS.items():
        heads["EvalInfoMask"][flagged(head, flag)] |= np.uint64(1 << mdh_def.mask_dict[name])
    for theirs, ours in _COUNTERS.items():
        heads["Counter"][theirs] = head["idx"][ours]
    _, heads["UsedChannels"], heads["SamplesInScan"] = block.data.shape
    heads["TimeStamp"], heads["CenterCol"] = head["acquisition_time_stamp"], head["center_sample"]
    heads["CenterLin"] = head["idx"]["user"][:, 5]
    for axis, values in zip(("Sag", "Cor", "Tra"), head["position"].T, strict=True):
        heads["SliceData"]["SlicePos"][axis] = values
    axes = np.transpose([head["phase_dir"][0], head["read_dir"][0], head["slice_dir"][0]])
    if axes.any():  # The scanner's axes are right-handed.
        axes[:, 2] *= np.sign(np.linalg.det(axes))
        heads["SliceData"]["Quaternion"] = np.roll(Rotation.from_matrix(axes).as_quat(), 1)
    return heads
