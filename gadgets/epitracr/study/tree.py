"""The BIDS tree of a study. Only the batch command itself writes to it, by renaming finished files."""

import hashlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from epitracr import __version__
from epitracr.chain.host import Host
from epitracr.errors import InputError, UsageError
from epitracr.formats.nifti.names import DERIVATIVES
from epitracr.formats.nifti.sidecar import OWN_FIELD
from epitracr.formats.nifti.table import write_table
from epitracr.formats.outputs import writing
from epitracr.quality.report import read_findings
from epitracr.settings import Settings
from epitracr.study.field_maps import links
from epitracr.study.plan import Run
from epitracr.study.worker import Attempt

VERSION = 1
"""Of the state files and the summary."""
_BIDS_VERSION = "1.10.0"
_SAMPLED_BYTES = 1 << 16
_NO_GADGETS = Host()


@dataclass(frozen=True)
class Outcome:
    """One row of the summary. `incomplete` is a series with lost frames."""

    run: str
    status: Literal["done", "incomplete", "failed"]
    verdict: str | None = None
    images: int | None = None
    missing: int | None = None
    ghost: float | None = None
    sfnr: float | None = None
    radius: float | None = None
    seconds: float | None = None
    message: str = ""
    report: str = ""
    """The page's path from the summary."""
    file: str = ""
    version: int = VERSION


@dataclass(frozen=True)
class State:
    """What a run has put into the tree. It has an outcome only once all of that is in place."""

    fingerprint: str = ""
    outputs: list[str] = field(default_factory=list)
    outcome: Outcome | None = None
    version: int = VERSION


def fingerprint(run: Run, settings: Settings, host: Host = _NO_GADGETS) -> str:
    """Digest what decides a result: release, settings, the gadgets' names, and each input's size, date and two ends."""
    choices = __version__, settings.model_dump_json(), run.measurement, host.before, host.after
    digest = hashlib.sha256(repr(choices).encode())
    for role, path in sorted({"scan": run.scan, **run.given}.items()):
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        status = path.stat()
        digest.update(f"{role} {status.st_size} {status.st_mtime_ns}".encode())
        with path.open("rb") as file:
            digest.update(file.read(_SAMPLED_BYTES))
            file.seek(max(status.st_size - _SAMPLED_BYTES, 0))
            digest.update(file.read())
    return digest.hexdigest()


