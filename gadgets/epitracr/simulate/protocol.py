"""What to simulate. Every field has a default, and a group may also be given as a dictionary.

Pairs are in the order (y, x). Delays are in k-space steps and phases in radians.
"""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat
from pydantic.dataclasses import dataclass

_CHECKED = ConfigDict(extra="forbid", allow_inf_nan=False)
Count = Annotated[int, Field(ge=1, le=1024)]
Size = Annotated[int, Field(ge=8, le=1024)]
Share = Annotated[float, Field(ge=0.5, le=1.0)]
Oversampling = Annotated[int, Field(ge=1, le=4)]


@dataclass(frozen=True, config=_CHECKED)
class Readout:
    """The readout gradient and its samples."""

    oversampling: Oversampling = 2
    ramp_us: Annotated[int, Field(ge=0, le=250)] = 160
    """Rise and fall time within a lobe of 560 us, of which 496 are sampled. 0: a flat readout."""
    stated_in: Literal["header", "trajectory", "nowhere"] = "header"
    unit: Literal["normalised", "steps", "radians", "1/m", "rad/m"] = "normalised"
    """Of the trajectory. normalised spans -0.5 to 0.5."""
    dimensions: Annotated[int, Field(ge=1, le=3)] = 1
    """Of the trajectory."""
    polarity: Literal["forward-first", "reversed-first", "flyback"] = "forward-first"


@dataclass(frozen=True, config=_CHECKED)
class PhaseEncoding:
    """Which lines are measured."""

    blip: Literal[1, -1] = 1
    partial_fourier: Share = 1.0
    """The share of k-space that is measured. The early lines are left out."""
    centre_offset: Annotated[int, Field(ge=-4, le=4)] = 0
    """Lines from the middle of the encoded matrix to the centre of k-space."""
    oversampling: Annotated[float, Field(ge=0.0, le=1.0)] = 0.0
    """0.25 encodes a FOV that is a quarter larger than the image's."""
    resolution: Share = 1.0


@dataclass(frozen=True, config=_CHECKED)
class Slices:
    """The stack, in LPS millimetres."""

    count: Count = 1
    thickness_mm: PositiveFloat = 3.0
    gap_mm: NonNegativeFloat = 1.0
    interleaved: bool = False
    """Every second position first. The slice counter follows the order in time."""
    shots_interleaved: bool = True
    """Whether each shot visits all slices before the next shot begins."""
    angles_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Turns of an axial stack about L, then P, then S."""
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, config=_CHECKED)
class Coils:
    """The receive array and its noise."""

    count: Count = 8
    noise: NonNegativeFloat = 0.002
    """RMS noise of an unaccelerated image, as a share of its maximum."""
    correlation: Annotated[float, Field(ge=0.0, lt=1.0)] = 0.0
    """Of the noise in neighbouring channels. Above 0 the channels also differ in their level of noise."""
    noise_lines: NonNegativeInt = 0
    dead: tuple[NonNegativeInt, ...] = ()
    """Coils that deliver zeros."""
    order: tuple[NonNegativeInt, ...] = ()
    """The coil in each channel, if not 0, 1, 2 and so on."""
    named: bool = True


@dataclass(frozen=True, config=_CHECKED)
class Navigators:
    """Lines without phase encoding before each shot. They misjudge the reversed echoes, as real ones do."""

    count: NonNegativeInt = 3
    delay_error: float = 0.06
    phase_error: float = 0.07
    every_echo: bool = True
    """Whether the later images of a multi-echo shot have navigators of their own."""


@dataclass(frozen=True, config=_CHECKED)
class Reference:
    """Fully sampled lines about the centre of k-space."""

    kind: Literal["cartesian", "epi", "segmented", "embedded", "embedded-shots"] = "cartesian"
    """epi: one shot. segmented: as many shots as the scan's stride. embedded: within every echo train.
    embedded-shots: further shots that fill the gaps of the first repetition."""
    lines: Size = 32
    width: Size | None = None
    """Readout matrix of a Cartesian reference, if not the scan's."""
    oversampling: Oversampling | None = None
    """Along the readout of a Cartesian reference, if not the scan's."""
    fov: Annotated[float, Field(ge=1.0, le=2.0)] = 1.0
    """Phase FOV of a Cartesian reference over the scan's encoded FOV."""


