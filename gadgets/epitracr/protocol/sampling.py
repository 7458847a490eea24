"""Tell how a frame was sampled, from its lines and from how they were read."""

from dataclasses import dataclass

import numpy as np

from epitracr.data.arrays import Index
from epitracr.data.frame import Frame
from epitracr.data.result import Sampling
from epitracr.protocol.shots import Polarity
from epitracr.protocol.vendors.generic import Vendor


@dataclass(frozen=True, eq=False, kw_only=True)
class SortedFrame(Frame):
    """A frame that also tells how its lines were read."""

    polarity: Polarity
    path_source: str
    """`ReadoutTiming.source`."""
    vendor: Vendor
    tick_seconds: float | None = None
    dummy_volumes: int = 0


def sampling_of(frame: Frame, *, turned: bool) -> Sampling:
    """Tell how a frame was sampled."""
    echoes = frame.kspace.echoes
    jumps = np.diff(echoes.ky)[echoes.shot[1:] == echoes.shot[:-1]]
    jumps = jumps if jumps.size else np.diff(echoes.ky)
    read = frame if isinstance(frame, SortedFrame) else None
    vendor = read.vendor if read else Vendor()
    return Sampling(
        shots=int(echoes.shot.max()) + 1,
        acceleration=_stride(echoes.ky),
        lines=len(echoes.ky),
        blip=int(jumps.min() > 0) - int(jumps.max() < 0),
        turned=turned,
        start_tick=int(frame.heads["acquisition_time_stamp"][0]) if vendor.stamps_acquisition else 0,
        stride=int(np.abs(jumps).min()),
        multiband=len(frame.group.bands) if frame.group else 1,
        tick_seconds=read.tick_seconds if read else None,
        blip_proven=vendor.keeps_train_order,
        dummy_volumes=read.dummy_volumes if read else 0,
    )


def is_partial_fourier(frame: Frame) -> bool:
    """Tell whether one side of k-space is clearly shorter than the other."""
    ky = frame.kspace.echoes.ky
    low, high = int(ky.min()), int(ky.max())
    return low < 0 < high and abs(low + high) > 2 * _stride(ky)


def _stride(ky: Index) -> int:
    return int(ky.max() - ky.min()) // (len(ky) - 1)
