"""Moved to `encoding_space` and `vendors`."""

from epitracr.data.description import Encoding, ScanDescription
from epitracr.protocol.encoding_space import (
    NO_3D,
    NO_MULTIBAND,
    check_header,
    check_matrix,
    encoding_of,
    is_turned,
    oversampling,
    reference_scale,
    says_epi,
    stated_centre,
)
from epitracr.protocol.vendors import vendor_of

__all__ = [
    "NO_3D",
    "NO_MULTIBAND",
    "check_header",
    "check_matrix",
    "encoding_of",
    "is_turned",
    "oversampling",
    "reference_scale",
    "says_epi",
    "stated_centre",
]

stated_count = Encoding.count


def is_siemens(description: ScanDescription) -> bool:
    return vendor_of(description).turned


def is_ge(description: ScanDescription) -> bool:
    return not vendor_of(description).stamps_acquisition
