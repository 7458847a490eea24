"""Tell without any reference whether several slices overlap in a frame."""

from collections.abc import Sequence

import numpy as np

from epitracr.coils.compression import principal_coils
from epitracr.data.arrays import adjoint
from epitracr.data.kspace import KSpace
from epitracr.encoding.readout import mix_coils, readout_operator
from epitracr.encoding.segmented import Segments

_PATCH = 2
_COILS = 12
_SINGLE, _OVERLAP = 5.5, 0.001
"""A coil varies within a patch, which gives a single slice up to 5.2 over its pixels. Made groups add 0.0036 or more
with a CAIPI shift, and 0.0015 without. Slices that lie close together have the same coil vectors, and add nothing."""


def slices_overlap(frames: Sequence[KSpace]) -> bool:
    """Tell whether most of these frames are collapsed."""
    limit = _OVERLAP + _SINGLE / (frames[0].rows * frames[0].readout.width)
    return bool(np.median([excess_rank(kspace) for kspace in frames[:: len(frames) // 4 + 1]]) > limit)


def excess_rank(kspace: KSpace) -> float:
    """Return the share of the signal that one slice cannot explain, or 0 if the coils are too few to tell.

    Whatever the ghost, the echo sets of one slice show the same few aliases in each small patch, and so as many coil
    vectors. Each further slice adds its own.
    """
    echoes = kspace.echoes
    samples = np.concatenate(echoes.blocks).swapaxes(1, 2)
    if not (np.isfinite(samples).all() and samples.any()):
        return 0.0
    coils, size = principal_coils(samples)
    segments = Segments.of(echoes.ky, echoes.sets, kspace.rows)
    mixing = (coils[:_COILS] / size).astype(np.complex64)
    cells, width = len(segments.row) // _PATCH, kspace.readout.width // _PATCH
    if len(mixing) < segments.period + 2 or not cells * width:
        return 0.0
    folded = segments.fold(readout_operator(kspace.readout)(mix_coils(echoes, mixing), echoes))
    patches = folded[: cells * _PATCH, : width * _PATCH].reshape(cells, _PATCH, width, -1, len(mixing)).swapaxes(1, 2)
    patches = patches.reshape(cells * width, -1, len(mixing))
    power = np.linalg.eigvalsh(adjoint(patches) @ patches)[:, ::-1].astype(np.float64)
    # The faintest patches hold noise alone, or hardly more.
    beyond = power[:, segments.period]
    return float(max(0, (beyond - 2 * np.quantile(beyond, 0.1)).sum() / power.sum()))
