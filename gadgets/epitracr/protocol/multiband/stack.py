"""The slices of a multiband scan's reference, and the groups into which they fall."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, TypeAlias, get_args

import numpy as np

from epitracr.data.arrays import Real, phasor
from epitracr.data.frame import Frame
from epitracr.data.kspace import KSpace
from epitracr.data.slice_group import Band, SliceGroup
from epitracr.protocol.multiband.blips import Blips

Label: TypeAlias = Literal["position", "centre", "counter", "number"]
"""What names the group of collapsed lines: see `MultibandSettings.groups`."""
LABELS: tuple[Label, ...] = get_args(Label)


class Stack:
    """The slices from the lowest up. Of G groups, group g holds the places g, g + G, g + 2 G and so on."""

    def __init__(self, slices: Sequence[Band]) -> None:
        self._normal = slices[0].head["slice_dir"][0].astype(np.float64)
        z = np.array([one.head["position"][0] @ self._normal for one in slices])
        self._placed = bool(np.isfinite(z).all() and len(np.unique(z)) == len(z))
        z = z if self._placed else np.array([one.slice for one in slices], float)
        self.slices, self._z = [slices[place] for place in np.argsort(z)], np.sort(z)

    def __len__(self) -> int:
        return len(self.slices)

    def forget_references(self, places: slice = slice(None)) -> None:
        """Free what has been handed on. A large study's single-band frames take over 300 MB."""
        self.slices[places] = [band.without_references() for band in self.slices[places]]

    def heights(self, groups: int) -> Real:
        """Return each slice's distance from the isocentre, in spacings of the bands."""
        return np.asarray(self._z / (self._z[groups] - self._z[0]) if groups < len(self) else 0 * self._z)

    def group_of(self, frame: Frame, groups: int, label: Label) -> int | None:
        """Return the group that a frame's label names, if it names any."""
        counter, counters = frame.key.slice, [one.slice for one in self.slices]
        if label == "counter":
            return counters.index(counter) % groups if counter in counters else None
        if label == "number":
            return counter if counter < groups else None
        if not self._placed:
            return None
        places = self._z if label == "position" else self._z.reshape(-1, groups).mean(axis=0)
        distances = np.abs(places - frame.heads["position"][0] @ self._normal)
        return int(distances.argmin()) % groups if distances.min() < 0.4 * np.diff(self._z).min() else None


@dataclass(frozen=True, eq=False)
class SliceEncoding:
    """How a scan collapses the slices of its reference."""

    stack: Stack
    factor: int
    label: Label
    blips: Blips
    acceleration: int
    reference_shifted: bool = False
    rival: Fraction | None = None
    """Another step of the blips that explains the lines about as well."""

    @property
    def groups(self) -> int:
        return len(self.stack) // self.factor

    def group(self, number: int, collapsed: KSpace) -> SliceGroup:
        """Return a group, with the shared phase on the rows of `collapsed`."""
        lowest = self.blips.lowest(self.stack.heights(self.groups)[number])
        whole = round(lowest)
        bands = tuple(
            replace(band, shift=float((whole + place) * self.blips.step % 1 / self.acceleration))
            for place, band in enumerate(self.stack.slices[number :: self.groups])
        )
        if abs(lowest - whole) < 1e-4:
            return SliceGroup(bands)
        ky = np.arange(collapsed.rows) - collapsed.rows // 2 + collapsed.ky_shift
        return SliceGroup(bands, self.blips.phase(ky // self.acceleration, lowest - whole))

    def with_plain_references(self) -> "SliceEncoding":
        """Take any blips off the single-band frames, or off the references if there are none."""
        slices = [
            replace(band, single_band=self.without_blips(band.single_band, place))
            if band.single_band
            else replace(band, reference=band.reference and self.without_blips(band.reference, place))
            for place, band in enumerate(self.stack.slices)
        ]
        return replace(self, stack=Stack(slices), reference_shifted=False)

    def without_blips(self, kspace: KSpace, place: int) -> KSpace:
        """Take any blips off a frame of the reference, whose slice has this place in the stack."""
        if not self.reference_shifted:
            return kspace
        band, number = divmod(place, self.groups)
        echoes, height = kspace.echoes, band + self.blips.lowest(self.stack.heights(self.groups)[number])
        data = np.concatenate(echoes.blocks)
        data *= phasor(-self.blips.phase((echoes.ky + kspace.ky_shift) // self.acceleration, height))[:, None, None]
        return replace(kspace, echoes=replace(echoes, blocks=(data,)))

    def __str__(self) -> str:
        shift, blips = self.blips.step / self.acceleration, self.blips
        first = self.stack.slices[0]
        kind = (
            "single-band"
            if first.single_band
            else "EPI"
            if first.reference and first.reference.echoes.sets.any()
            else ""
        )
        parts = [
            f"factor {self.factor}",
            f"{len(self.stack)} slices in {self.groups} group{'s' * (self.groups > 1)}",
            f"CAIPI shift {'+' * (shift > 0)}{shift} FOV" if shift else "no CAIPI shift",
            "shared blip phase present" * bool(blips.from_isocentre or blips.offset % 1),
            f"{kind or 'Cartesian'} reference" + " shifted already" * self.reference_shifted,
        ]
        return ", ".join(filter(None, parts))
