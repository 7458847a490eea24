"""The slices that one multiband excitation covers, and how the blips encode them."""

from dataclasses import dataclass, replace

from epitracr.data.arrays import Real
from epitracr.data.headers import Records
from epitracr.data.kspace import KSpace


@dataclass(frozen=True, eq=False)
class Band:
    """One slice of a group. At least one of its references is given, or else the user's coil maps."""

    slice: int
    """Its counter in the single-band reference."""
    head: Records
    """One acquisition header, as an array of length 1, that has its position."""
    shift: float
    """The CAIPI shift in FOVs along +y: in a collapsed line, the slice is multiplied by exp(-2 pi i ky shift)."""
    single_band: KSpace | None = None
    """Its frame of the single-band reference, without a CAIPI shift."""
    reference: KSpace | None = None
    """Its fully sampled reference, Cartesian or EPI, without a CAIPI shift."""

    def without_references(self) -> "Band":
        return replace(self, single_band=None, reference=None)


@dataclass(eq=False)
class SliceGroup:
    """One object serves all frames of a group."""

    bands: tuple[Band, ...]
    shared_phase: Real | None = None
    """[ky + rows // 2]: the blip phase in radians that a line still carries for all bands alike."""

    def forget_references(self) -> None:
        """Free their memory, once this process will never again calibrate the group."""
        self.bands = tuple(band.without_references() for band in self.bands)
