"""Tell when an image has all its lines, although end flags may be missing and the header may be wrong."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import gcd
from typing import NamedTuple, Self

from epitracr.data.description import ScanDescription
from epitracr.data.headers import Records
from epitracr.protocol.encoding_space import encoding_of, shown_rows, stated_centre
from epitracr.settings import ScanSettings


def lattice(steps: Collection[int], embedded: Collection[int] = ()) -> range:
    """Return the evenly spaced line counters that span `steps`.

    Embedded reference lines may fill the gaps of an accelerated image, so they do not decide the spacing.
    """
    plain = set(steps).difference(embedded)
    plain = plain if len(plain) > 1 else set(steps)
    origin = min(plain)
    stride = gcd(*(step - origin for step in plain)) or 1
    low = min(steps)
    return range(low + (origin - low) % stride, max(steps) + 1, stride)


def listed(numbers: Collection[int]) -> str:
    """Name the first few numbers."""
    first = ", ".join(map(str, sorted(numbers)[:6]))
    return first if len(numbers) <= 6 else f"{first} and {len(numbers) - 6} more"


def flaw(steps: Sequence[int], expected: range) -> str | None:
    """Say what keeps these line counters from making an image."""
    if doubled := [step for step, count in Counter(steps).items() if count > 1]:
        return doubled_lines(doubled)
    if missing := set(expected).difference(steps):
        return f"{len(missing)} of {len(expected)} lines are missing ({listed(missing)})"
    return f"nearly all lines are missing: only {len(steps)} arrived" if len(expected) < 4 else None


def doubled_lines(steps: Collection[int]) -> str:
    return (
        f"lines arrived twice ({listed(set(steps))}). If they belong to other echoes, averages or repetitions, "
        "the converter must set that counter"
    )


def falls_short(lines: range, whole: range) -> bool:
    """Tell whether `lines` are a part of `whole`, and not merely another choice of as many lines."""
    spare = 0 if lines.start in whole else 1
    return len(lines) + spare < len(whole)


class Agreement(NamedTuple):
    """How well evenly spaced lines agree with the header."""

    plausible: bool
    """They are a whole image if no more lines come."""
    certain: bool
    """No more lines can come."""


@dataclass(frozen=True)
class StatedLines:
    """What the header says about the lines of an image."""

    lines: range
    rows: int
    centre: int
    acceleration: int
    spread: int = 1
    """By what factor the counters of lines that were numbered without gaps are spread about the centre."""

    @classmethod
    def of(cls, description: ScanDescription, head: Records, overrides: ScanSettings) -> Self:
        encoding = encoding_of(description, head)
        rows, limit = encoding.encoded.matrix[1], encoding.limits.get("kspace_encoding_step_1")
        lines = range(limit.minimum, limit.maximum + 1) if limit and limit.maximum > limit.minimum else range(rows)
        centre = stated_centre(description, head) if overrides.centre_line is None else overrides.centre_line
        factor = overrides.acceleration or 1
        if factor == 1 or (len(lines) - 1) * factor >= max(rows, shown_rows(encoding)):
            return cls(lines, rows, centre, overrides.acceleration or max(1, encoding.acceleration))
        low, high = (centre + (line - centre) * factor for line in (lines[0], lines[-1]))
        return cls(range(low, high + 1), max(rows, len(lines) * factor), centre, factor, factor)

    def agreement(self, lines: range, steps: Sequence[int], *, ended: bool) -> Agreement:
        """Judge `lines`, which arrived in the order `steps`. `ended`: the last one carries an end flag.

        Any one of the limits, the matrix, the acceleration and the flag may be wrong, so certainty takes two.
        """
        low, high, stride = lines[0], lines[-1], lines.step
        if stride > self.acceleration:
            return Agreement(plausible=False, certain=False)
        fits_start, fits_end = 0 <= low - self.lines[0] < stride, 0 <= self.lines[-1] - high < stride
        fills_matrix = 0 <= self.rows - 1 - (high - low) < 2 * stride - 1
        bottom = self.centre - self.rows // 2
        rising = steps[1] > steps[0]
        at_edge = high + stride >= bottom + self.rows if rising else low - stride < max(0, bottom)
        skipped = low - self.lines[0] if rising else self.lines[-1] - high
        # Partial Fourier leaves out the start of the train, and the limits need not show it.
        late_start = (
            steps[0] == (low if rising else high)
            and (fits_end if rising else fits_start)
            and skipped >= max(2 * stride, self.rows / 16)
            and low + 1 < self.centre < high - 1
        )
        fits_limits = fits_start and fits_end
        # The limits of lines that were numbered by their ky still tell how many there are.
        plausible = fits_limits or fills_matrix or late_start or len(lines) == len(self.lines)
        if stride > 1:  # One shot of several looks just like an accelerated image.
            return Agreement(plausible, plausible and ended and stride == self.acceleration)
        return Agreement(plausible, (plausible and ended) or (fits_limits and (at_edge or fills_matrix)))

    def disagreement(self, lines: range) -> str:
        return (
            f"its lines run from {lines[0]} to {lines[-1]} in steps of {lines.step}, but the header states "
            f"{self.lines[0]} to {self.lines[-1]} at an acceleration of {self.acceleration}"
        )
