"""BIDS file names: `key-value` entities in a fixed order, then a suffix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
"""Those of functional images, in the order that BIDS prescribes."""
DERIVATIVES = Path("derivatives", "epitracr")
"""Where a BIDS tree holds our tables and reports."""
_EXTENSION = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_DATA_FOLDER = re.compile(r"(?<=/)sub-[^/]+/(ses-[^/]+/)?[a-z]+$")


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
        return self.file(self.extension)

    @property
    def sidecar(self) -> Path:
        return self.file(".json")

    @property
    def table(self) -> Path:
        """Beside the series, except in a BIDS dataset, whose raw data may hold no such file."""
        folder = self.folder.resolve().as_posix()
        if found := _DATA_FOLDER.search(folder):
            top = Path(folder[: found.start()])
            if (top / "dataset_description.json").is_file():
                return top / DERIVATIVES / found[0] / f"{self.stem}.tsv"
        return self.file(".tsv")

    @property
    def part(self) -> str:
        """The value of the `part` entity, or ""."""
        return entities_in(self.stem.lower().replace(".", "_")).get("part", "")

    def file(self, extension: str) -> Path:
        return self.folder / f"{self.stem}{extension}"

    def of_series(self, entities: Mapping[str, str], *, single_band: bool) -> "SeriesName":
        """Name one of several series. Each entity that has a value takes its place, and `acq` adds to the one there."""
        words = self.stem.split("_")
        is_bids = any(word.startswith("sub-") for word in words)
        has_suffix = len(words) > 1 and "-" not in words[-1] and (is_bids or words[-1] == "bold")
        suffix = [words.pop()] if has_suffix else []
        if single_band and suffix == ["sbref"]:
            entities = {**entities, "acq": entities.get("acq", "") + "singleband"}
        for key, value in entities.items():
            if value:
                _put(words, key, value)
        return replace(self, stem="_".join([*words, *(["sbref"] if single_band else suffix)]))


def _put(words: list[str], key: str, value: str) -> None:
    keys = [word.partition("-")[0].lower() if "-" in word else "" for word in words]
    if key in keys:
        index = keys.index(key)
        words[index] = words[index] + value if key == "acq" else f"{key}-{value}"
    else:
        later = (index for index, found in enumerate(keys) if found in ENTITIES[ENTITIES.index(key) :])
        words.insert(next(later, len(words)), f"{key}-{value}")


def is_nifti(path: Path | str) -> bool:
    return bool(_EXTENSION.search(str(path)))


def entities_in(name: str) -> dict[str, str]:
    """Return the entities in the name of a file or folder."""
    pairs = (word.partition("-") for word in name.partition(".")[0].split("_"))
    return {key: value for key, _, value in pairs if key in ENTITIES and value}


def bids_stem(entities: Mapping[str, str], suffix: str) -> str:
    """Return a name without an extension."""
    return "_".join([*(f"{key}-{entities[key]}" for key in ENTITIES if key in entities), suffix])
