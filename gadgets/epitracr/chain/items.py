"""What the gadgets pass to each other, and what goes into and comes out of the chain."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from epitracr.core.arrays import Complex, Encoded, Real
from epitracr.core.estimates import Estimates
from epitracr.mrd.description import ScanDescription
from epitracr.mrd.layout import Records
from epitracr.mrd.messages import Image, Lines


@dataclass(frozen=True, eq=False)
class Noise:
    """A noise measurement."""

    covariance: Complex
    """[coil, coil]: the mean of n n^H, in double precision."""
    coil_names: tuple[str, ...]
    """Empty where the header names none."""
    dwell_us: float
    samples: int


@dataclass(frozen=True, eq=False)
class Aids:
    """What a scan may get from outside its own stream."""

    noise: Noise | None = None
    reference: tuple[ScanDescription, Iterable[Lines]] | None = None
    maps: Complex | None = None
    """[slice, coil, y, x] over the encoded FOV, as a plain inverse FFT of the unwhitened lines shows it."""
    keep_noise: Callable[[Noise], None] | None = None
    """Called with the noise of a measurement that holds nothing else. Without it, such a stream is refused."""


class FrameKey(NamedTuple):
    """The counters of one image. The repetition keeps counting where MRD's 16 bits wrap."""

    repetition: int
    slice: int
    contrast: int = 0
    phase: int = 0
    set: int = 0
    average: int = 0

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {value}" for name, value in self._asdict().items() if value or name in ("repetition", "slice")
        )


@dataclass(frozen=True)
class Notice:
    """A message for the user. Every gadget passes these on. `lost` means that an image is missing."""

    level: Literal["info", "warning", "lost"]
    text: str
    key: FrameKey | None = None
    """The image that was lost, if it is one in particular."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The complete lines of one image, sorted into shots."""

    key: FrameKey
    heads: Records
    """[line]: the acquisition header of each echo."""
    encoded: Encoded
    reference: Encoded | None = None
    """The same object for as long as the slice's reference stays the same."""
    whitening: Complex | None = None
    """[live coil, coil], for image, navigator and reference lines alike. Not yet applied: the correction folds it
    into its coil compression."""
    received: float = 0.0
    """`Lines.received` of the last line."""


@dataclass(frozen=True, eq=False)
class Corrected:
    """A frame without its ghost, at the acquired resolution."""

    frame: Frame
    pixels: Complex
    """[rows, width] over the encoded FOV, zero-filled. One scale holds for the whole run."""
    estimates: Estimates
    ghost: float
    """RMS outside the object over the image's maximum, in percent; NaN if the object fills the FOV."""
    warnings: tuple[str, ...] = ()
    uncorrected: Complex | None = None
    """The same image without the correction, if it was asked for."""


@dataclass(frozen=True, eq=False)
class CorrectedLines:
    """A frame's whitened lines on a Cartesian grid, without their errors: [line, coil, kx], kx = 0 at width // 2."""

    frame: Frame
    lines: Complex
    reference_lines: Complex | None
    """Those of `frame.reference`, the first time that it is seen."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sampling:
    """How an image was sampled, as its lines show it."""

    shots: int
    acceleration: int
    lines: int
    blip: int
    """+1 if ky rises along the echo train, -1 if it falls, 0 if the shots differ."""
    turned: bool
    """Whether both in-plane axes were reversed against a plain inverse FFT."""
    start_tick: int
    """The time stamp of the first line."""
    stride: int = 1
    """The ky steps from one echo of a shot to the next."""


@dataclass(frozen=True, eq=False)
class Result:
    """A finished image and the figures that go with it."""

    key: FrameKey
    image: Image
    estimates: Estimates
    sampling: Sampling
    ghost: float
    warnings: tuple[str, ...] = ()
    clipped: int = 0
    """Pixels that did not fit into uint16."""
    uncorrected: Real | None = None
    """Magnitude without the correction, on the image's grid and scale, if it was asked for."""
    received: float = 0.0
