"""Tell from its flags what a line is for."""

from enum import IntEnum

import numpy as np

from epitracr.data.arrays import Index, Mask
from epitracr.data.headers import Flag, Records

_FIRST_KIND_BIT = 18
_KIND_BITS = 13
"""The flags from NOISE to STABILISATION."""


class Kind(IntEnum):
    """What a line is for."""

    IMAGE = 0
    EMBEDDED = 1
    """Both image and reference."""
    REFERENCE = 2
    NAVIGATOR = 3
    REFERENCE_NAVIGATOR = 4
    NOISE = 5
    DUMMY = 6
    OTHER = 7
    NAVIGATION = 8
    """With the navigation flag alone, which some writers give the navigators for the ghost."""

    def __str__(self) -> str:
        names = {Kind.EMBEDDED: "image and reference", Kind.OTHER: "feedback, surface-coil or stabilisation"}
        return names.get(self, self.name.lower().replace("_", " "))


def _kind_table() -> Index:
    """Return the kind for every combination of the flags that decide it. The first rule that applies wins."""
    flags = np.arange(1 << _KIND_BITS) << _FIRST_KIND_BIT
    other = Flag.HP_FEEDBACK | Flag.RT_FEEDBACK | Flag.SURFACE_COIL
    other |= Flag.STABILISATION | Flag.STABILISATION_REFERENCE

    def has(flag: Flag) -> Mask:
        return np.asarray(flags & int(flag) != 0)

    rules = {
        Kind.NOISE: has(Flag.NOISE),
        Kind.DUMMY: has(Flag.DUMMY),
        Kind.REFERENCE_NAVIGATOR: has(Flag.PHASE_CORRECTION) & has(Flag.CALIBRATION),
        Kind.NAVIGATOR: has(Flag.PHASE_CORRECTION),
        Kind.OTHER: has(other),
        Kind.NAVIGATION: has(Flag.NAVIGATION),
        Kind.EMBEDDED: has(Flag.CALIBRATION_AND_IMAGING),
        Kind.REFERENCE: has(Flag.CALIBRATION),
    }
    return np.select(list(rules.values()), np.array(list(rules)), int(Kind.IMAGE)).astype(np.uint16)


_KIND_OF_FLAGS = _kind_table()


def kinds_of(head: Records) -> Index:
    """Return the `Kind` of each line."""
    bits = (head["flags"] >> np.uint64(_FIRST_KIND_BIT)) & np.uint64((1 << _KIND_BITS) - 1)
    return np.asarray(_KIND_OF_FLAGS[bits])
