"""Calibration data that reach a scan from outside its own stream."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from epitracr.data.arrays import Complex
from epitracr.data.description import ScanDescription
from epitracr.data.messages import Lines


@dataclass(frozen=True, eq=False)
class Noise:
    """A noise measurement."""

    covariance: Complex
    """[coil, coil]: the mean of n n^H, in double precision."""
    coil_names: tuple[str, ...]
    """Empty where the header names none."""
    dwell_us: float
    samples: int


@dataclass(frozen=True, eq=False)
class CalibrationData:
    """What a scan may get from outside its own stream."""

    noise: Noise | None = None
    reference: tuple[ScanDescription, Iterable[Lines]] | None = None
    maps: Complex | None = None
    """[slice, coil, y, x] over the encoded FOV, as a plain inverse FFT of the unwhitened lines shows it."""
    keep_noise: Callable[[Noise], None] | None = None
    """Called with the noise of a measurement that holds nothing else. Without it, such a stream is refused."""
