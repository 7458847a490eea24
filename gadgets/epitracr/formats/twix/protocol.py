"""The protocol that the scanner stores ahead of a measurement's lines."""

import math
import re
import struct
from dataclasses import replace
from typing import Any

from twixtools.twixprot import parse_buffer

from epitracr.formats.twix.extent import Extent

_PARTS = ("MeasYaps", "Meas", "Config", "Dicom")
"""In order of trust: the first holds what the operator chose, and the others what was derived from it."""
_PART = re.compile(rb"(\w{1,32})\0(.{4})", re.DOTALL)
_MOST_BYTES = 64 << 20
"""Real protocols have about 1 MB."""
_EPI = 4
"""Of `ucSequenceType`."""


class Protocol:
    """Parameters by their dotted names, such as `sSliceArray.asSlice.0.dThickness`. Siemens leaves out zeros."""

    def __init__(self, parts: dict[str, str]) -> None:
        self._parts = [parse_buffer(parts[name]) for name in _PARTS if name in parts]
        self._text = "".join(parts.values())

    def get(self, *names: str) -> Any:
        """Return the value of the first name that has one, or None."""
        found = (_descend(part, name) for name in names for part in self._parts)
        return next((value for value in found if value not in (None, "", [])), None)

    def numbers(self, *names: str) -> list[float]:
        value = self.get(*names)
        return [_number(item) for item in (value if isinstance(value, list) else [value])]

    def number(self, *names: str) -> float:
        """Return a number, the first of an array, or 0."""
        return self.numbers(*names)[0]

    def count(self, *names: str) -> int:
        return round(self.number(*names))

    def text(self, *names: str) -> str:
        """Return a string as it is written. twixtools would make 7.0 of an identifier such as 007."""
        found = (re.search(rf'<ParamString\."{name}">\s*{{\s*"([^"]+)"', self._text) for name in names)
        value = next((match[1] for match in found if match), None) or self.get(*names)
        return value.strip('" ') if isinstance(value, str) else ""

    @property
    def is_epi(self) -> bool:
        return self.count("ucSequenceType") == _EPI or self.count("sFastImaging.lEPIFactor") > 1

    @property
    def is_pulseq(self) -> bool:
        played = self.text("sWipMemBlock.tFree", "sWiPMemBlock.tFree")
        return "pulseq" in self.text("tSequenceFileName").lower() or played.endswith(".seq")

    @property
    def sequence_hash(self) -> str:
        """The signature of the Pulseq file, which newer interpreters store in place of the variant."""
        variant = self.text("tSequenceVariant")
        return variant if re.fullmatch("[0-9a-f]{32}", variant) else ""

    @property
    def multiband(self) -> tuple[int, int]:
        """The multiband factor and the FOV shift factor. CMRR's sequences leave the product's fields at 1."""
        if (factor := self.count("sSliceAcceleration.lMultiBandFactor")) > 1:
            return factor, self.count("sSliceAcceleration.lFOVShiftFactor")
        if re.search("cmrr|mbep2d", self.text("tSequenceFileName"), re.IGNORECASE):
            factor = self.count("sWipMemBlock.alFree.13", "sWiPMemBlock.alFree.13", "alICEProgramPara.11")
            return max(1, factor), self.count("alICEProgramPara.14")
        return 1, 1

    @property
    def coil_names(self) -> list[str]:
        """In the order of the channels, and as siemens_to_ismrmrd names them."""
        channels: dict[float, str] = {}
        elements = self.get("sCoilSelectMeas.aRxCoilSelectData.0.asList", "asCoilSelectMeas.0.asList")
        for element in elements if isinstance(elements, list) else ():
            if _number(_descend(element, "lElementSelected")):
                converter = _number(_descend(element, "lADCChannelConnected"))
                fields = ("tCoilID", "lCoilCopy", "tElement") if converter else ("tCoilID", "tElement")
                name = ":".join(str(_descend(element, f"sCoilElementID.{field}") or "") for field in fields)
                channels.setdefault(converter or _number(_descend(element, "lRxChannelConnected")), name)
        return [channels[number] for number in sorted(channels)]

    def noise_dwell_us(self, samples: int, *, vb: bool) -> float:
        """No field states it. These are the values that siemens_to_ismrmrd gives."""
        name = self.text("tProtocolName")
        if "XA" in self.text("SoftwareVersions") or name == "AdjCoilSens":
            return 5.0
        return 4.0 if name == "AdjQuietCoilSens" else 1e6 / 130 / samples if vb else 76800 // samples / 10


def read_protocol(extent: Extent) -> tuple[Protocol, Extent]:
    """Return a measurement's protocol, and the extent of its lines."""
    size = extent.path.stat().st_size
    if extent.start + 8 > size:
        raise extent.cut_short()
    with extent.path.open("rb") as file:
        file.seek(extent.start)
        length, count = struct.unpack("<II", file.read(8))
        if not 8 < length < _MOST_BYTES:
            raise extent.damaged("its protocol")
        if extent.start + length > size:
            raise extent.cut_short()
        stored = file.read(length - 8)
    parts, place = {}, 0
    while count and (found := _PART.match(stored, place)):
        count, place = count - 1, found.end() + int.from_bytes(found[2], "little")
        parts[found[1].decode()] = stored[found.end() : place].decode("latin-1")
    if not parts.keys() & _PARTS:
        raise extent.damaged("its protocol")
    try:
        return Protocol(parts), replace(extent, start=extent.start + length)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise extent.damaged("its protocol") from None


def _descend(value: Any, name: str) -> Any:
    for key in name.split("."):
        try:
            value = value[int(key) if key.isdigit() else key]
        except (LookupError, TypeError):
            return None
    return value


def _number(value: Any) -> float:
    try:
        number = float(int(value, 16) if str(value).startswith("0x") else value)
    except (TypeError, ValueError):
        return 0.0
    return number if math.isfinite(number) else 0.0
