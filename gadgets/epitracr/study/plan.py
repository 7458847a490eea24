"""Which runs a study has, and what each is called: from BIDS-like names or from a table."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from epitracr.errors import UsageError
from epitracr.formats.mrd.xml import decode_text
from epitracr.formats.nifti.names import ENTITIES, bold_stem, entities_in

_SCANS = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_TABLES = (".tsv", ".csv")
_AIDS = ("reference", "noise", "maps")
_LONG_NAMES = {"subject": "sub", "session": "ses", "acquisition": "acq", "direction": "dir"}
_NUMBERED = ("run", "echo", "chunk")


@dataclass(frozen=True)
class Run:
    """One raw scan and its place in the study."""

    scan: Path
    entities: Mapping[str, str]
    given: Mapping[str, Path] = field(default_factory=dict)
    """By the name of the option of `recon`."""
    fault: str = ""
    """Why the run cannot be given a name. Such a run is reported and never started."""

    @property
    def stem(self) -> str:
        return bold_stem(self.entities)

    @property
    def folder(self) -> Path:
        """Below the top of the tree."""
        return Path(*(f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities), "func")


def plan(inputs: Iterable[Path], task: str | None = None) -> list[Run]:
    """List the runs in folders, scan files and tables. `task` serves runs that name none."""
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
    if task:
        runs = [replace(run, entities={"task": task, **run.entities}) for run in runs]
    claims = Counter(run.stem.lower() for run in runs)
    return [replace(run, fault=_fault(run, claims[run.stem.lower()])) for run in runs]


def _scans_in(folder: Path) -> Iterator[Path]:
    """Follow links, as studies are often gathered from them, but never into a folder twice."""
    seen: set[Path] = set()
    for top, folders, files in os.walk(folder, followlinks=True):
        seen.add(Path(top).resolve())
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(top, name).resolve() not in seen)
        yield from (Path(top, name) for name in sorted(files) if name[0] != "." and name.lower().endswith(_SCANS))


def _entities(path: Path) -> dict[str, str]:
    return {key: value for part in path.parts for key, value in entities_in(part).items()}


def _from_names(named: Mapping[Path, dict[str, str]]) -> Iterator[Run]:
    """A file such as `sub-01_noise.h5` aids every run that has its entities. The most specific one counts."""
    kinds = {path: path.stem.rpartition("_")[2].lower() for path in named}
    given = sorted((path for path in named if kinds[path] in _AIDS), key=lambda path: len(named[path]))
    for path, entities in named.items():
        if kinds[path] not in _AIDS:
            yield Run(path, entities, {kinds[aid]: aid for aid in given if named[aid].items() <= entities.items()})


def _from_table(path: Path) -> Iterator[Run]:
    try:
        text = decode_text(path.read_bytes())
        delimiter = max(",\t;", key=text.partition("\n")[0].count)
        rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text, None), delimiter=delimiter)]
    except (OSError, csv.Error) as problem:
        raise UsageError(f"Cannot read the table {path}: {problem}.") from None
    columns = [_LONG_NAMES.get(name.lower(), name.lower()) for name in (rows[0] if rows else ())]
    if "file" not in columns or len(set(columns)) < len(columns) or set(columns) - {"file", *ENTITIES, *_AIDS}:
        raise UsageError(
            f"The first line of {path} reads {' '.join(columns)[:200]!r}. It must name the column file and, once each, "
            f"any of {', '.join([*_LONG_NAMES, 'task', 'run', *_AIDS])}."
        )
    for number, row in enumerate(rows[1:], 2):
        cells = {name: cell for name, cell in zip(columns, row, strict=False) if cell not in ("", "n/a")}
        if any(row[len(columns) :]) or (cells and "file" not in cells):
            raise UsageError(f"Line {number} of {path} has no file, or more cells than there are columns.")
        if cells:
            scan = path.parent / cells["file"]
            entities = {key: cells[key].removeprefix(f"{key}-") for key in ENTITIES if key in cells}
            yield Run(scan, entities, {name: path.parent / cells[name] for name in _AIDS if name in cells})


def _fault(run: Run, claims: int) -> str:
    if "sub" not in run.entities:
        return "It has no subject. Name it like sub-01_task-rest.h5, or list it in a table with a subject column."
    if "task" not in run.entities:
        return "It has no task. Name it like sub-01_task-rest.h5, or give --task or a task column."
    for key, value in run.entities.items():
        if not re.fullmatch("[0-9]+" if key in _NUMBERED else "[A-Za-z0-9]+", value):
            return f"BIDS allows only {'digits' if key in _NUMBERED else 'letters and digits'} in {key}, not {value!r}."
    return f"{claims} scans would all become {run.stem}. Give each a run number." if claims > 1 else ""
