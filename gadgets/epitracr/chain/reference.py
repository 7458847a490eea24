"""Collect each slice's reference lines, from the scan or another file, and attach them to its frames."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from epitracr.chain.faults import UntilFault
from epitracr.data.calibration import CalibrationData
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.headers import Flag, Records, flagged
from epitracr.data.kspace import KSpace, Trajectory
from epitracr.data.messages import Lines
from epitracr.data.slice_group import Band
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.channels import channel_order
from epitracr.protocol.encoding_space import check_matrix, encoding_of, reference_scale, says_epi, stated_centre
from epitracr.protocol.kinds import Kind
from epitracr.protocol.rows import Rows, likeliest_centre
from epitracr.protocol.shots import Polarity, find_polarity
from epitracr.protocol.sorting import EpiSorter, sort_cartesian
from epitracr.protocol.stretches import ShotMarker, Stretch, joined, split, steps_of
from epitracr.protocol.timing import cartesian_timing
from epitracr.settings import ScanSettings, Settings

_FEWEST_LINES = 6
_SAME_PLACE_MM = 3.0
"""Coil sensitivities hardly change over this distance."""


@dataclass(eq=False)
class _Collected:
    """The first finite copy of each reference line of one slice."""

    runs: list[Stretch] = field(default_factory=list)
    steps: set[int] = field(default_factory=set)

    def add(self, run: Stretch) -> int:
        """Copy the new lines of a run out of the read buffer, and return their size in bytes."""
        if self.runs and _identity(run) != _identity(self.runs[0]):
            return 0
        places = []
        for place, step in enumerate(run.steps.tolist()):
            if step not in self.steps and np.isfinite(run.lines.data[place]).all():
                self.steps.add(step)
                places.append(place)
        limits.MATRIX.check(len(self.steps))
        if not places:
            return 0
        self.runs.append(replace(run, lines=run.lines[np.array(places)]))
        return self.runs[-1].lines.data.nbytes

    @property
    def head(self) -> Records:
        return self.runs[0].lines.head

    @property
    def longest(self) -> range:
        """The longest stretch of lines without a gap."""
        steps = np.array(sorted(self.steps))
        best = max(np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1), key=len)
        return range(best[0], best[-1] + 1)

    @property
    def whole(self) -> bool:
        return len(self.steps) >= _FEWEST_LINES and len(self.longest) == len(self.steps)

    def within(self, lines: range) -> list[Stretch]:
        cut = [replace(run, lines=run.lines[np.isin(run.steps, lines)]) for run in self.runs]
        return [run for run in cut if len(run.lines)]


def _identity(run: Stretch) -> tuple[int, ...]:
    return run.key.contrast, int(run.lines.head["encoding_space_ref"][0]), *run.lines.data.shape[1:]


class _Store:
    """The reference lines of one measurement, by slice."""

    def __init__(self, description: ScanDescription) -> None:
        self.description = description
        self.slices: dict[int, _Collected] = {}
        self._size = 0

    def add(self, run: Stretch) -> None:
        collected = self.slices.get(run.key.slice) or _Collected()
        self._size += collected.add(run)
        if collected.runs:
            self.slices[run.key.slice] = collected
        limits.SLICES.check(len(self.slices))
        limits.WAITING_MEGABYTES.check(self._size / 1e6)

    def at(self, frame: Frame) -> _Collected:
        """Return the slice that lies where the frame does. Counters decide only where positions cannot."""
        head, counted = frame.heads[0], self.slices.get(frame.key.slice)
        others = [collected.head[0] for collected in self.slices.values()]
        if not all(one["slice_dir"].any() for one in (head, *others)):
            found = counted
        else:
            distances = [math.dist(other["position"], head["position"]) for other in others]
            least = min(min(distances), _SAME_PLACE_MM)
            nearest = [one for one, mm in zip(self.slices.values(), distances, strict=True) if mm <= least + 1e-3]
            found = counted if counted in nearest else next(iter(nearest), None)
        if found is None:
            place = ", ".join(f"{value:.1f}" for value in head["position"])
            raise InputError(
                f"The reference file has no slice where slice {frame.key.slice} of the scan lies ({place} mm). "
                "Use a reference with the same slices."
            )
        return found


def _check_orientation(reference: Records, scan: Records) -> None:
    placed = reference["slice_dir"][0].any() and scan["slice_dir"][0].any()
    if placed and any(math.dist(reference[axis][0], scan[axis][0]) > 0.1 for axis in ("read_dir", "phase_dir")):
        raise InputError(
            "The reference file has other readout or phase-encode directions than the scan. "
            "Use a reference with the same orientation."
        )


def _read(description: ScanDescription, blocks: Iterable[Lines]) -> _Store:
    """Read a reference file: its reference lines if it has any, or else its first images."""
    marked, plain = _Store(description), _Store(description)
    shots = ShotMarker()
    for kind, key, lines in split(blocks):
        store = plain if kind is Kind.IMAGE else marked
        if kind in (Kind.IMAGE, Kind.EMBEDDED, Kind.REFERENCE) and lines.head["idx"]["kspace_encode_step_2"].any():
            raise InputError("The reference file is a 3D scan. Use a 2D reference with the slices of the EPI scan.")
        for run in shots.mark(Kind.REFERENCE if kind is Kind.EMBEDDED else kind, key, lines):
            if isinstance(run, Stretch):
                store.add(run)
    if not (marked.slices or plain.slices):
        raise InputError("The reference file has neither reference nor image lines. Check the file.")
    return marked if marked.slices else plain


class References:
    """Collects references, and hands them out. Each slice keeps its first one, so that a time series stays steady."""

    def __init__(self, description: ScanDescription, settings: Settings, given: CalibrationData) -> None:
        self._description, self._settings, self._given = description, settings, given
        self._own = _Store(description)
        self._other: _Store | None = None
        self._settled: dict[int, KSpace | None] = {}
        self._made: dict[_Collected, KSpace | None] = {}
        self._readouts: dict[tuple[bytes, bytes], Trajectory] = {}

    def collect(self, items: Iterable[Frame | Stretch | Notice]) -> Iterator[Frame | Stretch | Notice]:
        """Take in reference lines. A frame whose reference is still to come waits, at most for one repetition."""
        self._other = _read(*self._given.reference) if self._given.reference else None
        waiting: deque[Frame] = deque()
        with UntilFault(items) as source:
            for item in source:
                if isinstance(item, Frame):
                    waiting.append(item)
                    limits.OPEN_FRAMES.check(len(waiting))
                    while waiting and (self._ready(waiting[0]) or waiting[0].key.repetition != item.key.repetition):
                        yield waiting.popleft()
                elif isinstance(item, Stretch) and item.kind is Kind.REFERENCE:
                    if not (self._other or item.key.slice in self._settled):
                        self._own.add(item)
                else:
                    yield item
            yield from waiting

    def _ready(self, frame: Frame) -> bool:
        if frame.key.slice in self._settled or self._other or self._given.maps is not None:
            return True
        if collected := self._own.slices.get(frame.key.slice):
            return collected.whole
        ky = frame.kspace.echoes.ky
        return bool(np.ptp(ky) < len(ky))

    def __len__(self) -> int:
        """Count the slices that have reference lines so far."""
        return len((self._other or self._own).slices)

    def of(self, frame: Frame) -> Generator[Notice, None, KSpace | None]:
        """Return the reference of a single slice's frame."""
        number = frame.key.slice
        if number not in self._settled:
            collected = self._other.at(frame) if self._other else self._own.slices.get(number)
            self._settled[number] = (yield from self._usable(collected, number, frame)) if collected else None
        return self._settled[number]

    def bands(self, frame: Frame) -> Generator[Notice, None, list[Band]]:
        """Return every slice of the reference, for a frame that may be collapsed."""
        bands = []
        for number, collected in list((self._other or self._own).slices.items()):
            if reference := (yield from self._usable(collected, number, frame)):
                bands.append(Band(number, collected.head[:1], 0.0, reference=reference))
        return bands

    def _usable(self, collected: _Collected, number: int, frame: Frame) -> Generator[Notice, None, KSpace | None]:
        if collected not in self._made:
            self._made[collected] = yield from self._make(collected, number, frame)
            # The reference has its own copy of the samples.
            collected.runs[:] = [replace(run, lines=run.lines[np.zeros(1, int)]) for run in collected.runs[:1]]
        return self._made[collected]

    def _make(self, collected: _Collected, number: int, frame: Frame) -> Generator[Notice, None, KSpace | None]:
        if self._other:
            _check_orientation(collected.head, frame.heads)
        lines = collected.longest
        if not collected.whole:
            usable = len(lines) >= _FEWEST_LINES
            outcome = f"Only lines {lines[0]} to {lines[-1]} are used." if usable else "It is not used."
            yield Notice("warning", f"The reference of slice {number} has missing or non-finite lines. {outcome}")
            if not usable:
                return None
        runs = collected.within(lines)
        description = (self._other or self._own).description
        have, need = runs[0].lines.data.shape[1], frame.kspace.echoes.blocks[0].shape[1]
        order = channel_order(description.coil_names, have, self._description.coil_names, need)
        if order is None:
            raise InputError(
                f"The reference was measured with other coils than the scan ({have} against {need} channels). "
                "Use a reference from the same coil selection."
            )
        if order != list(range(have)):
            runs = [_with_channels(run, order) for run in runs]
        reference = self._sorted(description, runs, frame)
        readout = reference.readout
        self._readouts.setdefault(_fingerprint(frame.kspace.readout), frame.kspace.readout)
        shared = self._readouts.setdefault(_fingerprint(readout), readout)
        return replace(reference, readout=shared)

    def _sorted(self, description: ScanDescription, runs: list[Stretch], frame: Frame) -> KSpace:
        lines = joined([run.lines for run in runs])
        encoding, steps = encoding_of(description, lines.head), steps_of(lines.head)
        check_matrix(encoding)
        oversampling, ky_step = reference_scale(encoding, encoding_of(self._description, frame.heads))
        middle = int(steps.min() + steps.max() + 1) // 2
        centre = likeliest_centre(lines.data, steps, stated_centre(description, lines.head), [middle])
        rows = Rows(max(encoding.encoded.matrix[1], len(steps)), centre)
        polarity, overrides = self._polarity(description, lines, frame)
        if polarity is None:
            kspace = sort_cartesian(lines.data, steps, rows, cartesian_timing(encoding, lines, oversampling))
        else:
            settings = self._settings.model_copy(update={"scan": overrides})
            kspace = EpiSorter(description, runs, polarity, rows, settings, oversampling).sort(runs)[1]
            kspace = replace(kspace, echoes=replace(kspace.echoes, blocks=(np.concatenate(kspace.echoes.blocks),)))
        return replace(kspace, ky_step=ky_step)

    def _polarity(
        self, description: ScanDescription, lines: Lines, frame: Frame
    ) -> tuple[Polarity | None, ScanSettings]:
        """Return how an EPI reference is read, or None for a Cartesian one, and the overrides that apply to it."""
        encoding = encoding_of(description, lines.head)
        same_length = lines.data.shape[2] == frame.heads["number_of_samples"][0]
        overrides = self._settings.scan.model_copy(update={"shots": None}) if same_length else ScanSettings()
        marked = find_polarity(description, lines, ScanSettings()).marked(lines).any()
        # Unmarked lines are EPI only if they are like those of a scan that is itself unmarked.
        alike = encoding == encoding_of(self._description, frame.heads) or says_epi(encoding)
        unmarked_epi = same_length and alike and not flagged(frame.heads, Flag.REVERSE).any()
        return find_polarity(description, lines, overrides) if marked or unmarked_epi else None, overrides


def _with_channels(run: Stretch, order: list[int]) -> Stretch:
    navigators = replace(run.navigators, data=run.navigators.data[:, order]) if run.navigators else None
    return replace(run, lines=replace(run.lines, data=run.lines.data[:, order]), navigators=navigators)


def _fingerprint(readout: Trajectory) -> tuple[bytes, bytes]:
    return readout.k.tobytes(), b"" if readout.demodulation is None else readout.demodulation.tobytes()
