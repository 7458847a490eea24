"""Check that a sequence made a scan, and give the scan's lines the meaning that it gives them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from epitracr.data.arrays import Index, Real
from epitracr.data.description import ScanDescription
from epitracr.data.headers import TICK_SECONDS, Flag, Records, flagged
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.formats.measurements import Measurement
from epitracr.formats.pulseq.header import Matrix, find_matrix, header_xml
from epitracr.formats.pulseq.plan import Plan, make_plan
from epitracr.formats.pulseq.playout import read_playout
from epitracr.lazy import cached
from epitracr.protocol.vendors import vendor_of

_log = logging.getLogger(__name__)
_FIRST_PASS, _LAST_PASS = 1, 2
"""Of the label ONCE."""
_STAMP_TICKS = 2
"""One for the rounding of each of two stamps."""


@dataclass(frozen=True, eq=False)
class _Tally:
    """What a first reading of the lines shows. Arrays are [line], without the lines that are marked as noise."""

    samples: Index
    stamps: Index
    has_noise: bool
    last_repetition: int
    position: Real | None
    """The one that all lines share, if they do."""
    cut: bool

    @cached
    def stamped(self) -> bool:
        return bool(self.stamps.size and np.ptp(self.stamps))


@dataclass(frozen=True, eq=False)
class _Match:
    plan: Plan
    matrix: Matrix
    tally: _Tally
    signs: tuple[int, int, int]
    adc: Index
    """[line]"""
    lap: Index
    """[line]: how often the scanner had played the sequence before."""


def with_sequence(scan: Measurement, path: Path) -> Measurement:
    """Return the scan as the sequence describes it. All lines are read once, so that no image precedes a refusal."""
    playout, description = read_playout(path), scan.description
    if scan.sequence_hash and playout.signature and scan.sequence_hash != playout.signature:
        raise _mismatch(path, f"its signature is {playout.signature}, but the scanner played {scan.sequence_hash}")
    vendor = vendor_of(description)
    fov_mm = description.encodings[0].recon.fov_mm if description.encodings else (0.0, 0.0, 0.0)
    plan, tally = make_plan(playout, fov_mm), _tally(scan)
    if plan.axes[2] != 2 and min(vendor.pulseq_signs) < 0:
        _log.warning("%s selects its slices along x or y. Check the images for mirroring against a known object.", path)
    adc, lap = _played(plan, tally, description)
    matrix = find_matrix(plan)
    match = _Match(
        plan,
        matrix,
        tally,
        vendor.pulseq_signs,
        *_checked(plan, tally, adc, lap, description, signed=bool(scan.sequence_hash)),
    )
    return Measurement(header_xml(scan.xml, plan, matrix, int(lap[-1]) + 1), partial(_lines, scan, match), scan.group)


def _mismatch(path: Path, reason: str) -> InputError:
    return InputError(f"The sequence {path} does not match the data: {reason}. Give the file that the scanner played.")


def _tally(scan: Measurement) -> _Tally:
    columns, positions = [np.zeros((3, 0), np.int64)], set[tuple[float, ...]]()
    has_noise = cut = False
    try:
        for block in scan.read():
            head = block.head[~flagged(block.head, Flag.NOISE)]
            has_noise |= len(head) < len(block)
            fields = head["number_of_samples"], head["acquisition_time_stamp"], head["idx"]["repetition"]
            columns.append(np.array(fields, np.int64))
            positions |= set(map(tuple, head["position"].tolist())) if len(positions) < 2 else set()
    except InputError:  # It is raised again after the last whole line.
        if len(columns) == 1:
            raise
        cut = True
    samples, stamps, repetitions = np.concatenate(columns, axis=1)
    position = np.array(positions.pop()) if len(positions) == 1 else None
    return _Tally(samples, stamps, has_noise, int(repetitions.max(initial=0)), position, cut)


def _played(plan: Plan, tally: _Tally, description: ScanDescription) -> tuple[Index, Index]:
    """Return the ADCs in the order in which they were played, and their laps. The operator may repeat a sequence."""
    playout, once = plan.playout, plan.playout.label("ONCE")
    present = playout.label("NOISE") == 0 if tally.has_noise else np.ones(len(once), np.bool_)
    passes = 1
    if len(tally.samples) > present.sum() and description.encodings:
        stated = description.encodings[0]
        passes = max(stated.count("repetition") * stated.count("average"), tally.last_repetition + 1)
        repeated = max(1, np.count_nonzero(present & (once == 0)))
        passes = min(passes, 1 - (present.sum() - len(tally.samples)) // repeated)
    laps = [
        np.flatnonzero(present & ((once != _FIRST_PASS) | (lap == 0)) & ((once != _LAST_PASS) | (lap == passes - 1)))
        for lap in range(passes)
    ]
    return np.concatenate(laps), np.repeat(np.arange(passes), list(map(len, laps)))


def _checked(
    plan: Plan, tally: _Tally, adc: Index, lap: Index, description: ScanDescription, *, signed: bool
) -> tuple[Index, Index]:
    """Return the part of the playout that the data hold. A scan may end early if more than the counts agree."""
    playout, count, path = plan.playout, len(tally.samples), plan.playout.path
    shared = adc[:count]
    if (wrong := np.flatnonzero(playout.samples[shared] != tally.samples[: len(shared)])).size:
        line = wrong[0]
        raise _mismatch(
            path, f"line {line} has {playout.samples[adc[line]]} samples in it, and {tally.samples[line]} there"
        )
    tick = vendor_of(description).tick_seconds if tally.stamped else None
    repetitions = plan.counters["repetition"]
    ends = sorted((repetitions[series[0][-1]], -series[0][-1]) for series in plan.images)
    stopped = tally.cut or ((signed or tick) and shared.max(initial=0) >= -ends[0][1])  # After one whole volume.
    if count > len(adc) or (count < len(adc) and not stopped):
        raise _mismatch(path, f"it has {len(adc)} lines, and the scan has {count}")
    if tick:
        begins = (np.diff(playout.shot[shared], prepend=-2) != 0) | (np.diff(lap[:count], prepend=-1) != 0)
        first = np.maximum.accumulate(np.arange(count) * begins)
        planned = playout.time[shared] - playout.time[shared[first]]
        miss = np.abs((tally.stamps - tally.stamps[first]) * tick - planned)[playout.shot[shared] >= 0]
        # One shot may span midnight, when the stamps start again.
        if playout.fixed_timing and ((miss > _STAMP_TICKS * tick) & (miss < 3600)).any():
            raise _mismatch(path, "the time stamps show other echo trains than it has")
    return shared, lap[:count]


def _lines(scan: Measurement, match: _Match) -> Iterator[Lines]:
    done = 0
    for block in scan.read():
        noise = flagged(block.head, Flag.NOISE)
        if noise.any():
            yield block[noise]
            block = block[~noise]
        places = np.arange(done, min(done + len(block), len(match.adc)))
        done += len(block)
        cartesian = match.plan.cartesian[match.adc[places]]
        for part in np.split(np.arange(len(places)), np.flatnonzero(np.diff(cartesian)) + 1) if places.size else ():
            yield _labelled(block[part[0] : part[-1] + 1], places[part], match)


def _labelled(block: Lines, places: Index, match: _Match) -> Lines:
    plan, adcs, head = match.plan, match.adc[places], block.head.copy()
    kx, cartesian = plan.kx(adcs), plan.cartesian[adcs[0]]
    head["flags"], head["encoding_space_ref"], head["idx"] = plan.flags[adcs], cartesian, 0
    for name, values in plan.counters.items():
        head["idx"][name] = values[adcs] + (match.lap[places] * plan.repetitions if name == "repetition" else 0)
    head["idx"]["kspace_encode_step_1"] = plan.steps[adcs] + match.matrix.centre
    head["sample_time_us"] = 1e6 * np.diff(plan.playout.windows[plan.playout.window[adcs[0]]].times[:2]).sum()
    if not match.tally.stamped:
        head["acquisition_time_stamp"] = (1 + plan.playout.time[adcs] / TICK_SECONDS) * (match.lap[-1] == 0)
    _place(head, adcs, match)
    data = block.data
    if cartesian:
        backwards = kx[:, -1] < kx[:, 0]
        data, kx = np.where(backwards[:, None, None], data[..., ::-1], data), np.sort(kx)
    head["center_sample"], head["trajectory_dimensions"] = np.abs(kx).argmin(axis=1), not cartesian
    return replace(block, head=head, data=data, trajectory=None if cartesian else kx[..., None].astype(np.float32))


def _place(head: Records, adcs: Index, match: _Match) -> None:
    """The scanner gives the place of the sequence's FOV, unless it has placed each slice itself."""
    names = ("read_dir", "phase_dir", "slice_dir")
    directions = [sign * head[name] for name, sign in zip(names, match.signs, strict=True)]
    for name, axis in zip(names, match.plan.axes, strict=True):
        head[name] = directions[axis]
    if match.tally.position is not None:
        normal = head["slice_dir"] if head["slice_dir"].any() else np.array([0, 0, 1])
        head["position"] = match.tally.position + match.plan.offset_mm[adcs, None] * normal
