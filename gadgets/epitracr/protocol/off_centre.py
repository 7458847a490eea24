"""Give each slice of a ramp-sampled scan the readout for its own offset from the isocentre."""

from dataclasses import replace

import numpy as np

from epitracr.data.arrays import Complex
from epitracr.data.headers import Records
from epitracr.data.kspace import Echoes, Trajectory
from epitracr.encoding.trapezoid import edge_spread, off_centre_factors
from epitracr.protocol import limits
from epitracr.protocol.timing import ReadoutTiming

_USUAL_SIGN = -1
"""Gadgetron's, in which x runs against `read_dir`."""
_CLEARLY_SHARPER = 0.98
"""Field gradients alone were seen to make the wrong sign look up to 1.5% sharper."""
_TRIALS = 4
_TRIAL_COILS = 8


class OffCentre:
    """The readouts of one scan. Equal offsets share one object.

    No header says which way x runs, or whether the receiver has followed the ramps itself. So the first slices are
    tried with either sign and with none, and the sharpest is taken. A vendor's known sign is kept unless another is
    clearly sharper.
    """

    def __init__(self, timing: ReadoutTiming, fov_mm: float, mode: str, known_sign: int | None) -> None:
        wanted = timing.source == "trapezoid" if mode == "auto" else mode == "on" and timing.source != "flat"
        self._centred = timing.readout
        self._fov_mm = fov_mm if wanted else 0.0
        self._known_sign = known_sign
        self._signs = [known_sign or _USUAL_SIGN, -(known_sign or _USUAL_SIGN)] + [0] * (mode == "auto")
        """Those that are still possible, the one in use first."""
        self._trials = 0
        self._by_offset: dict[float, Trajectory] = {0.0: timing.readout}
        self._by_slice: dict[int, Trajectory] = {}

    def readout(self, head: Records, echoes: Echoes) -> Trajectory:
        """Return the readout of the slice that these lines belong to. It stays the same for the whole run."""
        number = int(head["idx"]["slice"][0])
        if number not in self._by_slice:
            limits.SLICES.check(len(self._by_slice) + 1)
            offset = self._offset(head)
            if offset and len(self._signs) > 1 and self._trials < _TRIALS:
                self._try_signs(offset, echoes)
            offset *= self._signs[0]
            if offset not in self._by_offset:
                self._by_offset[offset] = replace(self._centred, demodulation=self._factors(offset))
            self._by_slice[number] = self._by_offset[offset]
        return self._by_slice[number]

    def _offset(self, head: Records) -> float:
        """Return the distance along the readout in FOVs, rounded so that the slices of a stack agree."""
        vectors = np.array([head["position"][0], head["read_dir"][0]], dtype=np.float64)
        if not (self._fov_mm > 0 and np.isfinite(vectors).all()):
            return 0.0
        return round(float(vectors[0] @ vectors[1]), 2) / self._fov_mm

    def _factors(self, offset: float) -> Complex:
        forward = self._centred.k[0]
        side = 1 if forward[-1] > forward[0] else -1
        return off_centre_factors(side * forward, side * offset)

    def _try_signs(self, offset: float, echoes: Echoes) -> None:
        self._trials += 1
        polarity = int(echoes.reverse[0])
        lines = np.concatenate(echoes.blocks)[echoes.sets == echoes.sets[0]]
        strength = np.abs(lines).max(axis=(0, 2))
        if not 0 < strength.max() < np.inf:
            return
        lines = lines[:, np.argsort(strength)[-_TRIAL_COILS:]] / strength.max()
        k, width = self._centred.k[polarity], self._centred.width
        spread = {sign: edge_spread(lines * self._factors(sign * offset)[polarity], k, width) for sign in self._signs}
        best = min(spread, key=spread.__getitem__)
        if self._known_sign and spread[best] >= _CLEARLY_SHARPER * spread[self._known_sign]:
            best = self._known_sign
        clear = spread[best] < _CLEARLY_SHARPER * max(spread.values())
        self._signs = [best] + [sign for sign in self._signs if sign != best and not clear]
