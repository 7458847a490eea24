"""What a correction found."""

from dataclasses import dataclass

from epitracr.core.arrays import Real


@dataclass(frozen=True, eq=False)
class Estimates:
    """The errors of one frame. Every array has one value for each echo set; a set without lines reads 0."""

    delay: Real
    phase: Real
    delay_error: Real
    """One standard deviation; NaN where the method gives none."""
    phase_error: Real
    source: str
    """Where the values come from: `fit`, `navigator`, `previous` or `none`."""
    steps: int = 0
    """Iterations that the solver took."""
    unexplained: float = float("nan")
    """The share of the signal energy that the model leaves unexplained."""
    drift: float = 0.0
    """The frequency drift that was removed, in radians from one echo to the next."""
    terms: tuple[str, ...] = ()
    """The terms in use beyond delay and phase."""
