"""Find where the samples of a line lie: from the settings, the lines' own trajectory or the header, in that order."""

import math
from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Mask, Real
from epitracr.data.description import Encoding, ScanDescription
from epitracr.data.kspace import Trajectory
from epitracr.data.messages import Lines
from epitracr.encoding.trapezoid import Trapezoid
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.shots import Polarity, kx_of
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import ScanSettings

_GIVE_TIMING = (
    "Set scan.ramp_up_us, scan.flat_top_us and scan.dwell_us, or scan.ramp_up_us=0 if the readout is flat; "
    "for Siemens data, convert with the EPI stylesheet."
)
_UNIT_TOLERANCE = 1.35
"""By what factor a trajectory may miss the header's resolution, for its unit still to be recognised."""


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
    if not kept.start < centre < kept.stop:
        centre = kept.start + samples // 2
    k = (np.arange(kept.start, kept.stop) - centre) * min(1, encoding.encoded.matrix[0] / samples) / oversampling
    return _timing(k, -k, max(-2 * k[0], samples * (k[1] - k[0])), kept, "flat")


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
    columns = encoding.encoded.matrix[0]
    extent = columns / oversampling
    if overrides.ramp_up_us is None and (kx := kx_of(lines)) is not None:
        fov_mm = encoding.encoded.fov_mm[0] / oversampling
        forward, backward = _own_paths(kx[:, kept], reverse, polarity)
        unit = _unit(float(np.ptp(forward)) * len(forward) / (len(forward) - 1), extent, fov_mm, oversampling)
        return _timing(forward * unit, backward * unit, extent, kept, "trajectory")

    timed = _timed(encoding, lines, kept)
    samples, inner = timed.stop - timed.start, slice(kept.start - timed.start, kept.stop - timed.start)
    if trapezoid := _trapezoid(description, lines, samples, overrides):
        k = trapezoid.path(samples, extent)
        if samples < extent:  # The header gives the size of an interpolated transform, as GE's does.
            extent /= np.diff(k).max()
            k = trapezoid.path(samples, extent)
        return _timing(k[inner], -k[inner], extent, kept, "trapezoid")

    step = min(1, columns / samples) / oversampling
    centre = int(lines.head["center_sample"][reverse.argmin()]) - timed.start
    partial_echo = samples < columns and 0 < centre < samples and abs(centre - samples / 2) > 2
    zero = centre if partial_echo else samples / 2
    k = (np.arange(1, samples + 1) - zero) * step
    return _timing(k[inner], k[::-1][inner] - step, 2 * max(zero, samples - zero) * step, kept, "flat")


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


def _unit(span: float, extent: float, fov_mm: float, oversampling: float) -> float:
    """Return the k-space steps in one unit of a trajectory that covers `span` units and about `extent` steps."""
    relative = [extent, extent / 2, extent / math.tau, 1, 1 / oversampling, 1 / math.tau]
    physical = [fov_mm / length / turn for length in (1000, 10, 1) for turn in (1, math.tau) if fov_mm > 0]
    unit = min(relative + physical, key=lambda unit: abs(math.log(unit * span / extent)))
    if not 1 / _UNIT_TOLERANCE < unit * span / extent < _UNIT_TOLERANCE:
        raise InputError(
            f"The trajectory in the lines spans {span:.4g}, which fits a matrix of {extent:.0f} in no usual unit. "
            "Write it in cycles per FOV, 1/m, rad/m or from -0.5 to 0.5, or set scan.ramp_up_us and scan.flat_top_us."
        )
    return unit


def _trapezoid(description: ScanDescription, lines: Lines, samples: int, overrides: ScanSettings) -> Trapezoid | None:
    """Return the readout gradient, or None if all samples lie on its flat top."""
    encoding = encoding_of(description, lines.head)
    stated = {name: value for name, value in encoding.parameters.items() if 0 <= value < math.inf}
    up = _first(overrides.ramp_up_us, stated.get("rampUpTime"))
    down = _first(overrides.ramp_down_us, None if overrides.ramp_up_us == 0 else stated.get("rampDownTime"), up)
    if not (up or down):
        if overrides.ramp_up_us is None:
            _check_flat(description, encoding, samples)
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
        _check_flat(description, encoding, samples)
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


def _check_flat(description: ScanDescription, encoding: Encoding, samples: int) -> None:
    """Refuse lines without ramp timing if the header does not explain their length as a flat readout."""
    columns, stated = encoding.encoded.matrix[0], encoding.parameters
    declared = stated.get("rampUpTime") == 0 and vendor_of(description).states_ramps
    oversampled = samples % columns == 0 and bool(encoding.identifier) and not stated.get("acqDelayTime")
    if samples > columns and not (declared or oversampled):
        raise InputError(
            f"The ramp timing is missing: lines of {samples} samples for a matrix of {columns} seem to be sampled on "
            f"the ramps, but neither the header nor the lines say how. {_GIVE_TIMING}"
        )


cartesian_path = cartesian_timing
