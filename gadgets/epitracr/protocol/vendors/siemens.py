"""Siemens' scanners, as siemens_to_ismrmrd and the twix reader write them."""

from epitracr.data.headers import TICK_SECONDS, Records
from epitracr.protocol.vendors.generic import Vendor

_CENTRE_LINE = 5
"""Where in `idx.user` the scanner's own centre line is. The header's is not moved for partial Fourier."""


class Siemens(Vendor):
    name = "siemens"
    turned = True
    off_centre_sign = -1
    pulseq_signs = (1, -1, 1)
    """Pulseq's examples for Siemens' own reconstruction count the lines up while ky falls."""
    tick_seconds = TICK_SECONDS

    def centre_line(self, head: Records) -> int | None:
        return int(head["idx"]["user"][0, _CENTRE_LINE]) or None
