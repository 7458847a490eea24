"""When volumes and slices were acquired. The header and the time stamps check each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import median

from epitracr.data.description import ScanDescription
from epitracr.data.headers import TICK_SECONDS
from epitracr.formats.nifti.stack import Stack, Stamp
from epitracr.protocol.scan import is_ge

_DAY_SECONDS = 86_400
_AGREEMENT = 0.01


@dataclass(frozen=True)
class Timing:
    """In seconds; None where it is not known."""

    volume: float | None = None
    slices: tuple[float, ...] | None = None
    """The start of each slice's first shot after the start of its volume, in stored order."""
    fault: str = ""


def find_timing(description: ScanDescription, stack: Stack, slices: Sequence[int | None]) -> Timing:
    """Find the timing of a stack whose slice counters are stored in the order of `slices`."""
    stamps = {} if is_ge(description) else stack.stamps  # GE's converter stamps the time of conversion.
    measured = _period(stamps)
    stated = _stated_periods(description, stack.first.sampling.shots, len(slices))
    if stated and measured:
        volume = min(stated, key=lambda period: abs(period - measured))
        if abs(volume - measured) > _AGREEMENT * volume + TICK_SECONDS:
            return Timing(
                stated[0],
                fault=f"The header gives {stated[0]:g} s a volume, but the time stamps give {measured:.4g} s. "
                "RepetitionTime is the header's and SliceTiming is left out: check both against the protocol.",
            )
    elif stated or measured:
        volume = stated[0] if stated else round(measured, 4)
    else:
        return Timing(fault="The scan gives neither TR nor usable time stamps. Add RepetitionTime to the sidecar.")
    return Timing(volume, _slice_times(stamps, slices, volume))


def _stated_periods(description: ScanDescription, shots: int, slices: int) -> list[float]:
    """Return what the header's TR could mean for a volume, the usual meaning first."""
    if not description.tr_ms or description.tr_ms[0] <= 0:
        return []
    limit = description.encodings[0].limits.get("average") if description.encodings else None
    averages = max(limit.maximum - limit.minimum + 1, 1) if limit else 1
    counts = product((shots, 1), (averages, 1), (1, slices))
    return [round(description.tr_ms[0] / 1000 * a * b * c, 7) for a, b, c in counts]


def _period(stamps: Mapping[int, tuple[Stamp, Stamp]]) -> float:
    """Return the measured time from one repetition to the next, or 0."""
    periods = [
        (last.tick - first.tick) * TICK_SECONDS % _DAY_SECONDS / (last.repetition - first.repetition)
        for first, last in stamps.values()
        if last.repetition > first.repetition
    ]
    return median(periods) if periods else 0.0


def _slice_times(
    stamps: Mapping[int, tuple[Stamp, Stamp]], slices: Sequence[int | None], volume: float
) -> tuple[float, ...] | None:
    firsts = [stamps[counter][0] for counter in slices if counter is not None and counter in stamps]
    if len(firsts) < len(slices) or not any(last.tick for _, last in stamps.values()):
        return None
    starts = [stamp.tick * TICK_SECONDS - stamp.repetition * volume for stamp in firsts]
    # The clock starts again at midnight.
    offsets = [(start - starts[0] + _DAY_SECONDS / 2) % _DAY_SECONDS for start in starts]
    times = tuple(round(offset - min(offsets), 4) for offset in offsets)
    return times if len(set(times)) == len(times) and max(times) < volume else None
