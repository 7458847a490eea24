"""The correction for Python callers who hold their data in arrays."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from epitracr.chain import correct as gadget
from epitracr.chain.finish import filled
from epitracr.configuration import as_settings
from epitracr.data.arrays import Complex, Index, Real
from epitracr.data.frame import Frame, FrameKey, Notice
from epitracr.data.headers import ACQUISITION_HEAD
from epitracr.data.kspace import Echoes, KSpace, Trajectory
from epitracr.data.result import Corrected
from epitracr.errors import InputError, UsageError
from epitracr.formats.maps import check_maps


@dataclass(frozen=True, eq=False)
class Correction:
    """Ghost-free images and their estimates. Set = 2 * shot + (1 if reversed); set 0 is the reference and reads 0."""

    image: Complex
    """[repetition, y, x], with the centre of the FOV at pixel N // 2."""
    delay: Real
    """[repetition, set], in k-space steps."""
    phase: Real
    """[repetition, set], in radians."""


def correct(
    kspace: ArrayLike,
    settings: str | Path | Mapping[str, object] | None = None,
    *,
    shots: int = 1,
    acceleration: int = 1,
    centre_line: int | None = None,
    first_reversed: bool = False,
    kx: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    maps: ArrayLike | None = None,
) -> Correction:
    """Remove the ghost from the repetitions of one slice, each starting from the estimates of the one before.

    Parameters
    ----------
    kspace
        Complex [repetition, coil, line, sample]: the measured lines in order of ky, with white noise across the coils.
        One frame may lack the first axis; the results always have it.
    settings
        A preset, a settings file, or settings such as `{"correction.model": "linear"}`. Those of `correction`,
        `coils.max_snr_loss`, `output.combine` and `output.partial_fourier` apply.
    shots
        Line n belongs to shot `n % shots`, and the echoes of each shot alternate in direction.
    acceleration
        The ky steps from one line to the next. Above 1, `reference` or `maps` is needed.
    centre_line
        The line at ky = 0; by default the middle one. With partial Fourier, the longer side decides the matrix.
    first_reversed
        Whether the first line of each shot is a reversed echo.
    kx
        [sample]: where a forward line's samples lie, in k-space steps, for ramp-sampled or oversampled readouts.
        Reversed lines are then in time order, at `-kx`. Without it, all lines are on the Cartesian grid in order of
        kx, with kx = 0 at sample N // 2.
    reference
        Complex [coil, line, sample]: fully sampled Cartesian k-space of the same FOV, with its centre at N // 2.
    maps
        Complex coil maps [coil, y, x] of any resolution.

    Raises
    ------
    InputError
        For arrays or settings that cannot be used, and for a frame that allows no image.

    Warns
    -----
    UserWarning
        For an image that is in doubt.
    """
    chosen = as_settings(settings)
    series = _complex(kspace, "kspace", "[repetition, coil, line, sample]", (3, 4))
    series = series.reshape(-1, *series.shape[-3:])
    lines, samples = series.shape[2:]
    if not (shots >= 1 and acceleration >= 1 and lines >= 2 * shots):
        raise UsageError(f"shots and acceleration must be at least 1, and {lines} lines allow {lines // 2} shot(s).")
    if centre_line is not None and not 0 <= centre_line < lines:
        raise UsageError(f"centre_line is {centre_line}, but the lines run from 0 to {lines - 1}.")
    number = np.arange(lines)
    ky = acceleration * (number - (lines // 2 if centre_line is None else centre_line))
    rows = acceleration * lines if centre_line is None else 2 * max(-int(ky[0]), int(ky[-1]) + acceleration)
    reverse, shot = number // shots % 2 != first_reversed, number % shots
    readout, heads = _readout(kx, samples), np.zeros(lines, ACQUISITION_HEAD)
    calibration = None if reference is None else _reference(reference)
    frames = (
        Frame(FrameKey(repetition, 0), heads, KSpace(_echoes(data, ky, reverse, shot), readout, rows), calibration)
        for repetition, data in enumerate(series)
    )
    given = None if maps is None else check_maps(_complex(maps, "maps", "[coil, y, x]", (3,)))
    with threadpool_limits(1):
        results = list(_checked(gadget.correct(frames, chosen, maps=given)))
    fill = "zero-fill" if chosen.output.combine == "rss" else chosen.output.partial_fourier
    return Correction(
        np.stack([filled(result.pixels, result.frame, fill) for result in results]),
        np.stack([result.estimates.delay for result in results]),
        np.stack([result.estimates.phase for result in results]),
    )


def _complex(values: ArrayLike, name: str, axes: str, ranks: tuple[int, ...]) -> Complex:
    array = np.asarray(values)
    if array.dtype.kind != "c" or array.ndim not in ranks or not array.size or min(array.shape[-2:]) < 4:
        raise InputError(f"{name} is {array.dtype} of the shape {array.shape}. Give complex {axes}, at least 4 x 4.")
    return array


def _echoes(data: Complex, ky: Index, reverse: ArrayLike, shot: ArrayLike) -> Echoes:
    lines = np.ascontiguousarray(data.swapaxes(0, 1), np.complex64)
    return Echoes((lines,), ky, np.full(len(ky), reverse, np.bool_), np.full(len(ky), shot, np.intp))


def _readout(kx: ArrayLike | None, samples: int) -> Trajectory:
    if kx is None:
        return Trajectory(np.tile(np.arange(samples, dtype=np.float64) - samples // 2, (2, 1)), samples)
    k = np.asarray(kx, np.float64)
    if k.shape != (samples,) or not (np.isfinite(k).all() and (np.diff(k) > 0).all()):
        raise InputError(f"kx must hold {samples} rising values, one for each sample of a forward line.")
    width = round(float(np.ptp(k) + np.diff(k).min()))
    if not 4 <= width <= samples:
        raise InputError(f"kx spans {np.ptp(k):.3g} with {samples} samples. Give it in k-space steps (cycles per FOV).")
    return Trajectory(np.stack([k, -k]), width)


def _reference(reference: ArrayLike) -> KSpace:
    data = _complex(reference, "reference", "[coil, line, sample]", (3,))
    _, lines, samples = data.shape
    return KSpace(_echoes(data, np.arange(lines) - lines // 2, False, 0), _readout(None, samples), lines)


def _checked(items: Iterable[Corrected | Notice]) -> Iterator[Corrected]:
    for item in items:
        if isinstance(item, Corrected):
            for text in item.warnings:
                warnings.warn(f"Repetition {item.frame.key.repetition}: {text}", stacklevel=3)
            yield item
        elif item.level == "lost":
            raise InputError(item.text)
        elif item.level == "warning":
            warnings.warn(item.text, stacklevel=3)
