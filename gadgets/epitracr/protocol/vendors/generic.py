"""Pulseq and any other writer that follows the ISMRMRD standard and adds nothing to it."""

from epitracr.data.description import Encoding
from epitracr.data.headers import Records


class Vendor:
    """What the standard says, or leaves open. A vendor overrides what its converter does otherwise."""

    name = ""
    """A regular expression for the header's `systemVendor`."""
    turned = False
    """Whether a plain inverse FFT shows both in-plane axes reversed."""
    off_centre_sign: int | None = None
    """The sign of x along `read_dir`, where it is known."""
    pulseq_signs = (1, 1, 1)
    """How a Pulseq sequence's x, y and z run along `read_dir`, `phase_dir` and `slice_dir`."""
    stamps_acquisition = True
    """Whether the time stamps tell when a line was acquired."""
    tick_seconds: float | None = None
    """The unit of the time stamps, which the standard leaves open."""
    keeps_train_order = True
    """Whether lines arrive in the order of their echoes."""
    marks_polarity = True
    """If not, lines without flags alternate, and the reversed ones are flipped already."""
    states_sampling = True
    """Whether acceleration and partial Fourier show in the header or in the line counters."""
    states_ramps = True
    """Whether a rise time of 0 means a flat readout, and not one that is unknown."""

    def corrected(self, encoding: Encoding) -> Encoding:
        """Return an encoding space with the meanings that the standard gives its fields."""
        return encoding

    def counts_repetitions(self, encoding: Encoding) -> bool:
        """Tell whether the repetition counter moves on with each volume."""
        return True

    def centre_line(self, head: Records) -> int | None:
        """Return the line counter at the centre of k-space, if the lines themselves state it."""
        return None
