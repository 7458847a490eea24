"""How much of a collapsed frame a set of slices leaves unexplained, for each step of the blips."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from epitracr.data.arrays import Complex, Real, adjoint, phasor, positions, sum_of_squares
from epitracr.protocol.multiband.blips import SharedPhase
from epitracr.protocol.multiband.centre import COLUMNS, DELAYS, Centre

_SWEEPS = 4
"""Of the alternating fits, which start close to their result."""
_NARROW = 3
"""Steps along kx within which lines are compared. A head that moves by 2% of the FOV changes them by under 10%."""
_FAINT = 0.01
"""The share of a reference's mean power below which its pixels explain nothing."""


class Fit(NamedTuple):
    """The outcome for one step."""

    unexplained: float
    """A share of the frame's energy."""
    shared: SharedPhase


def against_lines(frame: Centre, bands: Sequence[Centre], steps: Sequence[Fraction]) -> list[Fit]:
    """Fit each line as the sum of that line of the single-band frames, in which ghosts and distortion are the same.

    Each band has a constant phase of its own, and each line a factor that all bands share.
    """
    narrow = phasor(-2 * np.pi * np.outer(np.arange(-_NARROW, _NARROW + 1), positions(COLUMNS)))
    lines = np.stack([(narrow @ one.lines).reshape(len(one.lines), -1) for one in (frame, *bands)], -1)
    products = adjoint(lines).astype(np.complex128) @ lines
    # Unweighted, the three strongest lines would decide, which are less than a cycle of the blips.
    products /= np.sqrt(products[:, :1, :1].real) + 1e-12
    total = products[:, 0, 0].real.sum() + 1e-12
    turns = np.multiply.outer(np.array(steps, float), np.outer(frame.number, np.arange(len(bands))))
    shifts = np.exp(-2j * np.pi * turns)
    gram = shifts.conj()[..., :, None] * products[:, 1:, 1:] * shifts[..., None, :]
    seen = shifts.conj() * products[:, 1:, 0]
    weights = _solved(gram, seen) * np.sqrt(np.einsum("lbb->lb", products[:, 1:, 1:]).real)
    phases = np.linalg.svd(weights, full_matrices=False)[2][:, 0]
    for _ in range(_SWEEPS):
        phases = np.exp(1j * np.angle(phases))
        overlap = np.einsum("sb,slb->sl", phases.conj(), seen)
        factors = overlap / (np.einsum("sa,slab,sb->sl", phases.conj(), gram, phases).real + 1e-12)
        phases = _solved(
            np.einsum("sl,slab->sab", np.abs(factors) ** 2, gram), np.einsum("sl,slb->sb", factors.conj(), seen)
        )
    explained = (factors.conj() * overlap).real.sum(axis=1)
    fits = []
    for step, own, share in zip(steps, overlap, explained / total, strict=True):
        # Motion along y and a drift of the frequency add a slope. The blips repeat, and so add none.
        period = step.denominator
        slope = np.angle(np.vdot(own[:-period], own[period:])) / period
        apart = frame.sets * (period % 2)
        fits.append(Fit(1 - float(share), SharedPhase(own * np.exp(-1j * slope * frame.number), frame.number, apart)))
    return fits


def _solved(gram: Complex, right: Complex) -> Complex:
    """Solve normal equations. The ridge holds bands that are empty or alike."""
    ridge = 1e-4 * np.einsum("...bb->...", gram).real[..., None, None] + 1e-30
    return np.asarray(np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), right[..., None])[..., 0])


def against_coils(frames: Sequence[Centre], bands: Sequence[Centre], steps: Sequence[Fraction]) -> list[Fit]:
    """Fit each pixel as a mixture of the references' coil vectors, which holds for any contrast and phase.

    `frames` is one collapsed frame, or one frame for each band. The lines of each place in the blips' cycle and of
    each echo set have a phase of their own. Without navigators, the delay of the reversed echoes is searched too.
    """
    first, frames = frames[0], [frame.navigated() for frame in frames]
    navigated = first.navigator_phase is not None
    delays = DELAYS[::4] if first.reverse.any() and not navigated else np.zeros(1)
    y = np.arange(len(first.ky)) / len(first.ky) / first.acceleration
    aliases = (y[:, None] + np.arange(first.acceleration) / first.acceleration).ravel()
    waves, x = first.waves(y), positions(COLUMNS)[::2]
    faint = _FAINT * np.mean([sum_of_squares(band.image()).mean() for band in bands]) + 1e-12
    weight = sum(sum_of_squares(frame.lines[:, ::2]).sum(1) for frame in frames) * sum_of_squares(waves.T)
    fits = []
    for step in steps:
        vectors = [
            np.tensordot(band.waves(aliases - place * float(step) / first.acceleration), band.lines[:, ::2], axes=1)
            .reshape(len(y), first.acceleration, len(x), -1)
            .swapaxes(1, 2)
            for place, band in enumerate(bands)
        ]
        cycle = lcm(step.denominator, 2)
        _, example, member = np.unique(first.sets * cycle + first.number % cycle, True, True)
        split = (waves[:, None] * (member == np.arange(len(example))[:, None])).reshape(-1, len(member))
        mixtures = vectors if len(frames) > 1 else [np.concatenate(vectors, axis=2)]
        explained = sum(
            _explained(np.tensordot(split, frame.lines[:, ::2], axes=1), mixture, faint)
            for frame, mixture in zip(frames, mixtures, strict=True)
        )
        late = phasor(2 * np.pi * np.multiply.outer(np.outer(delays, x), first.reverse[example]))
        factors, most = _best_phases(np.einsum("dxa,xab,dxb->dab", late, explained, late.conj()))
        apart = first.sets * (step.denominator % 2 or not navigated)
        shared = SharedPhase(factors[member] * np.sqrt(weight), first.number, apart)
        fits.append(Fit(1 - most / (float(np.sum(weight)) + 1e-12), shared))
    return fits


def _explained(images: Complex, vectors: Complex, faint: float) -> Complex:
    """Return [x, part, part]: the energy of images [y * part, x, coil] in the span of `vectors` [y, x, alias, coil]."""
    parts = images.reshape(len(vectors), -1, *images.shape[1:]).transpose(0, 2, 3, 1)
    seen = vectors.conj() @ parts
    gram = vectors.conj() @ vectors.swapaxes(2, 3) + np.float32(faint) * np.eye(vectors.shape[2], dtype=np.float32)
    return np.asarray((adjoint(seen) @ np.linalg.solve(gram, seen)).sum(axis=0).conj())


def _best_phases(forms: Complex) -> tuple[Complex, float]:
    """Return the unit factors v with the largest v^H form v over all `forms`, and that value."""
    between = forms * (1 - np.eye(forms.shape[1]))
    factors = np.exp(1j * np.angle(np.linalg.eigh(between)[1][..., -1]))
    for part in list(range(forms.shape[1])) * _SWEEPS:
        factors[:, part] = np.exp(1j * np.angle((between[:, part] * factors).sum(axis=1)))
    values: Real = np.einsum("da,dab,db->d", factors.conj(), forms, factors).real
    return factors[values.argmax()], float(values.max())
