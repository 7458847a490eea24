"""A noiseless protocol, and its images by a plain inverse FFT."""

import numpy as np

from epitracr.data.headers import Flag, flagged
from epitracr.simulate import Protocol, simulate

QUIET = Protocol(
    matrix=(32, 32), readout={"ramp_us": 0, "oversampling": 1}, coils={"count": 4, "noise": 0}, navigators={"count": 0}
)
NO_GHOST = {"delay": 0, "phase": 0}


def coil_images(protocol):
    """The inverse FFT of a single flat shot, whose forward lines run from -N/2 + 1 to N/2."""
    (lines,) = simulate(protocol).lines()
    reverse = flagged(lines.head, Flag.REVERSE)[:, None, None]
    kspace = np.where(reverse, lines.data[..., ::-1], np.roll(lines.data, 1, -1)).transpose(1, 0, 2)
    kspace = kspace[:, np.argsort(lines.head["idx"]["kspace_encode_step_1"])]
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))


def magnitude(protocol):
    return np.linalg.norm(coil_images(protocol), axis=0)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))
