"""Measure the noise of the receive channels, and give every frame the matrix that whitens it."""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.chain.route import NoImageLinesError
from epitracr.coils.whitening import live_channels, whitening_matrix
from epitracr.data.arrays import Complex
from epitracr.data.calibration import CalibrationData, Noise
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.channels import channel_order
from epitracr.protocol.kinds import Kind
from epitracr.protocol.stretches import Stretch, split
from epitracr.settings import Settings

_BANDWIDTH = 0.793
"""The receiver's relative noise bandwidth where the header gives none, as in Gadgetron."""


class _Meter:
    """Adds up noise lines. Those with non-finite samples, or other channels than the first, are skipped."""

    def __init__(self, description: ScanDescription) -> None:
        self._names = description.coil_names
        self._sum: Complex | None = None
        self._samples = 0
        self._dwell_us = 0.0
        self.skipped = 0

    def add(self, lines: Lines) -> None:
        coils = lines.data.shape[1]
        limits.COILS.check(coils)
        if self._sum is None:
            self._sum = np.zeros((coils, coils), dtype=np.complex128)
            self._dwell_us = float(lines.head["sample_time_us"][0])
        for line, head in zip(lines.data, lines.head, strict=True):
            kept = line[:, int(head["discard_pre"]) : max(0, line.shape[1] - int(head["discard_post"]))]
            if coils == len(self._sum) and np.isfinite(kept).all():
                samples = kept.astype(np.complex128)
                self._sum += samples @ samples.conj().T
                self._samples += samples.shape[1]
            else:
                self.skipped += 1

    def noise(self) -> Noise | None:
        if self._sum is None or not self._samples:
            return None
        names = self._names if len(self._names) == len(self._sum) else ()
        return Noise(self._sum / self._samples, names, self._dwell_us, self._samples)


def measure_noise(description: ScanDescription, lines: Iterable[Lines]) -> Noise | None:
    """Return what the noise lines of a measurement show, or None if it has none."""
    meter = _Meter(description)
    for kind, _, run in split(lines):
        if kind is Kind.NOISE:
            meter.add(run)
    return meter.noise()


def whiten(
    items: Iterable[Frame | Stretch | Notice], description: ScanDescription, settings: Settings, given: CalibrationData
) -> Iterator[Frame | Notice]:
    """Take in the noise lines up to the first frame. One matrix then serves the whole run."""
    meter = _Meter(description)
    matrix, started = None, False
    try:
        for item in items:
            if isinstance(item, Notice):
                yield item
            elif isinstance(item, Frame):
                if not started:
                    _hand_over(meter, given)
                if not started and settings.coils.whiten:
                    matrix = yield from _choose(meter, description, given, item)
                started = True
                yield item if matrix is None else replace(item, whitening=matrix)
            elif not started:
                meter.add(item.lines)
    except InputError as fault:
        # An adjustment scan may hold other lines beside the noise on which later scans depend.
        if started or not _hand_over(meter, given) or not isinstance(fault, NoImageLinesError):
            raise
        yield Notice("info", "Kept the noise measurement for later scans.")


def _hand_over(meter: _Meter, given: CalibrationData) -> bool:
    """Give the scan's own noise to whoever keeps it, and tell whether that happened."""
    noise = meter.noise()
    if noise is None or given.keep_noise is None:
        return False
    given.keep_noise(noise)
    return True


def _choose(
    meter: _Meter, description: ScanDescription, given: CalibrationData, frame: Frame
) -> Generator[Notice, None, Complex | None]:
    """Return the matrix from the first noise measurement that fits: the one given, then the scan's own."""
    if meter.skipped:
        yield Notice("warning", f"{meter.skipped} noise lines with non-finite samples or other channels were left out.")
    measurements = [noise for noise in (given.noise, meter.noise()) if noise]
    if description.noise_measurement_id and not measurements:
        yield Notice(
            "warning",
            "The noise measurement on which this scan depends is missing, so the channels are not whitened. "
            "Send it to the server first, or give it with --noise.",
        )
    coils = frame.kspace.echoes.blocks[0].shape[1]
    for noise in measurements:
        order = channel_order(noise.coil_names, len(noise.covariance), description.coil_names, coils)
        if order is None:
            yield Notice(
                "warning",
                f"A noise measurement is not used: it has other coils ({len(noise.covariance)} against {coils}).",
            )
            continue
        covariance = noise.covariance[np.ix_(order, order)]
        if not (np.isfinite(covariance).all() and (live := live_channels(covariance)).any()):
            yield Notice("warning", "A noise measurement is not used: it holds no noise.")
            continue
        if dead := ", ".join(map(str, np.flatnonzero(~live))):
            yield Notice("warning", f"Dead channels, which deliver no noise, are left out: {dead}.")
        gain = _gain(description, noise.dwell_us, float(frame.heads["sample_time_us"][0]))
        return np.asarray(gain * whitening_matrix(covariance, noise.samples), dtype=np.complex64)
    return None


def _gain(description: ScanDescription, noise_dwell_us: float, dwell_us: float) -> float:
    """Return the factor that gives the real and imaginary parts of the image lines a noise variance of 1 each."""
    bandwidth = description.noise_bandwidth or _BANDWIDTH
    known = all(0 < value < math.inf for value in (bandwidth, noise_dwell_us, dwell_us))
    return math.sqrt(2 * bandwidth * dwell_us / noise_dwell_us) if known else 1.0
