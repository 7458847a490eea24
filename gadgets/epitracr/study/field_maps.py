"""Link each reversed-blip scan of a BIDS tree to the runs whose distortion it can undo.

The link is `IntendedFor`. A single `B0FieldIdentifier` would make fMRIPrep pass over that field in the user's own maps.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epitracr.formats.nifti.names import entities_in
from epitracr.formats.nifti.sidecar import OWN_FIELD


@dataclass(frozen=True)
class _Series:
    sidecar: Path
    fields: dict[str, Any]

    @property
    def entities(self) -> dict[str, str]:
        return entities_in(self.sidecar.name)

    @property
    def direction(self) -> str:
        return str(self.fields.get("PhaseEncodingDirection", ""))

    @property
    def labels(self) -> set[str]:
        """Those that the `acq` of a reversed-blip scan may name."""
        task, acquisition = (self.entities.get(key, "") for key in ("task", "acq"))
        return {task, acquisition, task + acquisition, self.sidecar.stem.rpartition("_")[2]}

    @property
    def link(self) -> str:
        """Its image's path below the subject."""
        folders = self.sidecar.parts[-3:-1] if "ses" in self.entities else self.sidecar.parts[-2:-1]
        return "/".join([*folders, f"{self.sidecar.stem}.nii.gz"])


def links(top: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield the sidecar of each of our reversed-blip scans, and all of its fields as they should be now."""
    for folder in sorted([*top.glob("sub-*/fmap"), *top.glob("sub-*/ses-*/fmap")]):
        scans = list(_ours(folder, "*_epi.json"))
        runs = [*_ours(folder.parent, "func/*.json"), *_ours(folder.parent, "dwi/*.json")]
        for scan in scans:
            theirs = [link for link in scan.fields.get("IntendedFor", []) if link not in {run.link for run in runs}]
            subject = top / folder.relative_to(top).parts[0]
            kept = [link for link in theirs if link.startswith("bids:") or (subject / link).exists()]
            yield scan.sidecar, {**scan.fields, "IntendedFor": kept + [run.link for run in _served(scan, scans, runs)]}


def _ours(folder: Path, pattern: str) -> Iterator[_Series]:
    for path in sorted(folder.glob(pattern)):
        try:
            fields = json.loads(path.read_bytes())
        except ValueError:
            continue
        if OWN_FIELD in fields and entities_in(path.name).get("part", "mag") == "mag":
            yield _Series(path, fields)


def _served(scan: _Series, scans: list[_Series], runs: list[_Series]) -> list[_Series]:
    """A scan serves all runs of its session, unless its name singles some out. A pair of blips must come of it."""
    entities = scan.entities
    runs = [run for run in runs if "acq" in entities and entities["acq"] in run.labels] or runs
    if sum(other.direction == scan.direction for other in scans) > 1:
        runs = [run for run in runs if "run" in entities and run.entities.get("run") == entities["run"]] or runs
    opposite = scan.direction[:1] if scan.direction.endswith("-") else f"{scan.direction}-"
    paired = any(other.direction == opposite and other.entities.get("acq") == entities.get("acq") for other in scans)
    return [run for run in runs if run.direction == opposite or (paired and run.direction == scan.direction)]
