"""The table of frames: tab-separated, one row for each frame of a run, lost ones included."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from epitracr.data.frame import FrameKey
from epitracr.data.result import Estimates, Result, SelfCheck
from epitracr.errors import InputError

Row: TypeAlias = Mapping[str, object]

VERSION = 1
"""It rises when a column changes its meaning. Further columns go to the end, and a table may lack them."""
UNKNOWN = "n/a"
_COUNTERS = ("repetition", "slice", "contrast", "cardiac_phase", "set", "average")
_PER_SET = ("delay", "phase", "delay_error", "phase_error")
_CHECK = ("check", "unexplained", "artefact", "signal", "spike")
_SEPARATOR = " | "


def frame_figures(result: Result) -> Row:
    """Return the cells that describe a finished frame."""
    estimates, check = result.estimates, result.check
    return {
        "status": "warning" if result.warnings else "ok",
        "source": estimates.source,
        "ghost": float(result.ghost),
        "drift": float(estimates.drift),
        "clipped": int(result.clipped),
        **{
            f"{name}_{index}": value
            for name in _PER_SET
            for index, value in enumerate(getattr(estimates, name).tolist())
        },
        "warnings": _SEPARATOR.join(result.warnings),
        "check": check.grade,
        "unexplained": float(check.unexplained),
        "artefact": float(check.artefact),
        "signal": int(check.has_signal),
        "spike": int(check.spike),
        **{f"field_hz_{shot}": float(hertz) for shot, hertz in enumerate(estimates.field_hz)},
    }


def frame_row(key: FrameKey, volume: int, k: int | None, figures: Row | str) -> Row:
    """Return the row of a frame, given its figures or the reason why it was lost."""
    cells = {"status": "lost", "warnings": figures} if isinstance(figures, str) else figures
    return {"volume": volume, "k": k, **dict(zip(_COUNTERS, key, strict=True)), **cells, "version": VERSION}


def frame_columns(sets: int, shots: int) -> list[str]:
    per_set = [f"{name}_{index}" for name in _PER_SET for index in range(sets)]
    figures = ["status", "source", "ghost", "drift", "clipped", *per_set, "warnings"]
    return ["volume", "k", *_COUNTERS, *figures, "version", *_CHECK, *(f"field_hz_{shot}" for shot in range(shots))]


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    """Write a table as BIDS has them: UTF-8, one line a row, and `n/a` for what is not known."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def read_frames(path: Path) -> Iterator[dict[str, str]]:
    """Yield the rows of a table of frames."""
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if row.get("version") != str(VERSION):
                raise InputError(f"{path} is not a table of frames of version {VERSION}. Reconstruct the run again.")
            yield row


def key_in(row: Mapping[str, str]) -> FrameKey:
    return FrameKey(*(int(row[name]) for name in _COUNTERS))


def estimates_in(row: Mapping[str, str]) -> Estimates:
    sets = range(sum(name.startswith("delay_error_") for name in row))
    delay, phase, delay_error, phase_error = (
        np.array([number_in(row, f"{name}_{index}") for index in sets]) for name in _PER_SET
    )
    field = tuple(number_in(row, name) for name in row if name.startswith("field_hz_"))
    field = field if any(map(math.isfinite, field)) else ()
    drift = number_in(row, "drift")
    return Estimates(delay, phase, delay_error, phase_error, row["source"], drift=drift, field_hz=field)


def check_in(row: Mapping[str, str]) -> SelfCheck:
    if "check" not in row:
        return SelfCheck()
    grade: Any = row["check"]
    figures = number_in(row, "unexplained"), number_in(row, "artefact")
    return SelfCheck(grade, *figures, has_signal=row["signal"] == "1", spike=row["spike"] == "1")


def warnings_in(row: Mapping[str, str]) -> tuple[str, ...]:
    return () if row["warnings"] == UNKNOWN else tuple(row["warnings"].split(_SEPARATOR))


def number_in(row: Mapping[str, str], column: str) -> float:
    return math.nan if row[column] == UNKNOWN else float(row[column])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value + 0.0:.6g}" if math.isfinite(value) else UNKNOWN
    return UNKNOWN if value is None else " ".join(str(value).split()) or UNKNOWN
