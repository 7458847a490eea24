"""The k-space path of a trapezoidal readout gradient, in Gadgetron's convention."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from epitracr.data.arrays import Complex, Real, positions


@dataclass(frozen=True)
class Trapezoid:
    """One readout lobe, with the samples centred on it. Times are in microseconds."""

    ramp_up: float
    flat_top: float
    ramp_down: float
    dwell: float

    @property
    def duration(self) -> float:
        return self.ramp_up + self.flat_top + self.ramp_down

    def path(self, samples: int, extent: float) -> Real:
        """Return kx of a forward line at the end of each dwell interval, for a line that spans `extent` steps."""
        start = (self.duration - samples * self.dwell) / 2
        area = self._area(start + self.dwell * np.arange(samples + 1))
        whole = self.flat_top + (self.ramp_up + self.ramp_down) / 2
        return np.asarray((area[1:] - whole / 2) * extent / (area[-1] - area[0]))

    def _area(self, time: Real) -> Real:
        """Integrate a gradient of height 1 up to each time."""
        area = np.clip(time - self.ramp_up, 0, self.flat_top)
        if self.ramp_up:
            area = area + np.clip(time, 0, self.ramp_up) ** 2 / (2 * self.ramp_up)
        if self.ramp_down:
            left = np.clip(self.duration - time, 0, self.ramp_down)
            area = area + (self.ramp_down**2 - left**2) / (2 * self.ramp_down)
        return np.asarray(area)


def off_centre_factors(forward: Real, offset: float) -> Complex:
    """Return the factors [polarity, sample] that finish the shift of a FOV lying `offset` FOVs along +x.

    The scanner shifts the FOV with a constant receiver frequency. That is exact on the flat top, and on the ramps
    it leaves the phase of the distance between the true path and a straight one.
    """
    sample = np.arange(len(forward))
    straight = (sample - np.interp(0.0, forward, sample)) * np.diff(forward).max()
    return np.asarray(np.exp(2j * np.pi * offset * np.outer([1, -1], forward - straight)), dtype=np.complex64)


def edge_spread(lines: Complex, k: Real, width: int) -> float:
    """Measure how widely the edges along x are spread. Phase errors along the readout raise the figure.

    `lines` [line, coil, sample] are evenly spaced in ky and share the path `k`; their image may be folded.
    """
    derivative = (k * np.gradient(k))[:, None] * np.exp(2j * np.pi * np.outer(k, positions(2 * width)))
    edges = np.linalg.norm(fft.ifft(lines, axis=0) @ derivative.astype(lines.dtype), axis=1)
    return float(edges.mean() / np.sqrt(np.mean(edges**2))) if edges.any() else 1.0
