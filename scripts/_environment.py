"""Set up the checkout's own environment, .venv, with nothing but Python.

Run as a program, it installs the extras that are named as its arguments.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_VENV = ROOT / ".venv"
_PYTHON = _VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
_OLDEST = (3, 11)


def prepare(*extras: str) -> Path:
    """Install the project with `extras`, unless that is done already, and return the environment's Python."""
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamps = [_VENV / f"installed-{name}" for name in ("epitracr", *extras)]
    if _PYTHON.exists() and all(stamp.exists() and stamp.read_text() == state for stamp in stamps):
        return _PYTHON
    print(f"Setting up {_VENV}. This takes about a minute, once.", file=sys.stderr, flush=True)
    if not (_PYTHON.exists() and any(_PYTHON.parent.glob("pip*"))):
        _step(
            [_recent_python(), "-m", "venv", "--clear", _VENV],
            "Python could not create an environment. On Debian and Ubuntu, install python3-venv.",
        )
    project = f".[{','.join(extras)}]" if extras else "."
    _step(
        [_PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", project],
        "pip could not install the dependencies. Its reason is above; check the network and run this again.",
    )
    for stamp in stamps:
        stamp.write_text(state)
    return _PYTHON


def run(python: Path, *arguments: str) -> None:
    """Hand this process over to `python`, with the commands of its environment on PATH."""
    os.environ["PATH"] = f"{python.parent}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
    if os.name == "nt":
        sys.exit(subprocess.call([python, *arguments]))
    os.execv(python, [str(python), *arguments])


def _recent_python() -> str:
    if sys.version_info >= _OLDEST:
        return sys.executable
    found = next(filter(None, (shutil.which(f"python3.{minor}") for minor in range(_OLDEST[1], 20))), None)
    return found or sys.exit(f"epitracr needs Python 3.11 or later, and this is {sys.version.split()[0]}.")


def _step(command: list[str | Path], advice: str) -> None:
    if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
        sys.exit(advice)


if __name__ == "__main__":
    prepare(*sys.argv[1:])
