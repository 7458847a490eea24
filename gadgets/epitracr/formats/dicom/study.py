"""The DICOM attributes that come straight from the scan's XML header."""

import math
import re
import uuid
from collections.abc import Callable

from pydicom import config
from pydicom.datadict import dictionary_VR
from pydicom.uid import generate_uid
from pydicom.valuerep import MAX_VALUE_LEN, validate_value

from epitracr.formats.mrd.xml import find_text, parse_xml

_PERSONAL = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "PatientWeight": "subjectInformation/patientWeight_kg",
    "PatientSize": "subjectInformation/patientHeight_m",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "StudyDescription": "studyInformation/studyDescription",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "SeriesDate": "measurementInformation/seriesDate",
    "SeriesTime": "measurementInformation/seriesTime",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "StationName": "acquisitionSystemInformation/stationName",
    "DeviceSerialNumber": "acquisitionSystemInformation/deviceSerialNumber",
}
"""What can lead to a person, a visit or a site."""
_TECHNICAL = {
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
    "PatientPosition": "measurementInformation/patientPosition",
    "ProtocolName": "measurementInformation/protocolName",
    "SequenceName": "measurementInformation/sequenceName",
    "SeriesNumber": "measurementInformation/initialSeriesNumber",
    "FlipAngle": "sequenceParameters/flipAngle_deg",
}
_FORMS = {
    "PatientSex": r"[MFO]",
    "PatientPosition": r"[HF]F(P|S|DR|DL)",
    "SeriesNumber": r"\d{1,6}",
    "StudyInstanceUID": r"[12]\.[\d.]+",
    "FrameOfReferenceUID": r"[12]\.[\d.]+",
}
"""Where the standard allows less than the attribute's type does."""
_LONGEST_NAME = 64


def header_attributes(xml: bytes, *, patient: bool) -> dict[str, str]:
    """Return the attributes by keyword. One is empty if the header lacks it, or holds what DICOM does not allow."""
    root = parse_xml(xml, "the scan's header")
    paths = _TECHNICAL | (_PERSONAL if patient else {})
    values = dict.fromkeys(_PERSONAL, "") | {name: as_value(name, find_text(root, at)) for name, at in paths.items()}
    # The scans of one visit share a frame of reference, which keeps them in one study if the header names none.
    frame = values["FrameOfReferenceUID"] = values["FrameOfReferenceUID"] or generate_uid(None)
    values["StudyInstanceUID"] = values["StudyInstanceUID"] or f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, frame).int}"
    return values


def as_value(keyword: str, text: str) -> str:
    """Return text as one valid value of an attribute, cut to its length, or "" if it cannot be one."""
    kind = dictionary_VR(keyword)
    try:
        value = _CONVERSIONS[kind](text) if kind in _CONVERSIONS else _one_line(text, kind)
        validate_value(kind, value, config.RAISE)
    except ValueError:
        return ""
    return value if re.fullmatch(_FORMS.get(keyword, ".*"), value) else ""


def decimal(number: float) -> str:
    """Return a decimal string, which has at most 16 characters."""
    return f"{number + 0.0:.9g}"


def _positive(text: str) -> str:
    """Converters write 0 for a weight or height that they do not know."""
    return decimal(float(text)) if 0 < float(text) < math.inf else ""


def _one_line(text: str, kind: str) -> str:
    """A backslash would begin a second value. Validators count the bytes, and not the characters."""
    line = " ".join(re.sub(r"[\\\x00-\x1f\x7f]", " ", text).split())
    return line.encode()[: MAX_VALUE_LEN.get(kind, _LONGEST_NAME)].decode(errors="ignore")


def _digits(pattern: str) -> Callable[[str], str]:
    """Return a conversion from a date or time of XML, whose zone is dropped."""
    return lambda text: "".join(found.groups()) if (found := re.match(pattern, text)) else ""


_CONVERSIONS: dict[str, Callable[[str], str]] = {
    "DA": _digits(r"(\d{4})-?(\d\d)-?(\d\d)"),
    "TM": _digits(r"(\d\d):?(\d\d):?(\d\d)"),
    "DS": _positive,
    "CS": str.upper,
    "UI": str,
}
