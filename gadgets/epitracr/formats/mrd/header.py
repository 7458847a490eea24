"""From the XML header to a scan description. Only the fields in use are looked at."""

import math
from dataclasses import replace
from xml.etree.ElementTree import Element

from epitracr.data.description import Diffusion, Encoding, Limit, ScanDescription, Space
from epitracr.errors import InputError
from epitracr.formats.mrd.xml import find_all, find_text, parse_xml
from epitracr.protocol.diffusion import find_scheme, with_volumes_as_repetitions
from epitracr.protocol.vendors import vendor_of

_LARGEST_COUNT = 65535


def parse_header(xml: bytes) -> ScanDescription:
    """Describe a scan. A bad number is refused where the image depends on it, and left out elsewhere."""
    root = parse_xml(xml, "the scan's header")
    if root.tag.lower() != "ismrmrdheader":
        raise InputError(f"The scan's header is not an ISMRMRD header: its root element is {root.tag[:40]!r}.")
    system, measurement = "acquisitionSystemInformation", "measurementInformation"
    noise_ids = (
        find_text(dependency, "measurementID")
        for dependency in find_all(root, f"{measurement}/measurementDependency")
        if find_text(dependency, "dependencyType").lower() == "noise"
    )
    stated = ScanDescription(
        encodings=tuple(_encoding(element) for element in find_all(root, "encoding")),
        vendor=find_text(root, f"{system}/systemVendor"),
        model=find_text(root, f"{system}/systemModel"),
        field_strength_t=_first_positive(root, f"{system}/systemFieldStrength_T"),
        protocol_name=find_text(root, f"{measurement}/protocolName"),
        measurement_id=find_text(root, f"{measurement}/measurementID"),
        noise_measurement_id=next(noise_ids, ""),
        coil_names=tuple(find_text(label, "coilName") for label in find_all(root, f"{system}/coilLabel")),
        noise_bandwidth=_first_positive(root, f"{system}/relativeReceiverNoiseBandwidth"),
        tr_ms=_numbers(root, "sequenceParameters/TR"),
        te_ms=_numbers(root, "sequenceParameters/TE"),
        flip_angle_deg=_numbers(root, "sequenceParameters/flipAngle_deg"),
        echo_spacing_ms=_first_positive(root, "sequenceParameters/echo_spacing"),
        user_parameters={
            name: value
            for name, text in _parameters(root, "userParameters").items()
            if (value := _parse(text)) is not None
        },
    )
    if not stated.encodings:
        return stated
    counter = find_text(root, "sequenceParameters/diffusionDimension").lower()
    scheme = find_scheme(_weightings(root), counter, stated.encodings[0])
    encodings = (with_volumes_as_repetitions(vendor_of(stated).corrected(one), scheme) for one in stated.encodings)
    return replace(stated, encodings=tuple(encodings), diffusion=scheme)


def _weightings(root: Element) -> tuple[Diffusion, ...]:
    """Return none if one cannot be read, as the others would then go to the wrong volumes."""
    weightings = []
    for element in find_all(root, "sequenceParameters/diffusion"):
        b_value = _parse(find_text(element, "bvalue"))
        rl, ap, fh = (_parse(find_text(element, f"gradientDirection/{axis}") or "0") for axis in ("rl", "ap", "fh"))
        if b_value is None or rl is None or ap is None or fh is None or b_value < 0:
            return ()
        length = math.hypot(rl, ap, fh) or 1.0
        weightings.append(Diffusion(b_value, (rl / length, ap / length, fh / length)))
    return tuple(weightings)


def _encoding(element: Element) -> Encoding:
    encoded = _space(element, "encodedSpace")
    if encoded is None:
        raise InputError("The header's encoding has no encodedSpace/matrixSize with x and y. Convert the scan again.")
    return Encoding(
        encoded=encoded,
        recon=_space(element, "reconSpace") or encoded,
        limits={
            limit.tag.lower(): _limit(limit)
            for limits in find_all(element, "encodingLimits")
            for limit in limits
            if _parse(find_text(limit, "maximum")) is not None
        },
        trajectory=find_text(element, "trajectory").lower(),
        identifier=find_text(element, "trajectoryDescription/identifier"),
        parameters={
            name: _require(text, f"trajectory parameter {name[:40]!r}")
            for name, text in _parameters(element, "trajectoryDescription").items()
            if text
        },
        acceleration=_count(element, "parallelImaging/accelerationFactor/kspace_encoding_step_1") or 1,
        multiband_factor=_count(element, "parallelImaging/multiband/multiband_factor") or 1,
    )


def _space(encoding: Element, name: str) -> Space | None:
    columns, rows, partitions = (_count(encoding, f"{name}/matrixSize/{axis}") for axis in "xyz")
    if not (columns and rows):
        return None
    x, y, z = (_size(encoding, f"{name}/fieldOfView_mm/{axis}") for axis in "xyz")
    return Space((columns, rows, partitions or 1), (x, y, z))


def _limit(element: Element) -> Limit:
    """Read a range leniently, as the lines have the last word. Without a centre, its middle is taken."""
    minimum, maximum, centre = (_parse(find_text(element, name)) for name in ("minimum", "maximum", "center"))
    low, high = round(minimum or 0), round(maximum or 0)
    return Limit(low, high, (low + high + 1) // 2 if centre is None else round(centre))


def _parameters(element: Element, path: str) -> dict[str, str]:
    return {
        find_text(parameter, "name"): find_text(parameter, "value")
        for kind in ("userParameterLong", "userParameterDouble")
        for parameter in find_all(element, f"{path}/{kind}")
    }


def _size(element: Element, path: str) -> float:
    """Return a number that cannot be negative, or 0 if it is absent."""
    size = _require(find_text(element, path) or "0", path)
    if size < 0:
        raise InputError(f"The header's {path} is {size:g}, but cannot be negative. Correct the header.")
    return size


def _count(element: Element, path: str) -> int:
    count = _size(element, path)
    if not count.is_integer() or count > _LARGEST_COUNT:
        raise InputError(
            f"The header's {path} is {count:g}, not a whole number up to {_LARGEST_COUNT}. Correct the header."
        )
    return int(count)


def _require(text: str, name: str) -> float:
    value = _parse(text)
    if value is None:
        raise InputError(f"The header's {name} is {text[:40]!r}, which is not a number. Correct the header.")
    return value


def _numbers(element: Element, path: str) -> tuple[float, ...]:
    return tuple(value for found in find_all(element, path) if (value := _parse(found.text or "")) is not None)


def _first_positive(element: Element, path: str) -> float | None:
    return next((value for value in _numbers(element, path) if value > 0), None)


def _parse(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
