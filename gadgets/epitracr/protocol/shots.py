"""Find the shot and the readout direction of each line from the lines themselves."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import fft

from epitracr.data.arrays import Index, Mask
from epitracr.data.description import ScanDescription
from epitracr.data.headers import Flag, flagged
from epitracr.data.kspace import Echoes, places_in_shots
from epitracr.data.messages import Lines
from epitracr.protocol.trajectory import kx_of
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import ScanSettings


def find_shots(
    steps: Sequence[int], reverse: Mask, starts: Collection[int], embedded: Collection[int], stated: int | None
) -> Index:
    """Return the shot of each line, counted in order of arrival.

    `starts` are the places known to begin a shot, `embedded` the line counters of embedded reference lines, and
    `stated` the user's count of shots.
    """
    places = np.arange(len(steps))
    found = _trains(steps, starts if 2 * len(starts) <= len(steps) else (), embedded)
    if found[-1] == 0 and not embedded:
        # One sweep over k-space may be several interleaved shots that a converter has sorted by line.
        together = _lines_per_direction(reverse)
        if together != 1 and (shots := stated or together):
            return places % shots
    if stated is None or stated == found[-1] + 1:
        return found
    return np.repeat(np.arange(stated), [len(part) for part in np.array_split(places, stated)])


def _trains(steps: Sequence[int], starts: Collection[int], embedded: Collection[int]) -> Index:
    """Begin a new train wherever the line counter turns back or changes its stride."""
    begins = np.zeros(len(steps), dtype=np.bool_)
    stride, dense = 0, False
    for place in range(1, len(steps)):
        jump = steps[place] - steps[place - 1]
        was_dense, dense = dense, steps[place] in embedded or steps[place - 1] in embedded
        # A train slows down to take in embedded reference lines.
        carries_on = not stride or jump == stride or (jump * stride > 0 and (dense or was_dense))
        begins[place] = place in starts or not carries_on
        stride = 0 if begins[place] else jump
    return np.cumsum(begins)


def _lines_per_direction(reverse: Mask) -> int | None:
    """Return how many lines in a row share a direction: 1 if that varies, None if the direction never changes."""
    lengths = [len(list(group)) for _, group in groupby(reverse.tolist())]
    if len(lengths) == 1:
        return None
    return lengths[1] if len(set(lengths[1:-1])) == 1 else 1


@dataclass(frozen=True)
class Polarity:
    """How the readout direction of a scan's lines is told."""

    source: str
    """`flags`, `trajectory`, `forward-first`, `reversed-first` or `flyback`."""
    flipped: bool
    """Whether reversed lines arrive with their samples already in the order of k-space."""

    def marked(self, lines: Lines) -> Mask:
        """Tell which lines say of themselves that they are reversed."""
        if self.source == "trajectory" and (kx := kx_of(lines)) is not None:
            return np.asarray(kx[:, -1] < kx[:, 0])
        return flagged(lines.head, Flag.REVERSE) & (self.source == "flags")

    def of_echoes(self, marked: Mask, shot: Index) -> Mask:
        if not self.source.endswith("-first"):
            return marked
        return np.asarray(places_in_shots(shot) % 2 == (self.source == "forward-first"))

    def of_navigators(self, lines: Lines, echoes: int) -> Mask:
        """Unmarked navigators lead up to their train of `echoes`, or carry on from it if they have its end flag."""
        if not self.source.endswith("-first"):
            return self.marked(lines)
        first = echoes if flagged(lines.head, Flag.LAST_IN_SLICE)[-1] else -len(lines)
        return np.asarray((first + np.arange(len(lines))) % 2 == (self.source == "forward-first"))


def find_polarity(description: ScanDescription, lines: Lines, overrides: ScanSettings) -> Polarity:
    """Decide from the lines of one image how their directions are told."""
    flags, kx = flagged(lines.head, Flag.REVERSE), kx_of(lines)
    unmarked = not (vendor_of(description).marks_polarity or flags.any())
    falling = np.zeros_like(flags) if kx is None else kx[:, -1] < kx[:, 0]
    source: str = overrides.polarity
    if source == "auto" and flags.any():
        source = "flags"
    elif source == "auto":
        source = "trajectory" if falling.any() else "forward-first" if unmarked else "flyback"
    flipped = overrides.flipped
    if flipped is None:
        flipped = unmarked if kx is None else source != "flyback" and not falling.any()
    return Polarity(source, flipped)


def looks_like_flyback(navigators: Echoes | None) -> bool:
    """Tell whether the second navigator is as like the first as the third is, as it is if the readout never turns."""
    if navigators is None or len(navigators.ky) < 3:
        return False
    lines = np.concatenate(navigators.blocks)[:3].reshape(3, -1).astype(np.complex128)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
    second, third = 1 - np.abs(lines[1:] @ lines[0].conj())
    return bool(second < 2 * third + 1e-6)


def looks_mirrored(echoes: Echoes) -> bool:
    """Tell whether each line's profile along x clearly resembles the mirror image of the next, not the next itself."""
    data = np.concatenate(echoes.blocks)
    if not np.isfinite(data).all():
        return False
    data[echoes.reverse] = data[echoes.reverse, :, ::-1]
    profiles = np.abs(fft.fft(data / (np.abs(data).max() or 1)))[..., 1:]
    return bool(np.sum(profiles[:-1] * profiles[1:, :, ::-1]) > 1.1 * np.sum(profiles[:-1] * profiles[1:]))
