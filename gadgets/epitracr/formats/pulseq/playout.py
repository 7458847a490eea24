"""Follow a Pulseq file from its first block to its last, and note where and when each ADC samples.

pypulseq reads the file. Its own k-space calculation holds every sample at once, which an fMRI run is too long for.
"""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pypulseq

from epitracr.data.arrays import Index, Real
from epitracr.errors import InputError
from epitracr.formats.mrd.xml import decode_text
from epitracr.formats.pulseq import events
from epitracr.formats.pulseq.events import Excitation

_RF, _GRADIENTS, _ADC, _EXTENSIONS = 1, [2, 3, 4], 5, 6
"""The columns of a block."""
_END = "\n\n[SIGNATURE]\nType none\n\n"
"""pypulseq reads on for ever if a file ends within a shape."""
_FIRST_BYTES = 1 << 16


class Window(NamedTuple):
    """The samples of one kind of ADC block."""

    times: Real
    """From the middle sample."""
    k: Real
    """[sample, axis], from the middle sample."""


@dataclass(frozen=True, eq=False)
class Playout:
    """The ADCs of a sequence. Times are in seconds and k is in 1/m, both at the middle sample."""

    path: Path
    definitions: dict[str, Any]
    signature: str
    fixed_timing: bool
    """False if the operator could change delays at the scanner."""
    windows: list[Window]
    excitations: list[Excitation]
    window: Index
    """[adc]"""
    shot: Index
    """[adc]: counts the excitations, and is -1 before the first."""
    excitation: Index
    """[adc]"""
    excited: Real
    """[adc]: the time of its excitation."""
    time: Real
    k: Real
    """[adc, axis]"""
    labels: dict[str, Index]
    """[adc], for those that the sequence uses."""

    def label(self, name: str) -> Index:
        return self.labels.get(name, np.zeros_like(self.shot))

    @property
    def samples(self) -> Index:
        """[adc]"""
        return np.array([len(window.times) for window in self.windows])[self.window]

    def refusal(self, reason: str) -> InputError:
        return InputError(f"The sequence {self.path} is not 2D EPI on a grid: {reason}.")


def read_playout(path: Path) -> Playout:
    try:
        with path.open("rb") as file:
            if not re.search(r"^\s*\[VERSION\]", decode_text(file.read(_FIRST_BYTES)), re.MULTILINE):
                raise InputError(f"{path} is not a Pulseq sequence as text. Give --sequence the scan's .seq file.")
        text = decode_text(path.read_bytes())
    except OSError as problem:
        raise InputError(f"Cannot read {path}: {problem.strerror}.") from None
    signature = re.search(r"^Hash ([0-9a-f]{32})\b", text, re.MULTILINE)
    sequence = pypulseq.Sequence(use_block_cache=False)
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            (copy := Path(folder) / "copy.seq").write_bytes((text + _END).encode("ascii", "replace"))
            sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
            return _played(sequence, path, signature[1] if signature else "")
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as problem:
        raise InputError(
            f"pypulseq cannot read {path} ({type(problem).__name__}: {str(problem)[:100]}). If it is not cut short or "
            "damaged, it may need a newer pypulseq."
        ) from None


