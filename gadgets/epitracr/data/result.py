"""What the correction finds and makes."""

from dataclasses import dataclass
from typing import Literal

from epitracr.data.arrays import Complex, Real
from epitracr.data.description import Diffusion
from epitracr.data.frame import Frame, FrameKey
from epitracr.data.headers import TICK_SECONDS
from epitracr.data.messages import Image


@dataclass(frozen=True, eq=False)
class Estimates:
    """The errors of one frame. Every array has one value for each echo set; a set without lines reads 0."""

    delay: Real
    phase: Real
    delay_error: Real
    """One standard deviation; NaN where the method gives none."""
    phase_error: Real
    source: str
    """Where the values come from: `fit`, `shared`, `navigator`, `edges`, `neighbour`, `previous` or `none`."""
    steps: int = 0
    """Iterations that the solver took."""
    unexplained: float = float("nan")
    """The share of the signal energy that the model leaves unexplained."""
    drift: float = 0.0
    """The frequency drift that was removed, in radians from one echo to the next."""
    terms: tuple[str, ...] = ()
    """The terms in use beyond delay and phase."""
    field_hz: tuple[float, ...] = ()
    """Each shot's mean field over the object, against the slice's first frame. Empty if it was not measured."""


@dataclass(frozen=True)
class SelfCheck:
    """The one judgement of an image. Whatever tells the user of its quality rests on this."""

    grade: Literal["good", "check", "bad"] = "good"
    """Any but `good` comes with a warning that names the cause."""
    unexplained: float = float("nan")
    """The RMS of what the model leaves unexplained beyond the noise, in percent of the signal's."""
    artefact: float = float("nan")
    """The RMS of ghosts and aliasing in the picture beyond the noise, in percent of the object's brightness."""
    has_signal: bool = True
    """False for noise alone, as in a slice beyond the head or a volume without RF. That is no fault in itself."""
    spike: bool = False


@dataclass(frozen=True, eq=False)
class Separation:
    """How well a multiband slice is told from the others of its group. Both maps are [y, x], on the image's grid."""

    g_factor: Real
    """The noise over that of the slice alone at the same number of lines."""
    leakage: Real
    """The signal that arrives from the other slices, as a share of the group's brightness."""


@dataclass(frozen=True, eq=False)
class Corrected:
    """A slice without its ghost, at the acquired resolution. Of a group, `frame` has this slice's key and position."""

    frame: Frame
    pixels: Complex
    """[rows, width] over the encoded FOV, zero-filled. One scale holds for the whole run."""
    estimates: Estimates
    ghost: float
    """RMS outside the object over the image's maximum, in percent; NaN if the object fills the FOV."""
    warnings: tuple[str, ...] = ()
    uncorrected: Complex | None = None
    """The same image without the correction, if it was asked for."""
    check: SelfCheck = SelfCheck()
    separation: Separation | None = None
    """With a multiband slice's first image, if `uncorrected` was asked for."""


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
    multiband: int = 1
    """The slices that are excited at once."""
    tick_seconds: float | None = TICK_SECONDS
    """The unit of `start_tick`; None if the scan does not prove it."""
    blip_proven: bool = True
    """False where a converter may have turned the train round."""
    dummy_volumes: int = 0
    """The volumes whose lines arrived marked as dummies."""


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
    check: SelfCheck = SelfCheck()
    single_band: bool = False
    """Whether it belongs to a multiband scan's single-band reference, which is a series of its own."""
    separation: Separation | None = None
    diffusion: Diffusion | None = None
