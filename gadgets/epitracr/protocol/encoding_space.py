"""What a header's encoding spaces mean: their grids, their centre, and the scans that are refused."""

import math
import re

from epitracr.data.description import Encoding, ScanDescription
from epitracr.data.headers import Records
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings

_MULTIBAND_PARAMETER = re.compile(r"(multi_?band|mb|sms|slice_?acceleration)_?factor|NMBSliceBands", re.IGNORECASE)

NO_3D = "This is a 3D scan: its lines are also encoded along the slice direction. epitracr takes 2D EPI only."


def is_turned(description: ScanDescription, settings: Settings) -> bool:
    """Tell whether a plain inverse FFT shows both in-plane axes reversed."""
    orientation = settings.output.orientation
    return vendor_of(description).turned if orientation == "auto" else orientation == "turned"


def says_epi(encoding: Encoding) -> bool:
    return encoding.trajectory == "epi" or "epi" in encoding.identifier.lower()


def encoding_of(description: ScanDescription, head: Records) -> Encoding:
    """Return the encoding of the first of these lines, or the header's first if they name one that it lacks."""
    if not description.encodings:
        raise InputError("The header has no encoding element, so the matrix is unknown. Convert the scan again.")
    space = int(head["encoding_space_ref"][0])
    return description.encodings[space if space < len(description.encodings) else 0]


def stated_centre(description: ScanDescription, head: Records) -> int:
    """Return the line counter at the centre of k-space, as the lines or the header state it."""
    if own := vendor_of(description).centre_line(head):
        return own
    encoding = encoding_of(description, head)
    limit = encoding.limits.get("kspace_encoding_step_1")
    return limit.centre if limit and limit.centre else encoding.encoded.matrix[1] // 2


def oversampling(encoding: Encoding, axis: int) -> float:
    """Return the encoded FOV over the image's FOV. Without FOVs, a larger encoded matrix is taken to be oversampled."""
    encoded, recon = encoding.encoded, encoding.recon
    return _ratio(encoded.fov_mm[axis], recon.fov_mm[axis]) or max(1.0, encoded.matrix[axis] / recon.matrix[axis])


def shown_rows(encoding: Encoding) -> int:
    """Return the lines of k-space that the image's resolution stands for."""
    return round(encoding.recon.matrix[1] * oversampling(encoding, 1))


def reference_scale(reference: Encoding, scan: Encoding) -> tuple[float, float]:
    """Return a reference's encoded FOV over the scan's image FOV along x, and the scan's over its own along y."""
    along_x = _ratio(reference.encoded.fov_mm[0], scan.recon.fov_mm[0]) or oversampling(reference, 0)
    return along_x, _ratio(scan.encoded.fov_mm[1], reference.encoded.fov_mm[1]) or 1.0


def _ratio(first: float, second: float) -> float | None:
    return first / second if 0 < first < math.inf and 0 < second < math.inf else None


def check_matrix(encoding: Encoding) -> None:
    """Refuse a matrix or FOV from which no image can be made."""
    encoded, recon = encoding.encoded.matrix, encoding.recon.matrix
    if min(*encoded[:2], *recon[:2]) < 2:
        raise InputError(
            f"The header's matrix is {encoded[0]} x {encoded[1]} encoded and {recon[0]} x {recon[1]} for the image, "
            "which is no 2D image. Correct encodedSpace and reconSpace."
        )
    ratios = [oversampling(encoding, axis) for axis in (0, 1)]
    if not all(1 / 16 <= ratio <= 16 for ratio in ratios) or encoded[0] / ratios[0] < 2:
        raise InputError("The header's encoded FOV does not fit its image FOV. Correct encodedSpace and reconSpace.")
    limits.MATRIX.check(max(encoded[0] / ratios[0], encoded[1], *recon[:2]))


def stated_factor(description: ScanDescription, encoding: Encoding) -> int:
    """Return the multiband factor of the header's element or of a user parameter, or 1."""
    factors = [value for name, value in description.user_parameters.items() if _MULTIBAND_PARAMETER.fullmatch(name)]
    return max([encoding.multiband_factor, *(round(factor) for factor in factors if math.isfinite(factor))])


def check_header(description: ScanDescription, encoding: Encoding) -> None:
    """Refuse a scan whose header shows that it is not 2D EPI."""
    if encoding.trajectory in ("radial", "goldenangle", "spiral"):
        raise InputError(f"This is not an EPI scan: its trajectory is {encoding.trajectory}. epitracr takes EPI only.")
    # Some converters give the number of slices as the matrix along z.
    if "kspace_encoding_step_2" in encoding.limits:
        partitioned = encoding.count("kspace_encoding_step_2") > 1
    else:
        partitioned = encoding.count("slice") == 1
    if partitioned and encoding.encoded.matrix[2] > 1:
        raise InputError(NO_3D)
    check_matrix(encoding)


def stated_counts(description: ScanDescription) -> dict[str, int]:
    """Return how many values the header gives each counter of the EPI images. It may be wrong."""
    encoding = next(filter(says_epi, description.encodings), next(iter(description.encodings), None))
    return {counter: encoding.count(counter) for counter in encoding.limits} if encoding else {}
