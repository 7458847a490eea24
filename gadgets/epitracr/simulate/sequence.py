"""The pulse sequence: which lines are read, when, and in which direction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from epitracr.data.arrays import Index, Mask, Real
from epitracr.data.headers import Flag
from epitracr.simulate.gradient import ECHO_SPACING_MS
from epitracr.simulate.protocol import Protocol, Reference
from epitracr.simulate.stack import Stack

_FIRST_ECHO_MS = 3.0


@dataclass(frozen=True, eq=False)
class Train:
    """The lines of one slice or group that are read in one go: any navigators, then the echoes."""

    ky: Index
    reverse: Mask
    roles: NDArray[np.uint64]
    """The calibration flags of each line."""
    navigators: int = 0
    cartesian: bool = False
    shot: int = 0
    slices: tuple[int, ...] = (0,)
    single_band: bool = False
    """Whether it belongs to the single-band reference of a multiband scan."""
    repetition: int = 0
    contrast: int = 0
    set: int = 0
    average: int = 0
    excited_ms: float = 0.0
    """From the start of the scan."""
    begins_ms: float = _FIRST_ECHO_MS
    """From the excitation to the first line."""
    pause_ms: float = 0.0
    """Between the navigators and the echoes."""
    idle_ms: float = 0.0
    """After the echoes, if another shot has one more."""
    ends_image: bool = False
    ends_repetition: bool = False

    @property
    def times_ms(self) -> Real:
        """[line]: from the excitation."""
        return np.asarray(self.begins_ms + ECHO_SPACING_MS * np.arange(len(self.ky)) + self.pause_ms * self.is_echo)

    @property
    def is_echo(self) -> Mask:
        return np.arange(len(self.ky)) >= self.navigators

    @property
    def is_reference(self) -> bool:
        return self.single_band or bool(np.all(self.roles == Flag.CALIBRATION))

    @property
    def centre_ms(self) -> float:
        """When the echoes pass ky = 0."""
        ky, times = self.ky[self.is_echo], self.times_ms[self.is_echo]
        return float(np.interp(0, np.sort(ky), times[np.argsort(ky)]))


def covered(protocol: Protocol) -> Index:
    """Return the rising ky of all lines that the scan would read without acceleration."""
    encoding, rows = protocol.phase_encoding, protocol.rows
    ky = np.arange(rows) - rows // 2 - encoding.centre_offset
    kept = round(rows * encoding.partial_fourier)
    return ky[-kept:] if encoding.blip > 0 else ky[:kept]


def echo_times_ms(protocol: Protocol) -> list[float]:
    """Return the time at which each echo of the first shot passes the centre of k-space."""
    trains = _echoes(protocol, _image_shots(protocol, repetition=0)[0])
    if protocol.te_ms:
        return [train.centre_ms for train in trains]
    return [float(t.times_ms[t.navigators + np.abs(t.ky[t.navigators :]).argmin()]) for t in trains]


def trains(protocol: Protocol) -> Iterator[Train]:
    """Yield the reference and the images in the order of time."""
    slot_ms = protocol.tr_ms / protocol.groups
    for slot, excitation in enumerate(_excitations(protocol)):
        for train in excitation:
            yield replace(train, excited_ms=slot * slot_ms)


def _excitations(protocol: Protocol) -> Iterator[list[Train]]:
    groups = Stack(protocol).groups
    if "reference" in protocol.parts:
        yield from _references(protocol)
    if "images" not in protocol.parts:
        return
    for repetition in range(protocol.repetitions):
        shots = _over_groups(protocol, _image_shots(protocol, repetition), groups)
        passes = list(product(range(protocol.sets), range(protocol.averages), shots))
        for count, (set_, average, shot) in enumerate(passes, 1):
            echoes = _echoes(protocol, replace(shot, repetition=repetition, set=set_, average=average))
            echoes[-1] = replace(echoes[-1], ends_repetition=count == len(passes))
            yield echoes


def _references(protocol: Protocol) -> Iterator[list[Train]]:
    singly = [(slice_,) for slice_ in range(protocol.slices.count)]
    if protocol.reference:
        for train in _over_groups(protocol, _reference_shots(protocol, protocol.reference), singly):
            yield [train]
    if protocol.multiband.siemens and protocol.multiband.single_band:
        for train in _over_groups(protocol, _image_shots(protocol, repetition=0), singly):
            yield _echoes(protocol, replace(train, single_band=True))


def _over_groups(protocol: Protocol, shots: list[Train], groups: Sequence[tuple[int, ...]]) -> list[Train]:
    if protocol.slices.shots_interleaved:
        return [replace(shot, slices=group) for shot in shots for group in groups]
    return [replace(shot, slices=group) for group in groups for shot in shots]


def _echoes(protocol: Protocol, first: Train) -> list[Train]:
    """Repeat a shot for each image of a multi-echo scan."""
    skip = 0 if protocol.navigators.every_echo else first.navigators
    later = replace(
        first,
        ky=first.ky[skip:],
        reverse=first.reverse[skip:],
        roles=first.roles[skip:],
        navigators=first.navigators - skip,
        pause_ms=0.0,
    )
    echoes = [first]
    for contrast in range(1, protocol.echoes):
        begins_ms = echoes[-1].times_ms[-1] + ECHO_SPACING_MS + first.idle_ms
        echoes.append(replace(later, contrast=contrast, begins_ms=begins_ms))
    return echoes


def _image_shots(protocol: Protocol, repetition: int) -> list[Train]:
    reference, ky = protocol.reference, covered(protocol)
    imaging = ky % protocol.acceleration == 0
    kind = reference.kind if reference and "reference" in protocol.parts else None
    embedded = kind == "embedded" or (kind == "embedded-shots" and repetition == 0)
    central = np.isin(ky, _central(reference) if reference and embedded else ())
    roles = np.where(imaging, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION) * central
    read = imaging | central if kind == "embedded" else imaging
    shots = _split(protocol, ky[read], roles[read], protocol.shots)
    shots[-1] = replace(shots[-1], ends_image=True)
    return shots


def _reference_shots(protocol: Protocol, reference: Reference) -> list[Train]:
    ky = _central(reference)
    if reference.kind == "cartesian":
        return [Train(ky, np.zeros(len(ky), bool), np.full(len(ky), Flag.CALIBRATION, np.uint64), cartesian=True)]
    if reference.kind == "embedded":
        return []
    ky = ky[np.isin(ky, covered(protocol))]
    stride = 1 if reference.kind == "epi" else max(2, protocol.shots * protocol.acceleration)
    shots = _split(protocol, ky, np.full(len(ky), Flag.CALIBRATION), stride, Flag.CALIBRATION)
    if reference.kind == "embedded-shots":
        shots = [shot for shot in shots if shot.ky[-1] % protocol.acceleration]
    return [replace(shot, shot=0) for shot in shots]


def _central(reference: Reference) -> Index:
    return np.arange(reference.lines) - reference.lines // 2


def _split(protocol: Protocol, ky: Index, roles: Index, shots: int, navigator_role: int = 0) -> list[Train]:
    """Deal rising lines out to interleaved shots, and put navigators before each."""
    blip, polarity, count = protocol.phase_encoding.blip, protocol.readout.polarity, protocol.navigators.count
    result = []
    for shot in range(min(shots, len(ky))):
        lines = np.arange(len(ky))[::blip][shot::shots]
        odd = np.arange(-count, len(lines)) % 2 == 1
        result.append(
            Train(
                ky=np.concatenate([np.zeros(count, int), ky[lines]]),
                reverse=(odd ^ (polarity == "reversed-first")) & (polarity != "flyback"),
                roles=np.concatenate([np.full(count, navigator_role), roles[lines]]).astype(np.uint64),
                navigators=count,
                shot=shot,
            )
        )
    return _timed(result, protocol.te_ms) if protocol.te_ms else result


def _timed(shots: list[Train], te_ms: float) -> list[Train]:
    """Delay each shot so that all pass the centre of k-space at the same time."""
    te_ms = max(te_ms, *(shot.centre_ms for shot in shots))
    longest = len(shots[0].ky)
    return [
        replace(shot, pause_ms=te_ms - shot.centre_ms, idle_ms=ECHO_SPACING_MS * (longest - len(shot.ky)))
        for shot in shots
    ]
