"""Find where the samples of a line lie: from the settings, the lines' own trajectory or the header, in that order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.data.description import Encoding, ScanDescription
from epitracr.data.kspace import Trajectory
from epitracr.data.messages import Lines
from epitracr.encoding.trapezoid import Trapezoid
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.rows import energy_along, nearest_to_peak
from epitracr.protocol.shots import Polarity
from epitracr.protocol.trajectory import kx_of, kx_unit
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import ScanSettings

_GIVE_TIMING = (
    "Set scan.ramp_up_us, scan.flat_top_us and scan.dwell_us, or scan.ramp_up_us=0 if the readout is flat; "
    "for Siemens data, convert with the EPI stylesheet."
)
_CENTRED = 2
"""By how many samples `center_sample` may miss the middle of a symmetric echo. A real Siemens scan's missed by 1."""


@dataclass(frozen=True, eq=False)
class ReadoutTiming:
    """Where the samples of a scan's lines nominally lie."""

    readout: Trajectory
    kept: slice
    """The samples that are not marked to be discarded."""
    source: str
    """`flat`, `trapezoid` or `trajectory`."""


def cartesian_timing(encoding: Encoding, lines: Lines, oversampling: float) -> ReadoutTiming:
    """Return the path of Cartesian lines, whose encoded FOV is `oversampling` times the image's."""
    kept, centre = _kept(lines), int(lines.head["center_sample"][0])
    samples = kept.stop - kept.start
    echo = _Echo(samples, centre - kept.start if kept.start < centre < kept.stop else samples // 2)
    step = echo.step(encoding) / oversampling
    k = (np.arange(samples) - echo.centre) * step
    return _timing(k, -k, max(2 * echo.centre, echo.whole) * step, kept, "flat")


def epi_timing(
    description: ScanDescription,
    lines: Lines,
    reverse: Mask,
    polarity: Polarity,
    overrides: ScanSettings,
    oversampling: float,
) -> ReadoutTiming:
    """Return the path of EPI lines, whose encoded FOV is `oversampling` times the image's."""
    encoding, kept = encoding_of(description, lines.head), _kept(lines)
    extent = encoding.encoded.matrix[0] / oversampling
    if overrides.ramp_up_us is None and (kx := kx_of(lines)) is not None:
        forward, backward = _own_paths(kx[:, kept], reverse, polarity)
        unit = kx_unit(forward, encoding, oversampling)
        return _timing(forward * unit, backward * unit, extent, kept, "trajectory")

    timed = _timed(encoding, lines, kept)
    inner = slice(kept.start - timed.start, kept.stop - timed.start)
    echo, turned = _echoes(lines, timed, reverse, polarity)
    if trapezoid := _trapezoid(description, lines, echo, overrides):
        k = trapezoid.path(echo.samples, 1)
        forward, backward = (k - k[one.centre - 1] if one.asymmetric else k for one in (echo, turned))
        scale = extent / (2 * np.abs(forward).max() if echo.asymmetric else 1)
        if echo.whole < extent and not echo.asymmetric:  # The header gives the size of an interpolated transform.
            extent = scale = 1 / np.diff(k).max()
        return _timing(forward[inner] * scale, -backward[inner] * scale, extent, kept, "trapezoid")

    step = echo.step(encoding) / oversampling
    forward, backward = (
        (np.arange(1, echo.samples + 1) - (one.centre if one.asymmetric else echo.samples / 2)) * step
        for one in (echo, turned)
    )
    return _timing(forward[inner], -backward[inner], echo.whole * step, kept, "flat")


class _Echo(NamedTuple):
    """The samples of a line, in order of time."""

    samples: int
    centre: int
    """How many come before the centre of k-space."""

    @property
    def asymmetric(self) -> bool:
        return abs(self.centre - self.samples / 2) > _CENTRED

    @property
    def whole(self) -> int:
        """The samples of the echo if both its sides were as long as the longer."""
        return 2 * max(self.centre, self.samples - self.centre) if self.asymmetric else self.samples

    def step(self, encoding: Encoding) -> float:
        """Return the distance of flat samples in cycles per encoded FOV. Some headers leave out the oversampling."""
        columns = encoding.encoded.matrix[0]
        if self.samples <= columns:
            return 1.0
        return 1 / (self.whole_factor(columns) or self.whole / columns)

    def whole_factor(self, columns: int) -> int | None:
        """Return the oversampling against a matrix of `columns`, if it is a whole number."""
        factor = round(self.whole / columns)
        return factor if abs(self.whole - factor * columns) <= 2 * _CENTRED * self.asymmetric else None


def _echoes(lines: Lines, timed: slice, reverse: Mask, polarity: Polarity) -> tuple[_Echo, _Echo]:
    """Return the forward and the reversed echo.

    Writers count `center_sample` of a reversed line from either end, and some get it wrong. So the signal decides
    between the stated sample, its mirror image and the middle.
    """
    samples = timed.stop - timed.start
    stated = int(lines.head["center_sample"][reverse.argmin()]) - timed.start
    if not 0 < stated < samples or not _Echo(samples, stated).asymmetric:
        return _Echo(samples, samples // 2), _Echo(samples, samples // 2)
    forward, backward = (energy_along(lines.data[which, :, timed], 2) for which in (~reverse, reverse))
    places, choices = np.arange(1, samples + 1), (stated, samples - stated, samples // 2)
    centre = nearest_to_peak(forward, places, stated, choices)
    turned = nearest_to_peak(backward[::-1] if polarity.flipped else backward, places, samples - centre, [centre])
    return _Echo(samples, centre), _Echo(samples, turned)


def _timing(forward: Real, backward: Real, extent: float, kept: slice, source: str) -> ReadoutTiming:
    limits.MATRIX.check(extent)
    return ReadoutTiming(Trajectory(np.stack([forward, backward]), max(2, round(extent))), kept, source)


def _kept(lines: Lines) -> slice:
    samples = lines.data.shape[2]
    kept = slice(int(lines.head["discard_pre"][0]), samples - int(lines.head["discard_post"][0]))
    if kept.stop - kept.start < 4:
        raise InputError(
            f"Of the {samples} samples of a line, fewer than 4 are left after discard_pre and discard_post. "
            "Check the converter."
        )
    return kept


def _timed(encoding: Encoding, lines: Lines, kept: slice) -> slice:
    """Return the samples that span the encoded matrix: some headers count the discarded ones in."""
    samples, columns = lines.data.shape[2], encoding.encoded.matrix[0]
    counted_in = samples in (encoding.parameters.get("numSamples"), columns) and (kept.stop - kept.start) % columns
    return slice(0, samples) if counted_in else kept


def _own_paths(kx: Real, reverse: Mask, polarity: Polarity) -> tuple[Real, Real]:
    """Return the forward and the reversed path in time order."""
    forward, backward = kx[reverse.argmin()], kx[reverse.argmax()]
    if not all(np.isfinite(path).all() and np.ptp(path) for path in (forward, backward)):
        raise InputError(f"The trajectory of some lines stands still or is not finite. {_GIVE_TIMING}")
    if polarity.flipped:
        backward = backward[::-1]
    if reverse.all():
        return -backward, backward
    alike = (forward[-1] > forward[0]) == (backward[-1] > backward[0])
    return forward, -forward if alike else backward


def _trapezoid(description: ScanDescription, lines: Lines, echo: _Echo, overrides: ScanSettings) -> Trapezoid | None:
    """Return the readout gradient, or None if all samples lie on its flat top."""
    encoding, samples = encoding_of(description, lines.head), echo.samples
    stated = {name: value for name, value in encoding.parameters.items() if 0 <= value < math.inf}
    up = _first(overrides.ramp_up_us, stated.get("rampUpTime"))
    down = _first(overrides.ramp_down_us, None if overrides.ramp_up_us == 0 else stated.get("rampDownTime"), up)
    if not (up or down):
        if overrides.ramp_up_us is None:
            _check_flat(description, encoding, echo)
        return None
    if up is None or down is None:
        raise InputError(f"The ramp timing is missing the rise time of the readout gradient. {_GIVE_TIMING}")
    flat = _first(overrides.flat_top_us, stated.get("flatTopTime") or None)
    dwell = stated.get("dwellTime") or float(lines.head["sample_time_us"][0])
    dwell = overrides.dwell_us or dwell
    if not 0 < dwell < math.inf:
        raise InputError("The ramp timing is missing the time between samples. Set scan.dwell_us.")
    if flat is None and overrides.ramp_up_us:
        raise InputError("The ramp timing is missing the flat top of the readout gradient. Set scan.flat_top_us.")
    if flat is None:  # Gadgetron takes the flat top to be as long as the readout.
        _check_flat(description, encoding, echo)
        return None
    trapezoid = Trapezoid(up, flat, down, dwell)
    if (samples - 2) * dwell > trapezoid.duration:
        raise InputError(
            f"The ramp timing does not fit the lines: {samples} samples of {dwell:g} us take longer than the "
            f"gradient's {trapezoid.duration:g} us. {_GIVE_TIMING}"
        )
    return trapezoid if samples * dwell > flat - abs(up - down) else None


def echo_spacing(
    description: ScanDescription, encoding: Encoding, polarity: Polarity, overrides: ScanSettings
) -> float | None:
    """Return the seconds from echo to echo: the header's, or the length of a lobe of an alternating gradient."""
    if description.echo_spacing_ms:
        return description.echo_spacing_ms / 1000
    stated = encoding.parameters
    up, flat = (
        _first(overrides.ramp_up_us, stated.get("rampUpTime")),
        _first(overrides.flat_top_us, stated.get("flatTopTime")),
    )
    down = _first(overrides.ramp_down_us, stated.get("rampDownTime"), up)
    if polarity.source == "flyback" or up is None or flat is None or down is None or min(up, flat, down) <= 0:
        return None
    return (up + flat + down) / 1e6


def _first(*values: float | None) -> float | None:
    return next((value for value in values if value is not None), None)


def _check_flat(description: ScanDescription, encoding: Encoding, echo: _Echo) -> None:
    """Refuse lines without ramp timing if the header does not explain their length as a flat readout."""
    columns, stated = encoding.encoded.matrix[0], encoding.parameters
    declared = stated.get("rampUpTime") == 0 and vendor_of(description).states_ramps
    oversampled = echo.whole_factor(columns) and bool(encoding.identifier) and not stated.get("acqDelayTime")
    if echo.samples > columns and not (declared or oversampled):
        raise InputError(
            f"The ramp timing is missing: lines of {echo.samples} samples for a matrix of {columns} seem to be sampled "
            f"on the ramps, but neither the header nor the lines say how. {_GIVE_TIMING}"
        )