@dataclass(frozen=True, config=_CHECKED)
class Errors:
    """What goes wrong. Unless stated, a term acts on the reversed echoes."""

    delay: float = 0.6
    phase: float = 0.5
    shot_scatter: NonNegativeFloat = 0.03
    """Standard deviation of a lasting delay and phase of each set after the first shot's."""
    jitter: NonNegativeFloat = 0.0
    """Standard deviation of a delay and phase of each set that are new in every frame."""
    delay_drift: float = 0.0
    """Per repetition."""
    phase_drift: float = 0.0
    delay_per_slice: float = 0.0
    phase_per_slice: float = 0.0
    late_us: Annotated[float, Field(ge=-100, le=100)] = 0.0
    """How far the gradient lags behind the samples of all echoes. The truth's delay does not include it."""
    cubic_phase: float = 0.0
    """At the edge of the FOV along the readout."""
    ky_shift: float = 0.0
    train_delay: float = 0.0
    """Change from the first echo of a train to the last. The truth holds the value in the middle."""
    train_phase: float = 0.0
    off_resonance_hz: float = 0.0
    """Of all echoes and navigators. A positive value moves the image along the blips."""
    frequency_drift_hz: float = 0.0
    """Off-resonance that is added per repetition."""


@dataclass(frozen=True, config=_CHECKED)
class Subject:
    """The head and what it does."""

    size: Annotated[float, Field(ge=0.2, le=1.5)] = 1.0
    """At 1 the head spans 82% of the FOV along y and 68% along x."""
    poses: tuple[tuple[float, float, float], ...] = ()
    """For each repetition a shift along y and x in pixels and a turn in degrees. The last pose is held."""
    activation: float = 0.0
    """BOLD change in a patch of cortex, as a share of its signal."""
    block: Count = 5
    """Repetitions of rest, then as many of activity, and so on."""
    weights: Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)] = (1.0,)
    """The signal of each repetition, over and over."""
    echo_weight: NonNegativeFloat = 0.6
    """The signal of each echo over that of the one before."""
    set_weight: NonNegativeFloat = 0.5
    """Likewise for sets."""
    phase_change: float = 0.0
    """Size of a smooth image phase that is new in every repetition, as under diffusion weighting."""


@dataclass(frozen=True, config=_CHECKED)
class Converter:
    """How the scan is written down."""

    style: Literal["plain", "siemens-epi", "siemens-default", "ge"] = "plain"
    end_flags: Literal["every-repetition", "last", "none"] = "every-repetition"
    reverse_flags: bool = True
    extra_lines: bool = False
    """Dummy, feedback, surface-coil and stabilisation lines, of other shapes and full of strong noise."""
    count_error: int = 0
    """Added to the header's counts of slices, echoes, averages, sets and repetitions."""
    scale: PositiveFloat = 1.0
    measurement_id: str = "simulated"
    noise_measurement_id: str = ""


@dataclass(frozen=True, config=_CHECKED)
class Protocol:
    """A 2D EPI scan. The pixels are square."""

    matrix: tuple[Size, Size] = (64, 64)
    fov_mm: PositiveFloat = 240.0
    """Along the readout."""
    shots: Count = 1
    acceleration: Count = 1
    repetitions: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    echoes: Count = 1
    averages: Count = 1
    sets: Count = 1
    tr_ms: PositiveFloat = 2000.0
    """From one shot of a slice to the next."""
    readout: Readout = Readout()
    phase_encoding: PhaseEncoding = PhaseEncoding()
    slices: Slices = Slices()
    coils: Coils = Coils()
    navigators: Navigators = Navigators()
    reference: Reference | None = None
    errors: Errors = Errors()
    subject: Subject = Subject()
    converter: Converter = Converter()
    parts: tuple[Literal["noise", "reference", "images"], ...] = ("noise", "reference", "images")
    """Which lines the scan holds: ("reference",) gives the reference as a scan of its own."""
    seed: NonNegativeInt = 0

    def __post_init__(self) -> None:
        lines = self.rows * self.phase_encoding.partial_fourier // self.acceleration
        if lines < 2 * self.shots:
            raise ValueError(f"{lines:.0f} lines are too few for {self.shots} shots of at least two echoes")
        if self.coils.order and sorted(self.coils.order) != list(range(self.coils.count)):
            raise ValueError("coils.order must name every coil once, counting from 0")
        if any(coil >= self.coils.count for coil in self.coils.dead):
            raise ValueError("coils.dead names a coil that the array does not have")

    @property
    def rows(self) -> int:
        """The encoded matrix along y."""
        return round(self.matrix[0] * (1 + self.phase_encoding.oversampling) * self.phase_encoding.resolution)

    @property
    def encoded_fov(self) -> float:
        """The encoded FOV along y over the image's."""
        return round(self.matrix[0] * (1 + self.phase_encoding.oversampling)) / self.matrix[0]

    @property
    def pixel_mm(self) -> float:
        return self.fov_mm / self.matrix[1]

    @property
    def siemens(self) -> bool:
        """Whether a plain inverse FFT shows the head with both axes reversed."""
        return self.converter.style.startswith("siemens")
