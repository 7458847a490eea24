"""Find the unit of the time stamps, which the standard leaves to the vendor."""

from collections.abc import Callable
from itertools import product

import numpy as np

from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame
from epitracr.data.headers import TICK_SECONDS
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.vendors import vendor_of

_TICKS = (TICK_SECONDS, 1e-3, 1e-4, 1e-5, 1e-6)
"""Siemens' tick, which many writers copy, and the decimal ones. They lie at least a factor of 2.5 apart."""
_GATED = 0.3
"""How far a gated volume may miss TR: well under the 58% at which the next tick would fit as well."""


class Clock:
    """Proves the tick from the echo spacing along a train, or from TR between repetitions."""

    def __init__(self, description: ScanDescription) -> None:
        vendor = vendor_of(description)
        self._description, self._tick, self._usable = description, vendor.tick_seconds, vendor.stamps_acquisition
        self._last: Frame | None = None
        """The latest frame of the first slice."""

    def tick_seconds(self, frame: Frame) -> float | None:
        """Take in the next frame, and return the tick if the frames so far prove it."""
        last = self._last
        if self._usable and self._tick is None and (last is None or last.key[1:] == frame.key[1:]):
            self._tick = _along_train(frame) or (self._between(last, frame) if last else None)
            self._last = None if self._tick else frame
        return self._tick

    def _between(self, last: Frame, frame: Frame) -> float | None:
        volumes, tr_ms = frame.key.repetition - last.key.repetition, self._description.tr_ms
        if volumes < 1 or not tr_ms or tr_ms[0] <= 0:
            return None
        ticks = (int(frame.heads["acquisition_time_stamp"][0]) - int(last.heads["acquisition_time_stamp"][0])) / volumes
        encoding, shots = encoding_of(self._description, frame.heads), int(frame.kspace.echoes.shot.max()) + 1
        # TR is that of a shot, but some writers give that of a volume or of a slice.
        counts = product((shots, 1), (encoding.count("average"), 1), (1, encoding.count("slice")))
        periods = [tr_ms[0] / 1000 * a * b * c for a, b, c in counts]
        exact = _only(lambda tick: any(abs(ticks * tick - period) <= 0.01 * period + tick for period in periods))
        return exact or _only(lambda tick: abs(ticks * tick - periods[0]) <= _GATED * periods[0])


def _along_train(frame: Frame) -> float | None:
    echoes = frame.kspace.echoes
    first, last = np.flatnonzero(echoes.shot == echoes.shot[0])[[0, -1]]
    stamps = frame.heads["acquisition_time_stamp"]
    ticks = int(stamps[last]) - int(stamps[first])
    if ticks < 2 or not frame.echo_spacing:
        return None
    seconds = frame.echo_spacing * int(echoes.echo[last] - echoes.echo[first])
    # A spacing that was taken from the trapezoid lacks any pause for the blip.
    return _only(lambda tick: abs(ticks * tick - seconds) <= 0.15 * seconds + tick)


def _only(fits: Callable[[float], bool]) -> float | None:
    ticks = [tick for tick in _TICKS if fits(tick)]
    return ticks[0] if len(ticks) == 1 else None
