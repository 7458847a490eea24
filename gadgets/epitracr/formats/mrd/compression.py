"""The NHLBI compression of Gadgetron's client: scaled integers of a few bits each."""

from struct import Struct

import numpy as np

from epitracr.data.arrays import Complex, Real
from epitracr.errors import InputError

_PREFIX = Struct("<QfB")
_WORD_BITS = 64
_MAX_BITS = _WORD_BITS - 7


def decompress(blob: bytes, coils: int, samples: int) -> Complex:
    """Return the complex64 [coil, sample] of one compressed line."""
    count, scale, bits = _PREFIX.unpack_from(blob) if len(blob) >= _PREFIX.size else (0, 0.0, 0)
    if count != 2 * coils * samples or not 0 < bits <= _MAX_BITS or count * bits > 8 * (len(blob) - _PREFIX.size):
        raise InputError(
            f"An NHLBI-compressed line does not hold the {coils} x {samples} samples that its header states. "
            "Send the scan without compression."
        )
    # Each value lies within the word that starts at its first byte. Shifting it to the top and back extends its sign.
    words = np.ndarray(len(blob) - _PREFIX.size, "<i8", blob + bytes(8), _PREFIX.size, (1,))
    first_bit = np.arange(count, dtype=np.int64) * bits
    integers = (words[first_bit >> 3] << (_WORD_BITS - bits - (first_bit & 7))) >> (_WORD_BITS - bits)
    with np.errstate(all="ignore"):  # The chain reports the frame if a broken scale makes samples non-finite.
        values: Real = integers.astype(np.float32) / np.float32(scale)
    return values.view(np.complex64).reshape(coils, samples)
