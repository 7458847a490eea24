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
Pose = tuple[float, float, float]
"""A shift along y and x in pixels, and a turn in degrees."""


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

    @property
    def spacing_mm(self) -> float:
        return self.thickness_mm + self.gap_mm


@dataclass(frozen=True, config=_CHECKED)
class Multiband:
    """Slices that are excited at once. Of G groups, group g holds the places g, g + G, g + 2 G and so on."""

    factor: Annotated[int, Field(ge=1, le=16)] = 1
    layout: Literal["product", "cmrr", "header"] = "product"
    """product and cmrr: nothing in the header, and an unflagged single-band reference in repetition 0, which in cmrr
    has the blips already. header: the header's multiband element, and no reference but the protocol's."""
    shift: Annotated[int, Field(ge=-16, le=16)] = 2
    """Each band is shifted by FOV / (shift x acceleration) against the one below; in cmrr by FOV / shift. 0: none."""
    cycle_start: NonNegativeInt = 0
    """The place of the centre line in the blips' cycle."""
    shared_phase: bool = False
    """Whether the lines keep the blip phase that comes from the group's distance to the isocentre."""
    unshifted_band: NonNegativeInt = 0
    """The band for which that phase is removed otherwise."""
    band_phase: NonNegativeFloat = 0.0
    """The multiband pulse gives each band a random constant phase of up to this."""
    single_band: bool = True
    """False leaves out the single-band reference."""
    order: tuple[NonNegativeInt, ...] = ()
    """The groups in the order of time, if not as `slices.interleaved` says."""
    counter: Literal["first-slice", "group"] = "first-slice"
    """The slice counter of collapsed lines. That of the lowest slice leaves gaps if the slices are interleaved."""
    position: Literal["first-slice", "centre"] = "first-slice"

    @property
    def siemens(self) -> bool:
        """Whether it is one of the two Siemens sequences. They interleave an even stack from its second slice."""
        return self.factor > 1 and self.layout != "header"


@dataclass(frozen=True, config=_CHECKED)
class Diffusion:
    """Diffusion weighting, as the header states it for each repetition."""

    b_values: tuple[NonNegativeFloat, ...] = ()
    """In s/mm^2, over and over. The directions are x, y and z in turn."""
    shot_phase: NonNegativeFloat = 1.0
    """RMS at b = 1000 of a smooth phase that is new in every shot. The navigators come before it."""

    def b_value(self, repetition: int) -> float:
        return self.b_values[repetition % len(self.b_values)] if self.b_values else 0.0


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
    helmet: bool | None = None
    """Whether the rings cover the head from top to bottom, and the stack with them. Unless stated, with multiband."""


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
    cubic_phase_per_slice: float = 0.0
    ky_shift_per_slice: float = 0.0
    spikes: tuple[tuple[NonNegativeInt, NonNegativeInt, PositiveFloat], ...] = ()
    """For each spike its repetition, its slice, and the size of its stripes as a share of the image's maximum."""


@dataclass(frozen=True, config=_CHECKED)
class Subject:
    """The head and what it does."""

    size: Annotated[float, Field(ge=0.2, le=1.5)] = 1.0
    """At 1 the head spans 82% of the FOV along y and 68% along x."""
    poses: tuple[Pose, ...] = ()
    """For each repetition a shift along y and x in pixels and a turn in degrees. The last pose is held."""
    activation: float = 0.0
    """BOLD change in a patch of cortex, as a share of its signal."""
    block: Count = 5
    """Repetitions of rest, then as many of activity, and so on."""
    weights: Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)] = (1.0,)
    """The signal of each repetition, over and over. 0 is a volume without RF."""
    echo_weight: NonNegativeFloat = 0.6
    """The signal of each echo over that of the one before."""
    set_weight: NonNegativeFloat = 0.5
    """Likewise for sets."""
    phase_change: float = 0.0
    """Size of a smooth image phase that is new in every repetition, as under diffusion weighting."""
    centre: tuple[float, float] = (0.0, 0.0)
    """Of head and coils, in FOVs from the centre of the image. What lies beyond the encoded FOV is cut off."""
    lifts_mm: tuple[float, ...] = ()
    """For each repetition a shift through the slices. The last is held."""
    reference_pose: Pose | None = None
    """During all references. Unless stated, a Cartesian one has no shift, and an EPI one the first repetition's."""
    empty_slices: tuple[NonNegativeInt, ...] = ()
    """The counters of slices that miss the head."""
    breathing_hz: NonNegativeFloat = 0.0
    """Amplitude of the field that breathing causes in the middle of the head."""
    breath_ms: PositiveFloat = 4300.0
    field_map_hz: float = 0.0
    """Off-resonance above the sinuses. It distorts EPI lines, and not a Cartesian reference."""
    t2_star_ms: PositiveFloat | None = None
    """Of the brain. None: no decay."""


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
    te_ms: PositiveFloat | None = None
    """The echo time, or the shortest above it that the train allows. The shots are then delayed so that time follows
    ky. None: every shot begins at once."""
    multiband: Multiband = Multiband()
    diffusion: Diffusion = Diffusion()

    def __post_init__(self) -> None:
        lines = self.rows * self.phase_encoding.partial_fourier // self.acceleration
        if lines < 2 * self.shots:
            raise ValueError(f"{lines:.0f} lines are too few for {self.shots} shots of at least two echoes")
        if self.coils.order and sorted(self.coils.order) != list(range(self.coils.count)):
            raise ValueError("coils.order must name every coil once, counting from 0")
        if any(coil >= self.coils.count for coil in self.coils.dead):
            raise ValueError("coils.dead names a coil that the array does not have")
        if self.slices.count % self.multiband.factor:
            raise ValueError(f"slices.count must be a multiple of the multiband factor, {self.multiband.factor}")
        if self.multiband.order and sorted(self.multiband.order) != list(range(self.groups)):
            raise ValueError("multiband.order must name every group once, counting from 0")
        if self.multiband.factor > 1 and self.reference and self.reference.kind.startswith("embedded"):
            raise ValueError("a multiband scan's reference cannot be embedded, as its slices would be collapsed")

    @property
    def groups(self) -> int:
        """The excitations that cover the stack."""
        return self.slices.count // self.multiband.factor

    @property
    def band_spacing_mm(self) -> float:
        return self.groups * self.slices.spacing_mm

    @property
    def helmet(self) -> bool:
        return self.multiband.factor > 1 if self.coils.helmet is None else self.coils.helmet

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

    @property
    def handedness(self) -> int:
        return -1 if self.siemens else 1
