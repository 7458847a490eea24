"""What the XML header says about a scan. It holds nothing about the patient."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view, both in the order x, y, z."""

    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]
    """0 where the header gives none."""


@dataclass(frozen=True)
class Limit:
    """The stated range of one counter. It may be wrong."""

    minimum: int
    maximum: int
    centre: int


@dataclass(frozen=True)
class Encoding:
    """One `encoding` element."""

    encoded: Space
    recon: Space
    """The encoded space where the header gives none."""
    limits: dict[str, Limit] = field(default_factory=dict)
    """By the header's names, such as `kspace_encoding_step_1` and `slice`. Diffusion volumes count as repetitions."""
    trajectory: str = ""
    """In lower case."""
    identifier: str = ""
    """Of the trajectory description, such as `ConventionalEPI`."""
    parameters: dict[str, float] = field(default_factory=dict)
    """The numbers of the trajectory description, such as `rampUpTime`."""
    acceleration: int = 1
    multiband_factor: int = 1

    def count(self, counter: str) -> int:
        """Return how many values the header gives a counter, which may be wrong."""
        limit = self.limits.get(counter)
        return max(1, limit.maximum - limit.minimum + 1) if limit else 1


@dataclass(frozen=True)
class Diffusion:
    """The diffusion weighting of one volume."""

    b_value: float
    """In s/mm²."""
    direction: tuple[float, float, float]
    """In the patient's axes, like `read_dir`."""


@dataclass(frozen=True)
class DiffusionScheme:
    """The weightings of a diffusion scan, and the counter that chooses among them."""

    counter: str
    """The header's `diffusionDimension`, such as `average` or `user_0`."""
    first: int
    """Its value for the first weighting."""
    weightings: tuple[Diffusion, ...]


@dataclass(frozen=True)
class ScanDescription:
    """The header fields in use."""

    encodings: tuple[Encoding, ...]
    """May be empty, as in some noise measurements."""
    vendor: str = ""
    model: str = ""
    field_strength_t: float | None = None
    protocol_name: str = ""
    measurement_id: str = ""
    noise_measurement_id: str = ""
    """The noise measurement on which this scan depends."""
    coil_names: tuple[str, ...] = ()
    """In the order of the channels."""
    noise_bandwidth: float | None = None
    tr_ms: tuple[float, ...] = ()
    te_ms: tuple[float, ...] = ()
    flip_angle_deg: tuple[float, ...] = ()
    echo_spacing_ms: float | None = None
    user_parameters: dict[str, float] = field(default_factory=dict)
    """The numeric user parameters, such as `BitsStored`."""
    diffusion: DiffusionScheme | None = None
