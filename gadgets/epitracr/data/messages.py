"""The data that an MRD stream or file holds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from epitracr.data.arrays import Complex, Real

if TYPE_CHECKING:  # `epitracr ping` comes here, and does without the ismrmrd package.
    from epitracr.data.headers import Records


@dataclass(frozen=True, eq=False)
class Lines:
    """Consecutive acquisitions of one shape.

    The arrays may be read-only views of a read buffer, which is never reused. Where a source cuts
    the stream into blocks is chance, and no result may depend on it.
    """

    head: "Records"
    """[line] of `ACQUISITION_HEAD`."""
    data: Complex
    """complex64 [line, coil, sample]."""
    trajectory: Real | None = None
    """float32 [line, sample, dimension]."""
    received: float = 0.0
    """`time.monotonic()` when the block came off a socket; 0 for a file."""

    def __len__(self) -> int:
        return len(self.head)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Lines":
        trajectory = None if self.trajectory is None else self.trajectory[which]
        return Lines(self.head[which], self.data[which], trajectory, self.received)


@dataclass(frozen=True, eq=False)
class Image:
    """An MRD image. Writers take data type, matrix size and channel count from the pixels."""

    head: "Records"
    """One `IMAGE_HEAD`, as an array of shape ()."""
    pixels: NDArray[Any]
    """[y, x]; an image of another program with several channels or partitions is [channel, z, y, x]."""
    meta: dict[str, list[str]] = field(default_factory=dict)
