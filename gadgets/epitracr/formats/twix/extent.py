"""The place of one measurement in a twix file."""

from dataclasses import dataclass
from pathlib import Path

from epitracr.errors import InputError


@dataclass(frozen=True)
class Extent:
    """A range of bytes."""

    path: Path
    name: str
    """What messages call the file."""
    start: int
    stop: int | None
    """None if the file does not state it."""
    vb: bool
    """Whether it has the layout from before VD."""

    def cut_short(self) -> InputError:
        return InputError(f"{self.name} is Siemens raw data that is cut short. Copy or export it again.")

    def damaged(self, what: str) -> InputError:
        return InputError(f"{self.name} is Siemens raw data with damage in {what}. Copy or export it again.")
