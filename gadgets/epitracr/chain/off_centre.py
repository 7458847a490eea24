"""Give each slice of a ramp-sampled scan the readout for its own offset from the isocentre."""

from dataclasses import replace

import numpy as np

from epitracr.chain import limits
from epitracr.chain.readout import Path
from epitracr.core.arrays import Echoes, Readout
from epitracr.core.trapezoid import off_centre_factors
from epitracr.mrd.layout import Records


class OffCentre:
    """The readouts of one scan. Equal offsets share one object."""

    def __init__(self, path: Path, fov_mm: float, mode: str, *, turned: bool) -> None:
        wanted = path.source == "trapezoid" if mode == "auto" else mode == "on" and path.source != "flat"
        self._centred = path.readout
        self._per_mm = (-1 if turned else 1) / fov_mm if wanted and fov_mm > 0 else 0.0
        self._by_offset: dict[float, Readout] = {0.0: path.readout}
        self._by_slice: dict[int, Readout] = {}

    def readout(self, head: Records, echoes: Echoes) -> Readout:
        """Return the readout of the slice that these lines belong to. It stays the same for the whole run."""
        number = int(head["idx"]["slice"][0])
        if number not in self._by_slice:
            limits.SLICES.check(len(self._by_slice) + 1)
            with np.errstate(all="ignore"):
                millimetres = float(np.nan_to_num(head["position"][0] @ head["read_dir"][0], posinf=0, neginf=0))
            offset = round(millimetres, 2) * self._per_mm
            if offset not in self._by_offset:
                self._by_offset[offset] = self._shifted(offset)
            self._by_slice[number] = self._by_offset[offset]
        return self._by_slice[number]

    def _shifted(self, offset: float) -> Readout:
        forward = self._centred.k[0]
        side = 1 if forward[-1] > forward[0] else -1
        return replace(self._centred, demodulation=off_centre_factors(side * forward, side * offset))
