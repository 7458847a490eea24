"""Label the ADCs of a sequence as the lines of an MRD scan."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Index, Mask, Real
from epitracr.data.headers import Flag
from epitracr.errors import InputError
from epitracr.formats.pulseq import grid, roles
from epitracr.formats.pulseq.grid import Axes
from epitracr.formats.pulseq.playout import Playout
from epitracr.lazy import cached
from epitracr.protocol import limits
from epitracr.protocol.kinds import Kind

_FLAGS = {
    Kind.EMBEDDED: Flag.CALIBRATION_AND_IMAGING,
    Kind.REFERENCE: Flag.CALIBRATION,
    Kind.NAVIGATOR: Flag.PHASE_CORRECTION,
    Kind.REFERENCE_NAVIGATOR: Flag.PHASE_CORRECTION | Flag.CALIBRATION,
    Kind.NOISE: Flag.NOISE,
    Kind.OTHER: Flag.RT_FEEDBACK,
}
_SAME_SLICE_MM = 0.1
_STACK_M = 0.1
"""CAIPI blips turn the phase by at least half a cycle over this distance."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What each ADC is. Arrays are [adc]."""

    playout: Playout
    axes: Axes
    fov_m: Real
    """Of the image, along readout and phase encode."""
    encoded_m: float
    """Along phase encode."""
    flags: Index
    cartesian: Mask
    """The lines of a gradient-echo reference."""
    steps: Index
    """From the centre of k-space."""
    counters: dict[str, Index]
    offset_mm: Real
    """Of the slice, or of the lowest in its group."""
    images: list[list[Index]]
    """The ADCs of each image, by slice and echo, and then in order of time."""

    @cached
    def repetitions(self) -> int:
        firsts = [image[0] for series in self.images for image in series]
        return int(np.ptp(self.counters["repetition"][firsts])) + 1

    def kx(self, adcs: Index) -> Real:
        """Return the steps [adc, sample] of ADCs of one length."""
        windows, which = np.unique(self.playout.window[adcs], return_inverse=True)
        paths = np.array([self.playout.windows[number].k[:, self.axes[0]] for number in windows])
        return np.asarray((paths[which] + self.playout.k[adcs][:, self.axes[:1]]) * self.fov_m[0])


def make_plan(playout: Playout, header_fov_mm: tuple[float, float, float]) -> Plan:
    """The header's FOV serves if the sequence states none."""
    axes = grid.find_axes(playout)
    fov_m = _fov_m(playout, axes, header_fov_mm)
    _, ky, kz = playout.k.T[axes]
    travel = np.array([(window.k[-1] - window.k[0])[axes[0]] for window in playout.windows])[playout.window]
    moves = np.array([np.ptp(window.k, axis=0).max() > roles.SAME_K for window in playout.windows])[playout.window]
    kinds, alone = roles.find_kinds(playout, ky, moves)
    imaging = kinds <= Kind.EMBEDDED
    if not imaging.any():
        raise playout.refusal("no excitation is followed by a train of phase-encoded echoes")
    encoded = imaging | ((kinds == Kind.REFERENCE) & ~alone)
    grid.check_lines(playout, axes, np.flatnonzero(encoded), fov_m)
    cartesian = (kinds == Kind.REFERENCE) & alone
    if cartesian.any() and np.ptp(ky[cartesian]) < roles.SAME_K:
        kinds[cartesian], cartesian[:] = Kind.OTHER, False
    grid.check_lines(playout, axes, np.flatnonzero(cartesian), fov_m)
    steps, encoded_m = grid.find_steps(playout, ky, encoded | cartesian, fov_m[1])

    bands = np.array([len(one.offsets_mm) for one in playout.excitations])[playout.excitation]
    if bands[imaging].max() == 1:
        _check_2d(playout, kz, imaging)
    offset_mm = np.array([one.offsets_mm[0] for one in playout.excitations])[playout.excitation]
    counters = _counters(playout, steps, encoded, offset_mm, multiband=bands[imaging].max() > 1)
    single_band = (bands < bands[imaging].max()) & (imaging | (kinds == Kind.NAVIGATOR))
    images = roles.find_images(playout, steps, imaging, [*counters.values(), single_band.astype(np.intp)])
    images = _without_references(images, steps, kinds)
    counters["repetition"] = _repetitions(playout, images)

    flags = np.array([int(_FLAGS.get(kind, 0)) for kind in Kind])[kinds]
    flags[(travel < 0) & ~cartesian] |= Flag.REVERSE
    flags[single_band] |= Flag.SINGLE_BAND
    flags[[image[-1] for series in images for image in series]] |= Flag.LAST_IN_SLICE
    _follow_trains(counters, kinds)
    images = [series for series in images if not single_band[series[0][0]]]
    fov_m[1] = min(fov_m[1], encoded_m)
    return Plan(playout, axes, fov_m, encoded_m, flags, cartesian, steps, counters, offset_mm, images)


