"""Whitening of the receive channels."""

import numpy as np

from epitracr.data.arrays import Complex, Mask

_DEAD = 1e-6
"""A noise power below this share of the typical one is no measurement."""
_SAMPLES_PER_COIL = 4
"""With fewer samples, the measured correlations do more harm than good."""


def live_channels(covariance: Complex) -> Mask:
    """Tell which channels deliver noise."""
    power = covariance.diagonal().real
    if not power.any():
        return np.zeros(len(power), dtype=np.bool_)
    return np.asarray(power > _DEAD * np.median(power[power > 0]))


def whitening_matrix(covariance: Complex, samples: int) -> Complex:
    """Return W [live coil, coil] with W C W^H = 1, for a covariance C measured from `samples` samples.

    Of all such matrices this is the one that mixes the channels least. Combinations of channels that hold no noise,
    as when one is a copy of another, are removed instead of amplified.
    """
    live = live_channels(covariance)
    deviation = np.sqrt(covariance.diagonal().real[live])
    matrix = np.zeros((len(deviation), len(covariance)), dtype=np.complex128)
    mixing = np.eye(len(deviation))
    if samples >= _SAMPLES_PER_COIL * len(deviation):
        power, modes = np.linalg.eigh(covariance[np.ix_(live, live)] / np.outer(deviation, deviation))
        kept = power > _DEAD
        mixing = (modes[:, kept] / np.sqrt(power[kept])) @ modes[:, kept].conj().T
    matrix[:, live] = mixing / deviation
    return matrix
