"""The MRD header of a Siemens measurement, laid out as siemens_to_ismrmrd's EPI stylesheet does, so servers know it."""

import math
import re
from datetime import datetime

from epitracr.formats.mrd.header_writer import (
    Tree,
    header_bytes,
    limit_tree,
    multiband_tree,
    parameter_trees,
    sections,
    space_tree,
)
from epitracr.formats.twix.protocol import Protocol

_READOUT_OVERSAMPLING = 2
_NOISE_BANDWIDTH = 0.793
_TRAPEZOIDAL = 2
"""Of `alRegridMode`."""
_THREE_D = 4
"""Of `ucDimension`."""
_TRAJECTORIES = {2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"}
_SLICE = "sSliceArray.asSlice.0"
_RAMPS = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
}


def header_xml(protocol: Protocol, reference_samples: int | None) -> bytes:
    """`reference_samples` is the length of the lines of a Cartesian reference, which has an encoding of its own."""
    factor, shift = protocol.multiband
    encodings = [_encoding(protocol)]
    if reference_samples:
        encodings.append(_spaces(protocol, reference_samples, _READOUT_OVERSAMPLING) | {"trajectory": "cartesian"})
    tree: Tree = {
        "subjectInformation": _subject(protocol),
        "studyInformation": _study(protocol),
        "measurementInformation": {
            "measurementID": protocol.count("MeasUID"),
            "patientPosition": protocol.text("tPatientPosition", "PatientPosition") or "HFS",
            "protocolName": protocol.text("tProtocolName") or None,
            "frameOfReferenceUID": protocol.text("tFrameOfReference", "FrameOfReference") or None,
        },
        "acquisitionSystemInformation": {
            "systemVendor": "SIEMENS",
            "systemModel": protocol.text("ManufacturersModelName") or None,
            "systemFieldStrength_T": protocol.number("flMagneticFieldStrength") or None,
            "relativeReceiverNoiseBandwidth": _NOISE_BANDWIDTH,
            "receiverChannels": protocol.count("iMaxNoOfRxChannels") or None,
            "coilLabel": [{"coilNumber": n, "coilName": name} for n, name in enumerate(protocol.coil_names)],
            "institutionName": protocol.text("InstitutionName") or None,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": protocol.count("lFrequency")},
        "encoding": encodings,
        "sequenceParameters": _timing(protocol),
        "userParameters": {"userParameterLong": parameter_trees({"FOVShiftFactor": shift})} if factor > 1 else None,
    }
    return header_bytes(sections(tree))


def _subject(protocol: Protocol) -> Tree:
    born = _date(protocol.text("PatientBirthDay"), "%Y%m%d")
    return {
        "patientName": protocol.text("tPatientName", "PatientName") or None,
        "patientWeight_kg": protocol.number("flUsedPatientWeight") or None,
        "patientID": protocol.text("PatientID") or None,
        "patientBirthdate": born and born.date(),
        "patientGender": {1: "F", 2: "M", 3: "O"}.get(protocol.count("lPatientSex", "PatientSex")),
    }


def _study(protocol: Protocol) -> Tree | None:
    """The only date in the file is the one in the frame of reference, which is made as the visit begins."""
    stamp = re.search(r"\.(\d{14})", protocol.text("tFrameOfReference", "FrameOfReference"))
    began = _date(stamp[1], "%Y%m%d%H%M%S") if stamp else None
    return {"studyDate": began.date(), "studyTime": began.time()} if began else None


def _date(text: str, form: str) -> datetime | None:
    try:
        return datetime.strptime(text, form)
    except ValueError:
        return None


def _is_diffusion(protocol: Protocol) -> bool:
    return any(protocol.numbers("sDiffusion.alBValue"))


def _timing(protocol: Protocol) -> Tree:
    echoes = max(1, protocol.count("lContrasts"))
    return {
        "TR": protocol.number("alTR") / 1000 or None,
        "TE": [us / 1000 for us in protocol.numbers("alTE")[:echoes] if us],
        "flipAngle_deg": protocol.number("adFlipAngleDegree") or None,
        "echo_spacing": protocol.number("lEchoSpacing", "EchoSpacing_us") / 1000 or None,
        "diffusionDimension": "repetition" if _is_diffusion(protocol) else None,
    }


def _encoding(protocol: Protocol) -> Tree:
    oversampling = 1 if protocol.is_epi else _READOUT_OVERSAMPLING
    trajectory = _TRAJECTORIES.get(protocol.count("sKSpace.ucTrajectory"), "epi" if protocol.is_epi else "cartesian")
    return _spaces(protocol, protocol.count("sKSpace.lBaseResolution") * oversampling, oversampling) | {
        "trajectory": trajectory,
        "trajectoryDescription": _readout(protocol) if protocol.is_epi else None,
        "parallelImaging": {
            "accelerationFactor": {
                "kspace_encoding_step_1": max(1, protocol.count("sPat.lAccelFactPE")),
                "kspace_encoding_step_2": 1,
            },
            "calibrationMode": _CALIBRATION_MODES.get(protocol.count("sPat.ucRefScanMode"), "other"),
            "multiband": _multiband(protocol),
        },
    }


def _spaces(protocol: Protocol, samples: int, oversampling: int) -> Tree:
    width, height, thickness = (protocol.number(f"{_SLICE}.{n}") for n in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    base, lines = protocol.count("sKSpace.lBaseResolution"), protocol.count("sKSpace.lPhaseEncodingLines")
    phase_fov = 1 + protocol.number("sKSpace.dPhaseOversamplingForDialog", "phaseOversampling", "flPhaseOS")
    rows = protocol.count("iPEFTLength") // (2 if protocol.count("sKSpace.uc2DInterpolation") == 1 else 1) or lines
    columns = protocol.count("ImageColumns", "NImageCols") or base
    shown = protocol.count("ImageLines", "NImageLins") or (round(columns * height / width) if width else rows)
    partitions = protocol.count("sKSpace.lPartitions") if protocol.count("sKSpace.ucDimension") == _THREE_D else 1
    counts = {
        "kspace_encoding_step_2": partitions,
        "average": protocol.count("lAverages"),
        "slice": protocol.count("sSliceArray.lSize"),
        "contrast": protocol.count("lContrasts"),
        "repetition": protocol.count("lRepetitions") + 1,
        "set": protocol.count("iNSet"),
    }
    if _is_diffusion(protocol):  # Its directions and averages are all counted as repetitions.
        del counts["average"], counts["repetition"]
    steps = limit_tree(protocol.count("iNoOfFourierLines", "NoOfFourierLines") or lines, lines // 2)
    return {
        "encodedSpace": space_tree((samples, rows, partitions), (width * oversampling, height * phase_fov, thickness)),
        "reconSpace": space_tree((columns, shown, partitions), (width, height, thickness)),
        "encodingLimits": {"kspace_encoding_step_1": steps} | {name: limit_tree(n) for name, n in counts.items()},
    }


def _readout(protocol: Protocol) -> Tree:
    numbers = {"etl": protocol.count("sFastImaging.lEPIFactor"), "numberOfNavigators": 3}
    if protocol.count("alRegridMode") == _TRAPEZOIDAL:
        numbers |= {name: protocol.count(field) for name, field in _RAMPS.items()}
    else:
        numbers["numSamples"] = protocol.count("iNoOfFourierColumns")
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": parameter_trees(numbers),
        "userParameterDouble": parameter_trees({"dwellTime": protocol.number("sRXSPEC.alDwellTime") / 1000}),
    }


def _multiband(protocol: Protocol) -> Tree | None:
    factor, _ = protocol.multiband
    if factor == 1:
        return None
    first, second = (
        [protocol.number(f"sSliceArray.asSlice.{number}.sPosition.d{axis}") for axis in ("Sag", "Cor", "Tra")]
        for number in (0, protocol.count("sSliceArray.lSize") // factor)
    )
    return multiband_tree(factor, math.dist(first, second))
