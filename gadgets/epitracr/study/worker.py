"""Reconstruct one run of a study in a process of its own, so that a crash takes nothing else with it."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from epitracr.chain.host import Host
from epitracr.errors import InputError
from epitracr.settings import Settings
from epitracr.study.plan import Run

_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Attempt:
    """What a worker left behind."""

    folder: Path
    """Holds the series, its table, report and log, named as in the tree."""
    error: str
    """Empty if the scan was reconstructed to its end."""
    seconds: float


def attempt(run: Run, settings: Settings, host: Host, work: Path) -> Attempt:
    """Run `epitracr recon` into a new folder below `work`. Removing `work` stops it, from whichever machine."""
    if not work.is_dir():
        raise InputError(f"A worker cannot see {work}. Workers need the inputs and the output under the same paths.")
    folder, start = Path(tempfile.mkdtemp(dir=work)), time.monotonic()
    command = [sys.executable, "-P", "-m", "epitracr", "recon", str(run.scan)]
    command += ["--output", f"{folder / run.stem}.nii.gz", "--report", f"{folder / run.stem}.html"]
    command += [f"--{name}={path}" for name, path in run.given.items()]
    command += [f"--measurement={run.measurement}"] * bool(run.measurement) + [f"--workers={host.workers or 1}"]
    command += [*(f"--before={name}" for name in host.before), *(f"--after={name}" for name in host.after)]
    command += [f"--set={name}.{key}={value}" for name, section in settings for key, value in section]
    if settings.output.dtype == "complex64":  # BIDS keeps magnitude and phase in files of their own.
        command.append("--set=output.phase=true")
    log = folder / f"{run.stem}.log"
    with (
        log.open("wb") as file,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as process,
    ):
        while process.poll() is None and work.is_dir():
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
        process.kill()
    return Attempt(folder, _error(process.returncode, log), time.monotonic() - start)


def _error(status: int, log: Path) -> str:
    """Status 1 without an error message means lost frames, in a series that is otherwise whole."""
    if status < 0:
        return f"The reconstruction was killed by signal {-status}. If memory ran out, use fewer --jobs."
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
    if errors := [line.removeprefix("Error: ") for line in lines if line.startswith("Error: ")]:
        return errors[-1]
    if status > 1 or not log.with_suffix(".tsv").exists() or not log.with_suffix(".html").exists():
        return f"The reconstruction gave no series (exit status {status}). {' '.join(lines[-1:])}"
    return ""
