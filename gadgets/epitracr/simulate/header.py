"""The XML header of a simulated scan, with each converter's habits."""

from epitracr.formats.mrd.header_writer import Tree, header_bytes, sections
from epitracr.simulate.converter import reference_rows
from epitracr.simulate.gradient import ECHO_SPACING_MS, LOBE_US, WINDOW_US, Gradient
from epitracr.simulate.protocol import Protocol, Reference
from epitracr.simulate.sequence import covered, echo_times_ms
from epitracr.simulate.signal import reference_readout

_VENDORS = {"plain": "Simulated", "siemens-epi": "SIEMENS", "siemens-default": "SIEMENS", "ge": "GE MEDICAL SYSTEMS"}


def header_xml(protocol: Protocol) -> bytes:
    converter, coils, reference = protocol.converter, protocol.coils, protocol.reference
    dependency = {"dependencyType": "Noise", "measurementID": converter.noise_measurement_id}
    labels = [{"coilNumber": coil, "coilName": f"Head:H{coil + 1}"} for coil in coils.order or range(coils.count)]
    encodings = [_epi_encoding(protocol)]
    if reference and reference.kind == "cartesian" and "reference" in protocol.parts:
        encodings.append(_cartesian_encoding(protocol, reference))
    tree: Tree = {
        "measurementInformation": {
            "measurementID": converter.measurement_id,
            "patientPosition": "HFS",
            "protocolName": "simulated_epi",
            "measurementDependency": dependency if converter.noise_measurement_id else None,
        },
        "acquisitionSystemInformation": {
            "systemVendor": _VENDORS[converter.style],
            "systemFieldStrength_T": 7.0,
            "receiverChannels": coils.count,
            "coilLabel": labels if coils.named else None,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": 298_000_000},
        "encoding": encodings,
        "sequenceParameters": {
            "TR": protocol.tr_ms,
            "TE": [round(time, 3) for time in echo_times_ms(protocol)],
            "flipAngle_deg": 60,
            "echo_spacing": ECHO_SPACING_MS,
            **_diffusion(protocol),
        },
    }
    return header_bytes(sections(tree))


def _epi_encoding(protocol: Protocol) -> Tree:
    style, ky = protocol.converter.style, covered(protocol)
    rows, columns = protocol.matrix
    oversampling = protocol.readout.oversampling if style == "siemens-default" else 1
    centre = protocol.rows // 2 if protocol.siemens else len(ky) // 2 if style == "ge" else -ky[0]
    kind = protocol.reference.kind if protocol.reference else None
    parallel = {
        "accelerationFactor": {"kspace_encoding_step_1": protocol.acceleration, "kspace_encoding_step_2": 1},
        "calibrationMode": "other" if kind is None else "embedded" if kind.startswith("embedded") else "separate",
        "multiband": _multiband(protocol),
    }
    return {
        "encodedSpace": _space(protocol, (protocol.rows, columns * oversampling), (protocol.encoded_fov, oversampling)),
        "reconSpace": _space(protocol, (rows, columns), (1, 1)),
        "encodingLimits": _limits(protocol, len(ky), centre),
        "trajectory": "cartesian" if style == "siemens-default" else "epi",
        "trajectoryDescription": _description(protocol),
        "parallelImaging": None if style == "ge" else parallel,
    }


def _multiband(protocol: Protocol) -> Tree | None:
    multiband, reference = protocol.multiband, protocol.reference
    if multiband.factor == 1 or multiband.siemens:
        return None
    return {
        "spacing": {"dZ": protocol.band_spacing_mm},
        "deltaKz": 1,
        "multiband_factor": multiband.factor,
        "calibration": "separable2D",
        "calibration_encoding": int(reference is not None and reference.kind == "cartesian"),
    }


def _diffusion(protocol: Protocol) -> Tree:
    if not protocol.diffusion.b_values:
        return {}
    weightings = [
        {
            "gradientDirection": {name: int(repetition % 3 == axis) for axis, name in enumerate(("rl", "ap", "fh"))},
            "bvalue": protocol.diffusion.b_value(repetition),
        }
        for repetition in range(protocol.repetitions)
    ]
    return {"diffusionDimension": "repetition", "diffusion": weightings}


def _cartesian_encoding(protocol: Protocol, reference: Reference) -> Tree:
    (width, oversampling), rows = reference_readout(protocol), reference_rows(protocol)
    fov = protocol.encoded_fov * reference.fov
    return {
        "encodedSpace": _space(protocol, (rows, width * oversampling), (fov, oversampling)),
        "reconSpace": _space(protocol, (rows, width), (fov, 1)),
        "encodingLimits": _limits(protocol, rows, rows // 2),
        "trajectory": "cartesian",
    }


def _space(protocol: Protocol, matrix: tuple[int, int], fovs: tuple[float, float]) -> Tree:
    """Describe a matrix that spans `fovs` times the image's FOV."""
    y_mm, x_mm = (fov * size * protocol.pixel_mm for fov, size in zip(fovs, protocol.matrix, strict=True))
    return {
        "matrixSize": {"x": matrix[1], "y": matrix[0], "z": 1},
        "fieldOfView_mm": {"x": round(x_mm, 4), "y": round(y_mm, 4), "z": protocol.slices.thickness_mm},
    }


def _limits(protocol: Protocol, lines: int, centre: int) -> Tree:
    counts = {
        "average": protocol.averages,
        "slice": protocol.slices.count,
        "contrast": protocol.echoes,
        "repetition": protocol.repetitions,
        "set": protocol.sets,
    }
    limits: Tree = {"kspace_encoding_step_1": {"minimum": 0, "maximum": lines - 1, "center": centre}}
    for name, count in counts.items():
        last = min(max(count + protocol.converter.count_error - 1, 0), 2**16 - 1)
        limits[name] = {"minimum": 0, "maximum": last, "center": 0}
    return limits


def _description(protocol: Protocol) -> Tree | None:
    gradient, style = Gradient.of(protocol), protocol.converter.style
    ramps = gradient.ramp_us and protocol.readout.stated_in == "header"
    if protocol.readout.stated_in == "trajectory" or (style == "siemens-default" and not ramps):
        return None
    longs = {
        "etl": 128 if protocol.siemens else len(covered(protocol)) // (protocol.shots * protocol.acceleration),
        "numberOfNavigators": 3 if protocol.siemens else protocol.navigators.count,
        "numSamples": gradient.samples,
    }
    if ramps:
        longs |= {
            "rampUpTime": gradient.ramp_us,
            "rampDownTime": gradient.ramp_us,
            "flatTopTime": gradient.flat_top_us,
            "acqDelayTime": (LOBE_US - WINDOW_US) // 2,
        }
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": [{"name": name, "value": value} for name, value in longs.items()],
        "userParameterDouble": {"name": "dwellTime", "value": 2.0 if style == "ge" else gradient.dwell_us},
    }
