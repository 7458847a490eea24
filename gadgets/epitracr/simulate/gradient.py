"""The readout gradient, and the k-space positions that its integral gives."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Real
from epitracr.simulate.protocol import Protocol

LOBE_US = 560
WINDOW_US = 496
ECHO_SPACING_MS = 0.6


@dataclass(frozen=True)
class Gradient:
    """A forward lobe, sampled in its middle, each sample at the end of its dwell time."""

    width: int
    samples: int
    ramp_us: int

    @classmethod
    def of(cls, protocol: Protocol) -> "Gradient":
        width = protocol.matrix[1]
        return cls(width, width * protocol.readout.oversampling, protocol.readout.ramp_us)

    @property
    def dwell_us(self) -> float:
        return WINDOW_US / self.samples

    @property
    def flat_top_us(self) -> int:
        return LOBE_US - 2 * self.ramp_us

    @property
    def times_us(self) -> Real:
        """[sample]: from the middle of the lobe."""
        return (np.arange(self.samples) + 1.0) * self.dwell_us - WINDOW_US / 2

    def k(self, late_us: float = 0.0) -> Real:
        """Return kx in steps, if the gradient is `late_us` behind the samples."""
        return self._area(self.times_us - late_us) * self._steps_per_us

    def behind_flat_top(self) -> Real:
        """Return kx less what a constant gradient would give. A receiver tuned off centre leaves this uncorrected."""
        return self.k() - self.times_us * self._steps_per_us

    @property
    def _steps_per_us(self) -> float:
        return self.width / 2 / float(self._area(np.array([WINDOW_US / 2]))[0])

    def _area(self, times_us: Real) -> Real:
        """Integrate a gradient of unit height from the middle of the lobe, on into the opposite lobes beside it."""
        if not self.ramp_us:
            return times_us
        time = np.linspace(0, LOBE_US, 20 * LOBE_US + 1)
        height = np.clip((LOBE_US / 2 - time) / self.ramp_us, -1, 1)
        area = np.concatenate([[0], np.cumsum((height[1:] + height[:-1]) / 2 * np.diff(time))])
        return np.asarray(np.sign(times_us) * np.interp(np.abs(times_us), time, area))
