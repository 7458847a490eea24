"""Turn the lines of one image or reference into the arrays that the correction takes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epitracr.data.arrays import Complex, Index, Mask
from epitracr.data.description import ScanDescription
from epitracr.data.headers import Records
from epitracr.data.kspace import Echoes, KSpace, places_in_shots
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.off_centre import OffCentre
from epitracr.protocol.pattern import lattice
from epitracr.protocol.rows import Rows
from epitracr.protocol.shots import Polarity, find_shots
from epitracr.protocol.stretches import Stretch, joined, joined_heads, steps_of
from epitracr.protocol.timing import ReadoutTiming, epi_timing
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings

_ORDERS = 64
"""How many sortings are remembered."""


@dataclass(frozen=True, eq=False)
class _Order:
    """The sorting of an image's lines, which its later repetitions share."""

    echoes: Echoes
    """Without samples."""
    shot_at: Index
    """The shot of every line that arrived."""
    kept: Mask | None
    """Which lines belong to the image, if not all do."""
    shift: int


class EpiSorter:
    """Sorts EPI lines into shots and polarities. It is set up from the first image, and serves all that are like it."""

    def __init__(
        self,
        description: ScanDescription,
        stretches: Sequence[Stretch],
        polarity: Polarity,
        rows: Rows,
        settings: Settings,
        oversampling: float,
    ) -> None:
        lines = joined([stretch.lines for stretch in stretches])
        self.polarity, self.rows, self._shots = polarity, rows, settings.scan.shots
        self._orders: dict[tuple[bytes, bytes, tuple[int, ...]], _Order] = {}
        marked = polarity.marked(lines)
        shot = find_shots(steps_of(lines.head).tolist(), marked, _starts(stretches), (), self._shots)
        reverse = polarity.of_echoes(marked, shot)
        self.timing = epi_timing(description, lines, reverse, polarity, settings.scan, oversampling)
        limits.COIL_PIXELS.check(lines.data.shape[1] * rows.count * self.timing.readout.width)
        fov_mm = encoding_of(description, lines.head).encoded.fov_mm[0] / oversampling
        self._off_centre = OffCentre(
            self.timing, fov_mm, settings.scan.off_centre, vendor_of(description).off_centre_sign
        )

    def sort(self, stretches: Sequence[Stretch], embedded: Collection[int] = ()) -> tuple[Records, KSpace]:
        """Return the headers and arrays of one image."""
        head = joined_heads([stretch.lines for stretch in stretches])
        order = self._order(stretches, steps_of(head), embedded)
        blocks = tuple(stretch.lines.data for stretch in stretches)
        if order.kept is not None:
            head, blocks = head[order.kept], (np.concatenate(blocks)[order.kept],)
        echoes = replace(order.echoes, blocks=self._in_time_order(blocks, order.echoes.reverse))
        readout = self._off_centre.readout(head, echoes)
        return head, KSpace(
            echoes, readout, self.rows.count, self._navigators(stretches, order.shot_at), ky_shift=order.shift
        )

    def _order(self, stretches: Sequence[Stretch], steps: Index, embedded: Collection[int]) -> _Order:
        marked, starts = (
            np.concatenate([self.polarity.marked(stretch.lines) for stretch in stretches]),
            _starts(stretches),
        )
        skipped = np.zeros(len(steps), np.intp)
        skipped[_places(stretches)[:-1]] = [stretch.skipped * bool(embedded) for stretch in stretches]
        key = steps.tobytes() + skipped.tobytes(), marked.tobytes(), starts
        if key not in self._orders:
            if len(self._orders) == _ORDERS:
                self._orders.clear()
            shot = find_shots(steps.tolist(), marked, starts, embedded, self._shots)
            limits.SHOTS.check(shot.max() + 1)
            reverse = self.polarity.of_echoes(marked, shot)
            kept = np.isin(steps, lattice(steps.tolist(), embedded))
            shift = self.rows.shift(steps[kept])
            places = None if kept.all() and not skipped.any() else places_in_shots(shot, skipped)[kept]
            echoes = Echoes((), steps[kept] - self.rows.centre - shift, reverse[kept], shot[kept], places)
            self._orders[key] = _Order(echoes, shot, None if kept.all() else kept, shift)
        return self._orders[key]

    def _navigators(self, stretches: Sequence[Stretch], shot_at: Index) -> Echoes | None:
        groups = [
            (stretch.navigators, place)
            for stretch, place in zip(stretches, _places(stretches), strict=False)
            if stretch.navigators
        ]
        if not groups:
            return None
        echoes = np.bincount(shot_at)
        reverse = np.concatenate([self.polarity.of_navigators(lines, echoes[shot_at[at]]) for lines, at in groups])
        shot = np.repeat([shot_at[place] for _, place in groups], [len(lines) for lines, _ in groups])
        blocks = self._in_time_order(tuple(lines.data for lines, _ in groups), reverse)
        return Echoes(blocks, np.zeros_like(shot), reverse, shot)

    def _in_time_order(self, blocks: tuple[Complex, ...], reverse: Mask) -> tuple[Complex, ...]:
        blocks = tuple(block[..., self.timing.kept] for block in blocks)
        if not self.polarity.flipped:
            return blocks
        # One copy costs less than the matrix products on a view of every second line would.
        data = np.concatenate(blocks)
        data[reverse] = data[reverse, :, ::-1]
        return (data,)


def sort_cartesian(data: Complex, steps: Index, rows: Rows, timing: ReadoutTiming) -> KSpace:
    """Return Cartesian lines as one shot of forward echoes."""
    limits.COIL_PIXELS.check(data.shape[1] * rows.count * timing.readout.width)
    ky = steps - rows.centre - rows.shift(steps)
    echoes = Echoes((data[..., timing.kept],), ky, np.zeros(len(ky), dtype=np.bool_), np.zeros_like(ky))
    return KSpace(echoes, timing.readout, rows.count)


def _places(stretches: Sequence[Stretch]) -> list[int]:
    """Return the place of each stretch's first line in the image."""
    places = [0]
    for stretch in stretches:
        places.append(places[-1] + len(stretch.lines))
    return places


def _starts(stretches: Sequence[Stretch]) -> tuple[int, ...]:
    return tuple(
        place for stretch, place in zip(stretches, _places(stretches), strict=False) if stretch.starts_shot and place
    )
