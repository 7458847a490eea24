"""One 4D series, and how the stacks of a run divide into series."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import gcd

import numpy as np

from epitracr.data.description import Diffusion, ScanDescription
from epitracr.data.frame import FrameKey
from epitracr.formats.series.geometry import Grid, Plane, fit_grid
from epitracr.formats.series.stack import Stack, Variant
from epitracr.formats.series.timing import Timing, find_timing
from epitracr.protocol.vendors import vendor_of

_MOST_VOLUMES_FILLED = 10
"""For each volume that arrived. Beyond that, the repetition counter is more likely wrong than the data missing."""
_DIRECTIONS = ("RL", "AP", "IS")
"""From where to where each of the LPS axes points."""


@dataclass(frozen=True, eq=False)
class Series:
    """Some repetitions of a stack, with their place in space and time."""

    stack: Stack
    repetitions: Sequence[int]
    """Of each volume."""
    grid: Grid
    timing: Timing
    distortion: int
    """+1 if a higher field moves the signal along +j, -1 if along -j, and 0 if the scan does not prove either."""
    entities: Mapping[str, str]
    """What tells it from the other series of its run, as BIDS names that."""
    echo_time_ms: float | None
    unplaced: Sequence[int]
    """The counters of slices that were lost in every volume, so that nothing shows where they lie."""

    @property
    def variant(self) -> Variant:
        return Variant.of(self.stack.first.key)

    @property
    def single_band(self) -> bool:
        return self.stack.first.single_band

    @cached_property
    def missing(self) -> dict[int, list[int]]:
        """For each volume that lacks images, their k."""
        absent = (
            [k for k, counter in enumerate(self.grid.slices) if not self.stack.has(repetition, counter)]
            for repetition in self.repetitions
        )
        return {volume: slices for volume, slices in enumerate(absent) if slices}

    @cached_property
    def weightings(self) -> list[Diffusion] | None:
        """The diffusion weighting of each volume, if all have one."""
        volumes = map(self.stack.volumes.get, self.repetitions)
        known = [volume.diffusion for volume in volumes if volume and volume.diffusion]
        return known if len(known) == len(self.repetitions) and not self.single_band else None

    @cached_property
    def noise_volumes(self) -> list[int]:
        """Those without RF: they have no signal, although others have and no diffusion weighting took it."""
        volumes = self.stack.volumes
        if not any(volume.has_signal for volume in volumes.values()):
            return []
        return [
            index
            for index, volume in enumerate(map(volumes.get, self.repetitions))
            if volume and not volume.has_signal and not (volume.diffusion and volume.diffusion.b_value)
        ]

    def faults(self) -> Iterator[str]:
        """Yield what the user must know of the series in any format."""
        if self.timing.fault:
            yield self.timing.fault
        if missing := self.missing:
            yield f"Missing frames are stored as zeros in {len(missing)} of the volumes. Censor those in the analysis."
        if "dir" in self.entities:
            yield "The blips change their direction between volumes, so each direction is a series of its own."
        if _is_diffusion(self.stack) and not self.weightings:
            yield "The header lists fewer diffusion weightings than there are volumes, so none are written."


def divide(description: ScanDescription, stacks: Sequence[Stack], lost: Collection[FrameKey]) -> Iterator[Series]:
    """Make a series of each stack, or of each direction of its blips. Those of a single-band reference come last."""
    lost_slices = {key.slice for key in lost}
    for stack in sorted(stacks, key=lambda stack: (stack.first.single_band, Variant.of(stack.first.key))):
        first = stack.first
        peers = [other for other in stacks if other.first.single_band == first.single_band]
        grid = fit_grid(_planes(stack, stacks), lost_slices)
        axis, leaps = _time_axis(stack, peers, stacks, lost)
        directions = _by_blip(stack, axis)
        for blip, repetitions in directions.items():
            if first.single_band:
                timing = Timing()  # It takes longer than the header's TR, and is no time series.
            elif leaps:
                timing = Timing(fault="The repetition counter leaps, so the volumes are stored without gaps or timing.")
            else:
                timing = find_timing(description, stack, repetitions, grid.slices)
            distortion = -blip if orientation_is_overridden(description, stack) else blip
            direction = {"dir": _direction(grid, distortion)} if len(directions) > 1 else {}
            yield Series(
                stack,
                repetitions,
                grid,
                timing,
                distortion=distortion if first.sampling.blip_proven else 0,
                entities=_entities(stack, peers) | direction,
                echo_time_ms=dict(enumerate(description.te_ms)).get(first.key.contrast),
                unplaced=sorted(lost_slices.difference(grid.slices)),
            )


def orientation_is_overridden(description: ScanDescription, stack: Stack) -> bool:
    """Tell whether the pixels lie otherwise than the vendor's convention would put them."""
    return stack.first.sampling.turned != vendor_of(description).turned


def _planes(stack: Stack, stacks: Sequence[Stack]) -> dict[int, Plane]:
    """Return a stack's planes, and for the slices that it lacks those of any stack with the same matrix."""
    alike = (other for other in stacks if other.first.image.pixels.shape == stack.first.image.pixels.shape)
    return {counter: plane for other in (*alike, stack) for counter, plane in other.planes.items()}


def _is_diffusion(stack: Stack) -> bool:
    return not stack.first.single_band and any(volume.diffusion for volume in stack.volumes.values())


def _time_axis(
    stack: Stack, peers: Sequence[Stack], stacks: Sequence[Stack], lost: Collection[FrameKey]
) -> tuple[Sequence[int], bool]:
    """Return the repetition of each volume, lost ones included, and whether the counter leaps."""
    if stack.first.single_band or _is_diffusion(stack):  # No time needs keeping, and a lost volume has no b-value.
        return sorted(stack.volumes), False
    of_reference = {repetition for other in stacks if other not in peers for repetition in other.volumes}
    known = {repetition for peer in peers for repetition in peer.volumes}
    known |= {key.repetition for key in lost} - of_reference
    span = range(min(known), max(known) + 1)
    leaps = len(span) > _MOST_VOLUMES_FILLED * len(known)
    return sorted(known) if leaps else span, leaps


def _by_blip(stack: Stack, axis: Sequence[int]) -> dict[int, Sequence[int]]:
    """Divide a time axis by the direction of the blips. A lost volume joins the direction whose rhythm it fits."""
    blips = {repetition: volume.blip for repetition, volume in sorted(stack.volumes.items())}
    found = dict.fromkeys(blips.values())
    if not {1, -1} <= found.keys():
        return {0 if len(found) > 1 else next(iter(found)): axis}
    directions: dict[int, Sequence[int]] = {}
    for blip in found:
        own = [repetition for repetition in blips if blips[repetition] == blip]
        rhythm = range(own[0], own[-1] + 1, gcd(*(repetition - own[0] for repetition in own)) or 1)
        directions[blip] = [number for number in axis if number in rhythm and blips.get(number, blip) == blip]
    return directions


def _entities(stack: Stack, peers: Sequence[Stack]) -> dict[str, str]:
    numbers = {
        name: str(value + 1)
        for name, value in Variant.of(stack.first.key)._asdict().items()
        if any(getattr(peer.first.key, name) != value for peer in peers)
    }
    echo = numbers.pop("contrast", "")
    entities = {"acq": "".join(name + number for name, number in numbers.items()), "echo": echo}
    return {key: value for key, value in entities.items() if value}


def _direction(grid: Grid, distortion: int) -> str:
    vector = distortion * grid.first.axes[1]
    axis = int(np.abs(vector).argmax())
    return _DIRECTIONS[axis][:: 1 if vector[axis] > 0 else -1] if distortion else "mixed"
