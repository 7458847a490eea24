"""Faults in the samples of a frame: no signal, lines of zeros, and spikes."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Real
from epitracr.data.kspace import KSpace

_CENTRE = 8.0
"""In k-space steps. Within this radius the echo itself can look like a spike."""
_SPIKE = 36.0
_RIVALS = 4
"""A spike has `_SPIKE` times the power of all but so many lines. An object's own peaks come in several at once."""
_ALONE, _STRONG = 12.0, 0.1
"""A sample at the centre is a spike with so many times the power of both neighbours, and this share of the peak's."""
_SIGNAL = 10.0
"""An echo stands so many standard deviations above the samples' median power. Noise reaches 6, with one coil."""
_HARMLESS = 1e-3
"""As a share of the power at the peak of k-space."""


class UnusableFrameError(Exception):
    """The samples of one frame allow no image. Later frames may."""


def require_signal(level: float) -> None:
    """Refuse a frame by the size of its samples."""
    if not np.isfinite(level):
        raise UnusableFrameError("it holds non-finite samples (NaN or infinity). Check the conversion of the raw data")
    if level == 0:
        raise UnusableFrameError("all its samples are zero. Check the coils and the conversion of the raw data")


@dataclass(frozen=True)
class Inspection:
    """What a frame's samples show by themselves."""

    energy: float
    has_signal: bool
    spike: bool
    damage: tuple[str, ...]
    """Warnings."""

    @property
    def is_sound(self) -> bool:
        return self.has_signal and not self.damage


class Inspector:
    """Looks for damage in frames that have the lines of `kspace`."""

    def __init__(self, kspace: KSpace) -> None:
        echoes = kspace.echoes
        self._ky = echoes.ky[echoes.by_polarity]
        kx = kspace.readout.k[echoes.reverse[echoes.by_polarity].astype(np.intp)].T
        self._by_ky = np.argsort(self._ky)
        self._outer = np.hypot(kx, self._ky) > _CENTRE
        self._central = np.flatnonzero(np.abs(self._ky) <= _CENTRE)
        self._oversampled = np.abs(np.diff(kspace.readout.k)).max() < 0.7

    def inspect(self, power: Real) -> Inspection:
        """Inspect a frame's `power` [sample, line], in the order of `mix_coils`, or refuse the frame."""
        require_signal(total := float(power.sum(dtype=np.float64)))
        peaks, found = power.max(axis=0)[self._by_ky], []
        if blank := self._blank_lines(power) if not peaks.all() else 0:
            found.append(f"{blank} lines at the edge of k-space hold only zeros, so the image is less sharp.")
        if spike := self._has_spike(power, peaks) or self._has_central_spike(power, peaks.max()):
            found.append("The frame holds a spike, which draws stripes over the image. Leave it out of the series.")
        sample = np.sort(power.ravel()[:: 1 + 2 * (power.size // 1000)])
        median, above = sample[len(sample) // 2], sample[int(0.84 * len(sample))]
        # Unlike a spike, an echo shows in two lines that follow each other.
        has_signal = np.minimum(peaks[:-1], peaks[1:]).max(initial=0) > median + _SIGNAL * (above - median)
        return Inspection(total, bool(has_signal), spike, tuple(found))

    def _blank_lines(self, power: Real) -> int:
        """Count the lines of zeros at the ends of k-space. Any others refuse the frame."""
        filled = np.count_nonzero(power > 0, axis=0)
        measured = self._ky[filled > 0]
        if filled[filled > 0].min() < len(power) / 2:  # Coarsely rounded samples fade to zero by themselves.
            return 0
        blank, low, high = len(self._ky) - len(measured), measured.min(), measured.max()
        if blank and (not low < 0 < high or np.count_nonzero((self._ky >= low) & (self._ky <= high)) > len(measured)):
            raise UnusableFrameError(f"{blank} of its lines hold only zeros. Check the conversion of the raw data")
        return blank

    def _has_central_spike(self, power: Real, peak: float) -> bool:
        """An echo spans several samples of an oversampled line, however sharp it is."""
        if not (self._oversampled and _STRONG * peak > _SPIKE * power[0].mean()):  # Noise has lone samples too.
            return False
        lines = power[:, self._central]
        return bool((lines[1:-1] > np.maximum(_ALONE * np.maximum(lines[:-2], lines[2:]), _STRONG * peak)).any())

    def _has_spike(self, power: Real, whole: Real) -> bool:
        if len(self._ky) <= 2 * _RIVALS:
            return False
        outer = (power * self._outer).max(axis=0)[self._by_ky]
        # A bad shim moves the echo away from the centre. Unlike a spike, it shows in the next lines too.
        echo = int(np.minimum(whole[:-1], whole[1:]).argmax())
        rival = np.sort(outer)[-1 - _RIVALS]
        outer[max(echo - 1, 0) : echo + 3] = 0
        return bool(rival > 0 and outer.max() > max(_SPIKE * rival, _HARMLESS * whole.max()))