def _fov_m(playout: Playout, axes: Axes, header_mm: tuple[float, float, float]) -> Real:
    stated = playout.definitions.get("FOV")
    if isinstance(stated, np.ndarray) and len(stated) > max(axes[:2]):
        fov = stated[axes[:2]]
        fov = fov / 1000 if fov.max() > 10 else fov  # Early files have millimetres.
    else:
        fov = np.array(header_mm[:2]) / 1000
    if not (np.isfinite(fov).all() and fov.min() > 0):
        raise InputError(f"Neither {playout.path} nor the scan states the field of view. Add the definition FOV.")
    return np.asarray(fov, np.float64)


def _check_2d(playout: Playout, kz: Real, imaging: Mask) -> None:
    thickness_m = playout.excitations[playout.excitation[imaging.argmax()]].thickness_mm / 1000 or _STACK_M
    blipped = any(np.ptp(kz[adcs]) * _STACK_M > 0.5 for adcs in roles.shots_of(playout, imaging))
    if blipped or np.ptp(kz[imaging]) * thickness_m > 0.5:
        raise playout.refusal("it also encodes along the slice direction, and its pulses show only one slice or slab")


def _counters(playout: Playout, steps: Index, encoded: Mask, offset_mm: Real, *, multiband: bool) -> dict[str, Index]:
    """The label SLC counts the groups of a multiband scan, and not its slices."""
    counters = {name: playout.label(label).copy() for name, label in roles.COUNTER_LABELS.items()}
    if multiband or not np.ptp(counters["slice"][encoded]):
        pulses = [playout.excitations[number] for number in np.unique(playout.excitation[encoded])]
        places = np.sort([offset for pulse in pulses for offset in pulse.offsets_mm])
        places = places[np.diff(places, prepend=-np.inf) > _SAME_SLICE_MM]
        limits.SLICES.check(len(places))
        counters["slice"] = np.searchsorted((places[1:] + places[:-1]) / 2, offset_mm)
    if not np.ptp(counters["contrast"][encoded]) and not np.ptp(counters["set"][encoded]):
        counters["contrast"] = roles.find_contrasts(playout, steps, encoded)
    if "REP" in playout.labels:
        counters["repetition"] = playout.label("REP")
    return counters


def _without_references(images: list[list[Index]], steps: Index, kinds: Index) -> list[list[Index]]:
    """Mark as references the images without gaps that lead an accelerated series."""
    kept = []
    for series in images:
        if roles.stride_of(steps[series[-1]]) > 1:
            while roles.stride_of(steps[series[0]]) == 1:
                kinds[series.pop(0)] = Kind.REFERENCE
        kept.append(series)
    return kept


def _repetitions(playout: Playout, images: list[list[Index]]) -> Index:
    """An image that comes again under the same labels is the next repetition."""
    repetitions = playout.label("REP") * max(map(len, images))
    for series in images:
        for number, image in enumerate(series):
            repetitions[image] += number
    return repetitions


def _follow_trains(counters: dict[str, Index], kinds: Index) -> None:
    """Give navigators the counters of the line that follows them."""
    trains = np.flatnonzero(kinds <= Kind.REFERENCE)
    navigators = np.flatnonzero(np.isin(kinds, [Kind.NAVIGATOR, Kind.REFERENCE_NAVIGATOR]))
    following = trains[np.minimum(np.searchsorted(trains, navigators), len(trains) - 1)]
    for name in ("repetition", "contrast"):
        counters[name][navigators] = counters[name][following]
