"""BIDS file names: `key-value` entities in a fixed order, then a suffix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
"""Those of functional images, in the order that BIDS prescribes."""
DERIVATIVES = Path("derivatives", "epitracr")
"""Where a BIDS tree holds our tables and reports."""
_EXTENSION = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class SeriesName:
    """The files of one series. The stem need not follow BIDS."""

    folder: Path
    stem: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "SeriesName":
        stem = _EXTENSION.sub("", path.name)
        return cls(path.parent, stem, path.name[len(stem) :])

    @property
    def image(self) -> Path:
        return self.folder / f"{self.stem}{self.extension}"

    @property
    def sidecar(self) -> Path:
        return self.folder / f"{self.stem}.json"

    @property
    def table(self) -> Path:
        return self.folder / f"{self.stem}.tsv"

    def with_entity(self, key: str, value: str) -> "SeriesName":
        """Put an entity in its place. If the name has it already, the value is appended to the one there."""
        words = self.stem.split("_")
        keys = [word.partition("-")[0] if "-" in word else "" for word in words]
        if key in keys:
            words[keys.index(key)] += value
        else:
            later = [index for index, found in enumerate(keys) if found in ENTITIES[ENTITIES.index(key) :]]
            end = len(words) - (len(words) > 1 and not keys[-1] and (words[-1] == "bold" or "sub" in keys))
            words.insert(min(later, default=end), f"{key}-{value}")
        return SeriesName(self.folder, "_".join(words), self.extension)


def is_nifti(path: Path | str) -> bool:
    return bool(_EXTENSION.search(str(path)))


def entities_in(name: str) -> dict[str, str]:
    """Return the entities in the name of a file or folder."""
    pairs = (word.partition("-") for word in name.partition(".")[0].split("_"))
    return {key: value for key, _, value in pairs if key in ENTITIES and value}


def bold_stem(entities: Mapping[str, str]) -> str:
    """Return the name of a BOLD run, without an extension."""
    return "_".join([*(f"{key}-{entities[key]}" for key in ENTITIES if key in entities), "bold"])
