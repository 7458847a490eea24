"""The largest scans that the chain takes. All lie well above real scans, and are checked before memory is set aside."""

from typing import NamedTuple

from epitracr.errors import InputError


class Bound(NamedTuple):
    what: str
    most: int

    def check(self, value: float) -> None:
        """Refuse a scan that has more than the limit."""
        if not value <= self.most:
            raise InputError(
                f"The scan has {value:.0f} {self.what}, and the limit is {self.most}. "
                "Check its header and counters, and the converter that wrote them."
            )


MATRIX = Bound("pixels along one axis", 1024)
SAMPLES = Bound("samples in a line", 8192)
COILS = Bound("coils", 256)
COIL_PIXELS = Bound("pixels in the coil images of one slice", 2**25)
SHOTS = Bound("shots in an image", 256)
SLICES = Bound("slices", 1024)
IMAGES_PER_REPETITION = Bound("images in a repetition", 65536)
OPEN_FRAMES = Bound("unfinished images at once", 4096)
WAITING_MEGABYTES = Bound("MB of lines waiting for the rest of their image or reference", 4096)
NAVIGATORS = Bound("navigators before one shot", 1024)
