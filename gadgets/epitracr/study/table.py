"""Read a table of runs, as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path

from epitracr.errors import UsageError
from epitracr.formats.mrd.xml import decode_text

_OTHER_NAMES = {
    "subject": "sub",
    "participant": "sub",
    "participant_id": "sub",
    "session": "ses",
    "session_id": "ses",
    "acquisition": "acq",
    "direction": "dir",
}
_EMPTY = ("", "n/a", "N/A", "NA")
_MISSPELT = 0.82
"""The likeness from which a name is taken for a slip: `subjet` has 0.92, and `notes` has 0.8 with `noise`."""


def read_runs(path: Path, known: Sequence[str]) -> Iterator[dict[str, str]]:
    """Yield each row's filled cells in the column `file` and the `known` ones. Other columns are the user's own."""
    rows = _rows(path)
    names = next((row for _, row in rows if "file" in map(_column, row)), None)
    if names is None:
        raise UsageError(f"A line of {path} must name the column file, and any of subject, session, task and run.")
    columns, known = [_column(name) for name in names], ["file", *known]
    for column in filter(None, columns):
        if column in known and columns.count(column) > 1:
            raise UsageError(f"{path} has the column {column} twice. Remove one.")
        if column not in known and (near := get_close_matches(column, [*known, *_OTHER_NAMES], 1, _MISSPELT)):
            raise UsageError(f"{path} has a column {column}. Call it {near[0]}, or less like that if it is your own.")
    for number, row in rows:
        cells = {name: cell for name, cell in zip(columns, row, strict=False) if name in known and cell not in _EMPTY}
        if any(row[len(columns) :]) or (cells and "file" not in cells):
            raise UsageError(f"Line {number} of {path} has no file, or more cells than there are columns.")
        if cells and row != names:
            yield cells


def whole_number(cell: str) -> str:
    """Take off the decimals that a spreadsheet gives a number."""
    return re.sub(r"^([0-9]+)[.,]0+$", r"\1", cell)


def path_in(table: Path, cell: str) -> Path:
    """Return the path that a cell names, with either kind of slash."""
    exact = table.parent / cell
    return exact if exact.exists() else table.parent / cell.replace("\\", "/")


def _column(name: str) -> str:
    name = name.lower().replace(" ", "_")
    return _OTHER_NAMES.get(name, name)


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Return the rows with their numbers, without comments."""
    try:
        text = decode_text(path.read_bytes())
        heading = next((line for line in text.splitlines() if re.search(r"\bfile\b", line, re.IGNORECASE)), "")
        reader = csv.reader(io.StringIO(text, None), delimiter=max(",\t;|", key=heading.count), skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except (OSError, csv.Error) as problem:
        raise UsageError(f"Cannot read the table {path}: {problem}.") from None
    return ((number, row) for number, row in rows if row and not row[0].startswith("#"))
