"""The folder that holds a scan's DICOM files. Other files in it are never touched."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epitracr.errors import UsageError
from epitracr.formats.outputs import check_folder, draft_of

_OURS = re.compile(r"series\d{3,}_image\d{6,}\.dcm")


def is_dicom(path: Path | str) -> bool:
    return Path(path).suffix.lower() == ".dcm"


def file_name(series: int, instance: int) -> str:
    return f"series{series:03}_image{instance:06}.dcm"


def check_dicom_folder(path: Path, *, overwrite: bool) -> None:
    """Refuse a folder that may not or cannot be written, before any work is done."""
    check_folder(path)
    if path.exists() and not path.is_dir():
        raise UsageError(f"{path} is a file, but DICOM goes into a folder of that name. Name another output.")
    if path.exists() and any(path.iterdir()) and not overwrite:
        raise UsageError(f"{path} exists. Add --overwrite to replace its images, or name another output.")


@contextmanager
def staged_folder(path: Path) -> Iterator[Path]:
    """Give an empty folder. Unless there is an error, its files then take the place of the images in `path`."""
    target = Path(os.path.realpath(path))
    draft = draft_of(target)
    draft.mkdir()
    try:
        yield draft
        if not target.exists():
            draft.rename(target)
            return
        for old in list(target.iterdir()):
            if _OURS.fullmatch(old.name):
                old.unlink()
        for new in list(draft.iterdir()):
            shutil.move(new, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