class Tree:
    """Series and sidecars go where BIDS has them; all else goes to `derivatives/epitracr`."""

    def __init__(self, top: Path, *, overwrite: bool) -> None:
        self.top, self.own, self._overwrite = top, top / DERIVATIVES, overwrite
        self.summary = self.own / "summary.tsv"

    @contextmanager
    def working(self) -> Iterator[Path]:
        """Claim the tree, and give a folder for unfinished runs, on the same file system."""
        self.own.mkdir(parents=True, exist_ok=True)
        with (self.own / ".lock").open("w") as lock:
            _claim(lock.fileno(), self.top)
            self._describe()
            for left in self.own.glob(".work-*"):
                shutil.rmtree(left, ignore_errors=True)
            work = self.own / f".work-{uuid.uuid4().hex}"
            work.mkdir()
            try:
                yield work
            finally:
                shutil.rmtree(work, ignore_errors=True)

    def finished(self, run: Run, digest: str) -> Outcome | None:
        """Return the outcome of a run that need not be repeated."""
        state = _read_state(self._state_path(run))
        self._check_owned([self.top / run.folder / f"{run.stem}{end}" for end in (".nii.gz", ".nii", ".json")], state)
        whole = all((self.top / output).exists() for output in state.outputs)
        return state.outcome if whole and state.fingerprint == digest and not self._overwrite else None

    def publish(self, run: Run, digest: str, made: Attempt) -> Outcome:
        """Move a finished run into place. If this is cut short, the next batch does the run again."""
        moves = {
            file: (run.folder if _is_raw_data(file, run) else DERIVATIVES / run.folder) / file.name
            for file in sorted(made.folder.iterdir())
        }
        outcome, outputs = self._outcome(run, made), [target.as_posix() for target in moves.values()]
        path = self._state_path(run)
        earlier = _read_state(path)
        self._check_owned([self.top / output for output in outputs], earlier)
        _write_json(path, asdict(State(outputs=sorted({*outputs, *earlier.outputs}))))
        for output in earlier.outputs:
            (self.top / output).unlink(missing_ok=True)
        (self.top / run.folder).mkdir(parents=True, exist_ok=True)
        for file, target in moves.items():
            file.replace(self.top / target)
        _write_json(path, asdict(State(digest, outputs, outcome)))
        shutil.rmtree(self._failed_path(run), ignore_errors=True)
        return outcome

    def set_aside(self, run: Run, made: Attempt) -> Path:
        """Keep the log and any images of a failed run, out of the way of analyses."""
        folder = self._failed_path(run)
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(made.folder, folder, copy_function=os.replace)
        return folder

    def failure(self, run: Run, message: str) -> Outcome:
        if not run.fault and self._state_path(run).exists():
            message += " The tree still holds this run's earlier result."
        return Outcome("" if run.fault else run.stem, "failed", message=message, file=str(run.scan))

    def link_field_maps(self) -> Iterator[str]:
        """Name in each reversed-blip scan the runs that it serves. Yield a warning for each that serves none."""
        for sidecar, content in links(self.top):
            _write_json(sidecar, content)
            if not content["IntendedFor"]:
                yield f"{sidecar.stem} serves no run: none in its session is known to have the opposite blips."

    def write_summary(self, outcomes: Iterable[Outcome]) -> None:
        """List these runs, and those that earlier batches finished."""
        rows = list(outcomes)
        listed = {row.run for row in rows}
        for path in self.own.glob("sub-*/**/*_state.json"):
            if (outcome := _read_state(path).outcome) and outcome.run not in listed:
                rows.append(outcome)
        with _replacing(self.summary) as draft:
            ordered = sorted(rows, key=lambda row: (row.run, row.file))
            write_table(draft, [column.name for column in fields(Outcome)], map(asdict, ordered))

    def _outcome(self, run: Run, made: Attempt) -> Outcome:
        page = made.folder / f"{run.stem}.html"
        found = read_findings(page)
        sidecars = [json.loads(path.read_bytes())[OWN_FIELD] for path in sorted(made.folder.glob("*.json"))]
        warnings = [text for sidecar in sidecars for text in sidecar["Warnings"]]
        if run.suffix == "dwi" and not any(made.folder.glob("*.bval")):
            warnings.append("The scan states no b-values. Add the .bval and .bvec files that BIDS requires.")
        return Outcome(
            run.stem,
            "incomplete" if found.missing else "done",
            found.verdict,
            found.images,
            found.missing,
            found.ghost,
            found.sfnr,
            found.radius,
            round(made.seconds, 1),
            " ".join(dict.fromkeys([*found.concerns, *warnings])),
            (run.folder / page.name).as_posix(),
            str(run.scan),
        )

    def _check_owned(self, paths: Iterable[Path], state: State) -> None:
        for path in paths:
            if path.exists() and path.relative_to(self.top).as_posix() not in state.outputs and not self._overwrite:
                raise InputError(f"{path} exists and is not from an earlier batch. Add --overwrite to replace it.")

    def _describe(self) -> None:
        if not (path := self.top / "dataset_description.json").exists():
            made_by = [{"Name": "epitracr", "Version": __version__}]
            name = self.top.name or "Study"
            _write_json(
                path, {"Name": name, "BIDSVersion": _BIDS_VERSION, "DatasetType": "raw", "GeneratedBy": made_by}
            )

    def _state_path(self, run: Run) -> Path:
        return self.own / run.folder / f"{run.stem.removesuffix('_bold')}_state.json"

    def _failed_path(self, run: Run) -> Path:
        return self.own / "failed" / run.stem


def _is_raw_data(file: Path, run: Run) -> bool:
    """BIDS has no place for the single-band reference of a field map."""
    return file.suffix in (".gz", ".json", ".bval", ".bvec") and not (run.suffix == "epi" and "_sbref." in file.name)


def _claim(lock: int, top: Path) -> None:
    """The system releases the lock however the process ends. Some cluster file systems have none."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"Another batch is writing to {top}. Wait for it to end.") from None
        except OSError:
            return


def _read_state(path: Path) -> State:
    """A state that is missing or damaged claims nothing."""
    try:
        state = TypeAdapter(State).validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return State()
    if state.version != VERSION:
        raise InputError(f"{path} has version {state.version}, from a later epitracr. Use that one, or another folder.")
    return replace(state, outputs=[name for name in state.outputs if _is_inside(name)])


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def _write_json(path: Path, content: object) -> None:
    with _replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Give a draft that becomes `path` in one step, and only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    try:
        with writing(path):
            yield draft
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
