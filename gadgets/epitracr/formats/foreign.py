"""Name the files that are given in place of a scan, and the way from each to one."""

import re
import struct
from pathlib import Path

SIGNATURE_BYTES = 32

_GE = "GE raw data (a P-file). Convert the scan's ScanArchive with ge_to_ismrmrd"
_IMAGES = "a finished image (DICOM or NIfTI). Ghost correction needs the scan's raw data"
_BY_START = {
    rb'yardl|\{"yardl"': "an MRD v2 stream. Convert it with mrd_to_ismrmrd from the mrd-python package",
    rb"# Pulseq|\[VERSION\]": "a Pulseq sequence. Name the scan's raw data, and give this file with --sequence",
    rb"\x1f\x8b|PK\x03\x04|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed. Unpack it first",
    rb"version https://": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}
_BY_NAME = {
    r".*\.dat": "Siemens raw data (twix) whose start is damaged. Export it from the scanner again",
    r"p\d+\.7(\.\d+)?": _GE,
    r".*\.(raw|lab|sin|data|list)": "Philips raw data. Its converter is philips_to_ismrmrd, which loses EPI navigators",
    r"fid|rawdata\.job\d+": "Bruker raw data. Convert it with bruker_to_ismrmrd",
    r".*\.(dcm|ima|nii|nii\.gz)": _IMAGES,
}


def by_content(start: bytes, path: Path) -> str | None:
    """Complete "This is ..." for a file whose first bytes give it away."""
    if path.name.lower().endswith(".nii.gz") and start.startswith(b"\x1f\x8b"):
        return _IMAGES
    return next((text for pattern, text in _BY_START.items() if re.match(pattern, start, re.DOTALL)), None)


def best_guess(start: bytes, path: Path) -> str:
    """Complete "This is ..." for a file that is in no format that can be read."""
    named = (text for pattern, text in _BY_NAME.items() if re.fullmatch(pattern, path.name.lower()))
    (revision,) = struct.unpack("<f", start[:4].ljust(4))
    p_file = _GE if 7 <= revision < 40 and abs(revision - round(revision, 3)) < 1e-5 else None
    if guess := next(named, p_file):
        return f"not an ISMRMRD file, but looks like {guess}"
    return (
        "neither an ISMRMRD HDF5 file nor an MRD stream, nor Siemens raw data. "
        "Convert other raw data with ge_to_ismrmrd or philips_to_ismrmrd"
    )
