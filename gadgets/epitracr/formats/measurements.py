"""Choose the scan among the measurements of one file, and find its noise and reference in the others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epitracr.data.arrays import Mask
from epitracr.data.description import ScanDescription
from epitracr.data.headers import Flag, flagged
from epitracr.data.messages import Lines
from epitracr.errors import InputError, UsageError
from epitracr.formats.mrd.header import parse_header
from epitracr.lazy import cached
from epitracr.protocol.channels import channel_order
from epitracr.protocol.kinds import Kind, kinds_of


@dataclass(frozen=True)
class Opening:
    """What a measurement holds up to its first image line."""

    kinds: frozenset[Kind] = frozenset()
    coils: int = 0
    """Of that line."""


@dataclass(eq=False)
class Measurement:
    """A header and its lines."""

    xml: bytes
    read: Callable[[], Iterator[Lines]]
    """Starts from the first line on every call, unless the measurement is the only one of a pipe."""
    group: str = ""
    """Its place in an HDF5 file."""
    main: bool = False
    """Whether the format marks it as the one meant."""
    needs_sequence: bool = False
    """Whether the scanner only played a Pulseq file, so that its protocol does not describe the lines."""
    sequence_hash: str = ""
    """That file's signature, if the scanner kept it."""

    @cached
    def description(self) -> ScanDescription:
        return parse_header(self.xml)

    @property
    def name(self) -> str:
        return self.group or self.description.protocol_name

    @property
    def is_adjustment(self) -> bool:
        """Whether it is one of Siemens' prescans, such as AdjCoilSens, whose images are not wanted."""
        return self.description.protocol_name.startswith("Adj")

    @cached
    def opening(self) -> Opening:
        kinds: set[Kind] = set()
        with suppress(InputError):  # Damage is reported when the measurement is read in earnest.
            for block in self.read():
                kinds.update(map(Kind, np.unique(kinds_of(block.head))))
                if image_lines(block).any():
                    return Opening(frozenset(kinds), block.data.shape[1])
        return Opening(frozenset(kinds))


def image_lines(block: Lines) -> Mask:
    kinds = kinds_of(block.head)
    return np.asarray(((kinds == Kind.IMAGE) | (kinds == Kind.EMBEDDED)) & bool(block.data.size))


@dataclass(frozen=True)
class Choice:
    """The scan, and the other measurements that serve it."""

    measurements: Sequence[Measurement]
    scan: Measurement
    noise: Measurement | None = None
    reference: Measurement | None = None

    def __str__(self) -> str:
        if len(self.measurements) == 1:
            return ""
        roles = {self.scan: "is the scan", self.noise: "gives the noise", self.reference: "gives the reference"}
        if self.noise is self.reference:
            roles[self.noise] = "gives the noise and the reference"
        parts = (f"{_label(self.measurements, one)} {roles.get(one, 'is not used')}" for one in self.measurements)
        return f"Measurements: {', '.join(parts)}."

    def with_noise(self, lines: Iterator[Lines]) -> Iterator[Lines]:
        """Put the other measurement's noise in place of the scan's own, which is often a single line."""
        if self.noise is None:
            yield from lines
            return
        yield from _noise_for(self.scan, self.noise)
        for block in lines:
            noise = flagged(block.head, Flag.NOISE)
            yield block[~noise] if noise.any() else block


def choose(measurements: Sequence[Measurement], wanted: str | None, file: str) -> Choice:
    """Take the measurement of that number or name, or else the one that is plainly the scan."""
    if len(measurements) == 1 and wanted is None:
        return Choice(measurements, measurements[0])
    scan = _plain_scan(measurements, file) if wanted is None else _named(measurements, wanted, file)
    place = measurements.index(scan)
    others = [*measurements[:place][::-1], *measurements[place + 1 :]]  # The latest before the scan first.
    if not others or not scan.opening.coils:
        return Choice(measurements, scan)
    noise = (one for one in others if Kind.NOISE in one.opening.kinds and next(_noise_for(scan, one), None))
    references = (one for one in others if Kind.REFERENCE in one.opening.kinds and not one.opening.coils)
    own_reference = scan.opening.kinds & {Kind.REFERENCE, Kind.EMBEDDED}
    return Choice(measurements, scan, next(noise, None), None if own_reference else next(references, None))


def _plain_scan(measurements: Sequence[Measurement], file: str) -> Measurement:
    main = next((one for one in measurements if one.main), None)
    if main and main.opening.coils:
        return main
    noise_ids = {one.description.noise_measurement_id for one in measurements} - {""}
    scans = [
        one
        for one in measurements
        if one.opening.coils and not one.is_adjustment and one.description.measurement_id not in noise_ids
    ]
    if len(scans) > 1:
        raise InputError(f"{file} holds several scans: {_listed(measurements, scans)}. Choose one with --measurement.")
    return scans[0] if scans else main or measurements[-1]


def _named(measurements: Sequence[Measurement], wanted: str, file: str) -> Measurement:
    named = [one for number, one in enumerate(measurements, 1) if wanted == str(number)] or [
        one for one in measurements if wanted.strip("/") in (one.group, one.description.protocol_name)
    ]
    if len(named) != 1:
        raise UsageError(
            f"{file} holds {'more than one' if named else 'no'} measurement {wanted!r}. "
            f"Give --measurement the number of one of these: {_listed(measurements, measurements)}."
        )
    return named[0]


def _noise_for(scan: Measurement, other: Measurement) -> Iterator[Lines]:
    """Yield the noise lines that have the scan's channels. An adjustment scan also has some of the body coil."""
    for block in other.read():
        names, coils = other.description.coil_names, block.data.shape[1]
        order = channel_order(names, coils, scan.description.coil_names, scan.opening.coils)
        if order is not None and (noise := block[flagged(block.head, Flag.NOISE)]):
            yield replace(noise, data=noise.data[:, order])
        if image_lines(block).any():
            return


def _label(measurements: Sequence[Measurement], one: Measurement) -> str:
    return f"{measurements.index(one) + 1} ({one.name})" if one.name else str(measurements.index(one) + 1)


def _listed(measurements: Sequence[Measurement], some: Iterable[Measurement]) -> str:
    return ", ".join(_label(measurements, one) for one in some)
