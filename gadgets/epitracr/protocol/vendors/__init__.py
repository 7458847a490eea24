"""The habits of each vendor's scanners and converters. Nothing outside this folder asks who made a scan."""

import re
from functools import lru_cache

from epitracr.data.description import ScanDescription
from epitracr.protocol.vendors.ge import GE
from epitracr.protocol.vendors.generic import Vendor
from epitracr.protocol.vendors.siemens import Siemens


def vendor_of(description: ScanDescription) -> Vendor:
    """Return the habits that go with the header's `systemVendor`."""
    return _named(description.vendor)


@lru_cache(maxsize=8)
def _named(name: str) -> Vendor:
    return next((vendor for vendor in (Siemens(), GE()) if re.search(vendor.name, name, re.IGNORECASE)), Vendor())