def _played(sequence: Any, path: Path, signature: str) -> Playout:
    ids, table = np.array(list(sequence.block_events)), np.array(list(sequence.block_events.values()))
    adcs, pulses = np.flatnonzero(table[:, _ADC]), np.flatnonzero(table[:, _RF])
    durations = np.array(list(sequence.block_durations.values()), np.float64)

    def kinds(rows: Index, columns: list[int]) -> tuple[list[Any], Index]:
        """Unpack one block of each kind, and tell the kind of each row."""
        kind = np.zeros(len(rows), np.intp)
        for column in table[:, columns][rows].T:
            _, first, kind = np.unique(kind * (column.max(initial=0) + 1) + column, True, True)
        return [sequence.get_block(number) for number in ids[rows[first]]], kind

    blocks, kind = kinds(np.arange(len(table)), _GRADIENTS)
    areas = np.array([events.moments(block, np.array([np.inf]))[0] for block in blocks])[kind]
    starts, moments = np.cumsum(durations) - durations, np.cumsum(areas, axis=0) - areas

    blocks, kind = kinds(pulses, [_RF, *_GRADIENTS])
    uses = np.array([events.pulse_use(block.rf) for block in blocks])[kind]
    if not (len(adcs) and "excitation" in uses.tolist()):
        raise InputError(f"The sequence {path} has no excitation or no ADC. Give --sequence the file of the scan.")
    centres = np.array([block.rf.delay + block.rf.center for block in blocks])
    at_centres = np.array([events.moments(block, centres[[n]])[0] for n, block in enumerate(blocks)])
    latest = np.searchsorted(pulses, adcs, "right")
    origins = _origins(uses, moments[pulses] + at_centres[kind])[latest]
    exciting = np.flatnonzero(uses == "excitation")
    shot = np.searchsorted(exciting, latest) - 1
    pulse = exciting[np.maximum(shot, 0)]
    used, excitation = np.unique(kind[pulse], return_inverse=True)
    excitations = _excitations([blocks[number] for number in used])
    excited = starts[pulses[pulse]] + centres[kind[pulse]]

    blocks, window = kinds(adcs, [_ADC, *_GRADIENTS])
    paths = [(times := events.sample_times(block), events.moments(block, times)) for block in blocks]
    middle_times, middle_k = (np.array([part[len(part) // 2] for part in parts]) for parts in zip(*paths, strict=True))
    blocks, kind = kinds(np.arange(len(table)), [_EXTENSIONS])
    return Playout(
        path,
        sequence.definitions,
        signature,
        not any(getattr(block, "soft_delay", None) for block in blocks),
        [Window(times - middle_times[n], k - middle_k[n]) for n, (times, k) in enumerate(paths)],
        excitations,
        window,
        shot,
        excitation,
        excited,
        starts[adcs] + middle_times[window],
        moments[adcs] + middle_k[window] - origins,
        {name: values[adcs] for name, values in _labels(blocks, kind).items()},
    )


def _origins(uses: Index, moments: Real) -> Real:
    """Return the moment that is the centre of k-space before the first pulse, and after each."""
    origins = np.zeros((len(uses) + 1, 3))
    for number, use in enumerate(uses.tolist()):
        before, moment = origins[number], moments[number]
        origins[number + 1] = moment if use == "excitation" else 2 * moment - before if use == "refocusing" else before
    return origins


def _excitations(blocks: list[Any]) -> list[Excitation]:
    """RF spoiling makes every pulse a kind of its own, though only its phase differs."""
    known: dict[object, Excitation] = {}
    found = []
    for block in blocks:
        key = hash(block.rf.signal.tobytes()), block.rf.freq_offset, repr((block.gx, block.gy, block.gz))
        known[key] = known.get(key) or events.excitation(block)
        found.append(known[key])
    return found


def _labels(blocks: list[Any], kind: Index) -> dict[str, Index]:
    """Return the value of each label in every block. Within a block, SET comes before INC."""
    changes = [(number, label) for number, block in enumerate(blocks) for label in (block.label or {}).values()]
    labels: dict[str, Index] = {}
    for name in {label.label for _, label in changes}:
        is_set, value, step = np.zeros((3, len(blocks)), np.intp)
        for number, label in changes:
            if label.label == name and label.type == "labelset":
                is_set[number], value[number] = 1, label.value
            elif label.label == name:
                step[number] += label.value
        counted = np.cumsum(step[kind])
        last_set = np.maximum.accumulate(np.arange(len(kind)) * is_set[kind])
        labels[name] = counted + (value[kind] + step[kind] - counted)[last_set]
    return labels
