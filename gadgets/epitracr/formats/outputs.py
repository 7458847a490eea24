"""The rules for every file that is written: no input is ever replaced, and an old output only on request."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from epitracr.errors import InputError, UsageError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NoRoom(InputError):
    """The disk is full, or a quota or a limit on the size of files is reached."""


def is_pipe(path: Path | str) -> bool:
    """Tell whether `path` is `-`, a named pipe or a device, which are written to but never replaced."""
    status = _status(path, standard=1)
    return str(path) == "-" or (status is not None and (stat.S_ISFIFO(status.st_mode) or stat.S_ISCHR(status.st_mode)))


def check_output(path: Path | str, *, overwrite: bool = False, inputs: Iterable[Path | str | None] = ()) -> None:
    """Refuse an output that may not or cannot be written, before any work is done. Links are followed."""
    status = _status(path, standard=1)
    if status is not None and stat.S_ISREG(status.st_mode):
        for source in filter(None, inputs):
            if (other := _status(source, standard=0)) and os.path.samestat(status, other):
                raise UsageError(f"The output {path} is the input {source}, which is never overwritten. Name another.")
    if str(path) == "-" and os.isatty(1):
        raise UsageError("Standard output is a terminal. Pipe the MRD stream on, or name a file in place of -.")
    if is_pipe(path):
        return
    if status is not None and stat.S_ISDIR(status.st_mode):
        raise UsageError(f"{path} is a folder. Name a file to write.")
    if status is not None and not overwrite:
        raise UsageError(f"{path} exists. Add --overwrite to replace it, or name another output.")
    check_folder(path)


def check_folder(path: Path | str) -> None:
    """Refuse an output whose folder is missing, or that is read-only."""
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise UsageError(f"Cannot write {path}: there is no folder {folder}. Create it first.")
    if not os.access(folder, os.W_OK) or (Path(path).exists() and not os.access(path, os.W_OK)):
        raise UsageError(f"Cannot write {path}: it or its folder is read-only. Name another output.")


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Report a failure to write as the user's to mend."""
    try:
        yield
    except BrokenPipeError:
        raise InputError("The program that reads the output has closed its pipe. See its own messages.") from None
    except OSError as problem:
        cause = os.strerror(problem.errno) if problem.errno else problem
        if problem.errno in _NO_ROOM:
            raise NoRoom(f"Cannot write {path}: {cause}. Make room, or name another output.") from None
        raise InputError(f"Cannot write {path}: {cause}. Name another output.") from None


@contextmanager
def staged(path: Path, *, overwrite: bool = False, growing: bool = False) -> Iterator[Path]:
    """Give a new, empty file that becomes `path` on exit, unless it is left empty or there is an error.

    An existing output stays until then, so a run that gives nothing destroys nothing. A `growing` file is valid at any
    length: it counts after an error too, and has its name from the start if that is free.
    """
    check_output(path, overwrite=overwrite)
    target = Path(os.path.realpath(path))
    draft = target if growing and not target.exists() else draft_of(target)
    with writing(path):
        draft.touch(exist_ok=False)
    counts = growing
    try:
        yield draft
        counts = True
    finally:
        with writing(path):
            if counts and draft.stat().st_size:
                draft.replace(target)
            else:
                draft.unlink()


def draft_of(target: Path) -> Path:
    """Return the name that an output has until it is finished."""
    return target.with_name(f"partial-{os.getpid()}-{target.name}")


def _status(path: Path | str, *, standard: int) -> os.stat_result | None:
    try:
        return os.fstat(standard) if str(path) == "-" else Path(path).stat()
    except OSError:
        return None
