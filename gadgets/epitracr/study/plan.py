"""Which runs a study has, and what each is called: from BIDS-like names or from a table."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from epitracr.errors import InputError, UsageError
from epitracr.formats.nifti.names import ENTITIES, bids_stem, entities_in
from epitracr.formats.sources import open_scan
from epitracr.study.table import path_in, read_runs, whole_number

_SCANS = (".h5", ".hdf5", ".mrd", ".ismrmrd", ".dat")
_TABLES = (".tsv", ".csv")
_AIDS = ("reference", "noise", "maps", "sequence")
_NUMBERED = ("run", "echo", "chunk")
_DATA_TYPES = {"bold": "func", "dwi": "dwi", "epi": "fmap", "sbref": "func"}
"""The folder of each BIDS suffix. A single-band reference lies beside the run that it serves."""


@dataclass(frozen=True)
class Run:
    """One raw scan and its place in the study."""

    scan: Path
    entities: Mapping[str, str]
    given: Mapping[str, Path] = field(default_factory=dict)
    """By the name of the option of `recon`."""
    suffix: str = "bold"
    measurement: str = ""
    data_type: str = "func"
    fault: str = ""
    """Why the run cannot be given a name. Such a run is reported and never started."""

    @property
    def stem(self) -> str:
        return bids_stem(self.entities, self.suffix)

    @property
    def folder(self) -> Path:
        """Below the top of the tree."""
        return Path(*(f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities), self.data_type)


def plan(inputs: Iterable[Path], task: str | None = None) -> list[Run]:
    """List the runs in folders, scan files and tables. `task` serves functional runs that name none."""
    named: dict[Path, dict[str, str]] = {}
    runs: list[Run] = []
    for path in (Path(os.path.normpath(path.absolute())) for path in inputs):
        if path.is_dir():
            named |= {file: _entities(file.relative_to(path.parent)) for file in _scans_in(path)}
        elif path.suffix.lower() in _TABLES:
            runs += _from_table(path)
        else:
            named[path] = _entities(path)
    runs += _from_names(named)
    if not runs:
        raise UsageError(f"There are no runs. In a folder, the names of scans must end in {', '.join(_SCANS)}.")
    runs = [replace(run, suffix="dwi") if run.suffix == "bold" and _is_diffusion(run) else run for run in runs]
    runs = [_filed(run, runs, task) for run in runs]
    claims = Counter(run.stem.lower() for run in runs)
    return [replace(run, fault=_fault(run, claims[run.stem.lower()])) for run in runs]


def _is_diffusion(run: Run) -> bool:
    """Ask the header. A scan that cannot be opened fails later, with its reason."""
    with suppress(InputError, OSError):
        if run.scan.is_file() and "sequence" not in run.given:
            with open_scan(run.scan, measurement=run.measurement or None) as source:
                scheme = source.description.diffusion
                return scheme is not None and {weighting.b_value for weighting in scheme.weightings} != {0}
    return False


def _filed(run: Run, runs: Sequence[Run], task: str | None) -> Run:
    """Choose the folder. Only functional data have a task; elsewhere `acq` keeps it."""
    entities, data_type = dict(run.entities), _DATA_TYPES.get(run.suffix, "func")
    if run.suffix == "sbref":
        served = [other.suffix for other in runs if entities.items() <= other.entities.items()]
        data_type = "dwi" if "dwi" in served and "bold" not in served else "func"
    if data_type == "func":
        entities = {"task": task, **entities} if task else entities
    elif (own := entities.pop("task", "")) and run.suffix == "epi":
        entities["acq"] = own + entities.get("acq", "")
    return replace(run, entities=entities, data_type=data_type)


def _scans_in(folder: Path) -> Iterator[Path]:
    """Follow links, as studies are often gathered from them, but never into a folder twice."""
    seen: set[Path] = set()
    for top, folders, files in os.walk(folder, followlinks=True):
        seen.add(Path(top).resolve())
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(top, name).resolve() not in seen)
        found = (Path(top, name) for name in sorted(files) if name[0] != ".")
        yield from (path for path in found if path.suffix.lower() in _SCANS or path.name.endswith("_sequence.seq"))


def _entities(path: Path) -> dict[str, str]:
    return {key: value for part in path.parts for key, value in entities_in(part).items()}


def _kind(path: Path) -> str:
    """Return the last word of a file's name."""
    return path.stem.rpartition("_")[2].lower()


def _suffix_in(path: Path) -> str:
    """A name that has no suffix may lie in a folder that tells it."""
    return _kind(path) if _kind(path) in _DATA_TYPES else {"dwi": "dwi", "fmap": "epi"}.get(path.parent.name, "bold")


def _from_names(named: Mapping[Path, dict[str, str]]) -> Iterator[Run]:
    """A file such as `sub-01_noise.h5` aids every run that has its entities. The most specific one counts."""
    aids = sorted((path for path in named if _kind(path) in _AIDS), key=lambda path: len(named[path]))
    for path, entities in named.items():
        if path not in aids:
            given = {_kind(aid): aid for aid in aids if named[aid].items() <= entities.items()}
            beside = {"sequence": path.with_suffix(".seq")} if path.with_suffix(".seq").is_file() else {}
            yield Run(path, entities, given | beside, _suffix_in(path))


def _from_table(path: Path) -> Iterator[Run]:
    for cells in read_runs(path, [*ENTITIES, *_AIDS, "suffix", "measurement"]):
        scan = path_in(path, cells["file"])
        entities = {key: whole_number(cells[key].removeprefix(f"{key}-")) for key in ENTITIES if key in cells}
        given = {name: path_in(path, cells[name]) for name in _AIDS if name in cells}
        suffix = cells["suffix"].lower().lstrip("_") if "suffix" in cells else _suffix_in(scan)
        yield Run(scan, entities, given, suffix, whole_number(cells.get("measurement", "")))


def _fault(run: Run, claims: int) -> str:
    if run.suffix not in _DATA_TYPES:
        return f"Its suffix is {run.suffix!r}. Choose from {', '.join(_DATA_TYPES)}."
    if "sub" not in run.entities:
        return "It has no subject. Name it like sub-01_task-rest.h5, or list it in a table with a subject column."
    if run.data_type == "func" and "task" not in run.entities:
        return "It has no task. Name it like sub-01_task-rest.h5, or give --task or a task column."
    if run.suffix == "epi" and "dir" not in run.entities:
        return "It has no direction. Name it like sub-01_dir-PA_epi.h5, or give a direction column."
    for key, value in run.entities.items():
        if not re.fullmatch("[0-9]+" if key in _NUMBERED else "[A-Za-z0-9]+", value):
            return f"BIDS allows only {'digits' if key in _NUMBERED else 'letters and digits'} in {key}, not {value!r}."
    return f"{claims} scans would all become {run.stem}. Give each a run number." if claims > 1 else ""
