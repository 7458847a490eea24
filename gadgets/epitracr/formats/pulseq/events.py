"""What the events of one Pulseq block do to the spins. Times are in seconds from its start, and k is in 1/m."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from epitracr.data.arrays import Real

_REFOCUSING_DEG = 135
"""Files before version 1.5 do not say what a pulse is for. Fat saturation, at about 110°, may pass for an excitation,
as the true one follows it."""
_BAND_HZ = 20.0
"""The resolution of a pulse's spectrum: 1% of the bandwidth of a usual one."""


class Excitation(NamedTuple):
    """The slices of one pulse."""

    axis: int
    offsets_mm: tuple[float, ...]
    """Along the axis: one for each band."""
    thickness_mm: float
    """0 if the pulse does not show it."""
    flip_deg: float


def moments(block: SimpleNamespace, times: Real) -> Real:
    """Return the area [time, axis] of the gradients up to each time."""
    areas = np.zeros((len(times), 3))
    for axis, (corners, heights) in _gradients(block).items():
        inside = np.clip(times, corners[0], corners[-1])
        before = np.clip(np.searchsorted(corners, inside, "right") - 1, 0, len(corners) - 2)
        whole = np.concatenate([[0], np.cumsum(np.diff(corners) * (heights[1:] + heights[:-1]) / 2)])
        rest = (inside - corners[before]) * (heights[before] + np.interp(inside, corners, heights)) / 2
        areas[:, axis] = whole[before] + rest
    return areas


def _gradients(block: SimpleNamespace) -> dict[int, tuple[Real, Real]]:
    """Return the times and heights of the corners, by axis."""
    found = {}
    for axis, gradient in enumerate((block.gx, block.gy, block.gz)):
        if gradient is None:
            continue
        if gradient.type == "trap":
            times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
            heights = gradient.amplitude * np.array([0, 1, 1, 0])
        elif gradient.tt[0] == 0:
            times, heights = gradient.tt, gradient.waveform
        else:  # Sampled in the middle of each raster step.
            times = np.array([0, *gradient.tt, gradient.shape_dur])
            heights = np.array([gradient.first or 0, *gradient.waveform, gradient.last or 0])
        found[axis] = gradient.delay + times, heights
    return found


def sample_times(block: SimpleNamespace) -> Real:
    return np.asarray(block.adc.delay + (np.arange(block.adc.num_samples) + 0.5) * block.adc.dwell)


def pulse_use(rf: SimpleNamespace) -> str:
    if rf.use != "undefined":
        return str(rf.use)
    return "excitation" if _flip_deg(rf) < _REFOCUSING_DEG else "refocusing"


def _flip_deg(rf: SimpleNamespace) -> float:
    return float(180 * abs(np.sum(np.diff(rf.t) * (rf.signal[1:] + rf.signal[:-1]))))


def excitation(block: SimpleNamespace) -> Excitation:
    """Find the slices in the spectrum of a pulse. Under a gradient that changes, it is taken to have one band."""
    rf, played = block.rf, np.zeros((3, len(block.rf.t)))
    for axis, corners in _gradients(block).items():
        played[axis] = np.interp(rf.delay + rf.t, *corners, left=0, right=0)
    at_centre = played[:, np.abs(rf.t - rf.center).argmin()]
    axis = int(np.abs(at_centre).argmax()) if at_centre.any() else 2
    hz_per_mm, steps = at_centre[axis] / 1000, np.diff(rf.t)
    if not hz_per_mm:
        return Excitation(axis, (0.0,), 0.0, _flip_deg(rf))
    if len(steps) < 2 or np.ptp(steps) > 0.01 * steps[0] or np.ptp(played[axis]) > 0.01 * abs(at_centre[axis]):
        return Excitation(axis, (round(rf.freq_offset / hz_per_mm, 2),), 0.0, _flip_deg(rf))
    size = fft.next_fast_len(max(len(rf.t), round(1 / _BAND_HZ / steps[0])))
    spectrum, hz = np.abs(fft.fftshift(fft.fft(rf.signal, size))), fft.fftshift(fft.fftfreq(size, steps[0]))
    above = np.maximum(spectrum - spectrum.max() / 2, 0)
    bands, count = ndimage.label(above)
    numbers = np.arange(1, count + 1)
    centres = ndimage.sum_labels(above * hz, bands, numbers) / ndimage.sum_labels(above, bands, numbers)
    offsets = tuple(np.sort(np.round((centres + rf.freq_offset) / hz_per_mm, 2)).tolist())
    width_hz = np.count_nonzero(above) / max(1, count) * (hz[1] - hz[0])
    flip_deg = _flip_deg(rf) if count == 1 and abs(centres[0]) < _BAND_HZ else 360 * spectrum.max() * steps[0]
    return Excitation(axis, offsets or (0.0,), round(width_hz / abs(hz_per_mm), 1), float(flip_deg))
