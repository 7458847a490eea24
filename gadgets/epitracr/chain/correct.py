"""The gadget that removes the ghost. It hands each frame to its slice group, and the groups work side by side."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, cycle
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from epitracr.chain.host import Host, usable_cores
from epitracr.chain.joint import correct_jointly, lost_images
from epitracr.chain.workers import Job, in_order
from epitracr.data.arrays import Complex, Real
from epitracr.data.frame import Confirmed, Frame, Notice
from epitracr.data.kspace import KSpace
from epitracr.data.result import Corrected, CorrectedLines
from epitracr.data.slice_group import Band
from epitracr.errors import InputError, UsageError
from epitracr.settings import Settings
from epitracr.tracr.calibration import Plan, Sources
from epitracr.tracr.damage import UnusableFrameError
from epitracr.tracr.delivery import as_images, as_lines
from epitracr.tracr.first_frame import Phases
from epitracr.tracr.observation import Readouts
from epitracr.tracr.slice_group import Context, GroupState, ahead, step

_Output = TypeVar("_Output", Corrected, CorrectedLines)
_Input: TypeAlias = Frame | Notice | Confirmed

_ONE_THREAD = Host(workers=1)


def correct(
    items: Iterable[_Input],
    settings: Settings,
    *,
    maps: Complex | None = None,
    uncorrected: bool = False,
    host: Host = _ONE_THREAD,
) -> Iterator[Corrected | Notice]:
    """Turn frames into ghost-free images. A frame that allows none is reported, and leaves no trace in later ones."""
    if settings.correction.method in ("page", "tracr-paper"):
        items = _single_band_only(items, f"correction.method={settings.correction.method}", "tracr or navigator")
    deliver = partial(as_images, settings=settings, uncorrected=uncorrected)
    return _run(items, Context(settings, Plan.of(settings), Sources(maps), deliver), host)


def correct_lines(
    items: Iterable[_Input], settings: Settings, *, maps: Complex | None = None, host: Host = _ONE_THREAD
) -> Iterator[CorrectedLines | Notice]:
    """Turn frames into corrected Cartesian lines, for a chain that unfolds them itself."""
    if settings.correction.method == "page":
        raise UsageError("PAGE corrects images, not lines. Use the target `reconstruct`, or correction.method=tracr.")
    plan = Plan.of(settings, all_coils=True)
    items = _single_band_only(items, "A chain that takes corrected lines", "the target `reconstruct`")
    return _run(items, Context(settings, plan, Sources(maps), partial(as_lines, plan=plan)), host)


def _single_band_only(items: Iterable[_Input], what: str, instead: str) -> Iterator[_Input]:
    for item in items:
        if isinstance(item, Frame) and (item.group or item.role == "single-band"):
            raise InputError(f"{what} cannot separate the slices of this simultaneous multi-slice scan. Use {instead}.")
        yield item


@dataclass
class _Lane:
    """A slice group, and what other groups may learn from its first frame."""

    position: Real
    sets: bytes
    kspace: KSpace | None
    """Its first frame, for as long as that may be a single-band reference."""
    state: GroupState | None = None
    first: Future[tuple[Phases | None, bool]] = field(default_factory=Future)
    """The phases that were fitted, and whether they are beyond doubt."""


class _Dispatcher(Generic[_Output]):
    """Turns items into jobs. What a job may see of other groups depends on the order of the frames alone."""

    def __init__(self, context: Context[_Output], workers: int) -> None:
        self._context: Context[_Output] = context
        self._workers, self._spare = workers, cycle(range(workers))
        self._lanes: dict[tuple[str, int], _Lane] = {}
        self._provisional: set[KSpace] = set()

    def jobs(self, item: _Input) -> list[Job[list[_Output | _Input]]]:
        """With fewer groups than workers, a spare one transforms the lines while the frame before is fitted."""
        if isinstance(item, Confirmed):
            self._provisional.clear()
            for lane in self._lanes.values():
                lane.kspace = None
        if not isinstance(item, Frame) or (item.role == "single-band" and item.kspace in self._provisional):
            return [Job(None, lambda: [item])]
        if item.role == "provisional":
            self._provisional.add(item.kspace)
        key = "collapsed" if item.group else "again" if item.role == "single-band" else "slice", item.key.slice
        if key not in self._lanes:
            position, sets = item.heads["position"][0].astype(np.float64), np.unique(item.kspace.echoes.sets).tobytes()
            self._lanes[key] = _Lane(position, sets, None if item.role == "image" else item.kspace)
        if item.group and self._provisional:  # The single-band slices have no more frames, and need no state.
            self._provisional.clear()
            singles = {name: lane for name, lane in self._lanes.items() if name[0] != "collapsed"}
            self._lanes |= {name: replace(lane, state=None) for name, lane in singles.items()}
        earlier = [(name[0] == key[0], lane) for name, lane in self._lanes.items() if name != key]
        sources = replace(
            self._context.sources,
            neighbour=partial(_neighbour, self._lanes[key], [lane for alike, lane in earlier if alike]),
            single_band=partial(_single_band, [lane for _, lane in earlier]),
        )
        lane, context = self._lanes[key], replace(self._context, sources=sources)
        if 1 + sum(alike for alike, _ in earlier) >= self._workers:
            return [Job(key, partial(_step, lane, item, context, None))]
        early = Future[Readouts | None]()
        return [
            Job(next(self._spare), partial(_ahead, lane, item, early)),
            Job(key, partial(_step, lane, item, context, early)),
        ]


def _neighbour(lane: _Lane, others: list[_Lane]) -> Real | None:
    for other in sorted(others, key=lambda other: float(np.linalg.norm(other.position - lane.position))):
        if other.sets == lane.sets:
            phases, sure = other.first.result()
            if phases is not None and sure:
                return phases.errors
    return None


def _single_band(lanes: list[_Lane], band: Band) -> Phases | None:
    lane = next((lane for lane in lanes if band.single_band is not None and lane.kspace is band.single_band), None)
    return None if lane is None else lane.first.result()[0]


def _ahead(lane: _Lane, frame: Frame, early: Future[Readouts | None]) -> list[Any]:
    readouts = None
    try:
        with np.errstate(all="ignore"), suppress(UnusableFrameError):  # The step finds that again, and reports it.
            readouts = ahead(lane.state, frame)
    finally:
        early.set_result(readouts)
    return []


def _step(
    lane: _Lane, frame: Frame, context: Context[_Output], early: Future[Readouts | None] | None
) -> list[_Output | _Input]:
    try:
        with np.errstate(all="ignore"):
            stepped = step(lane.state, frame, context, early.result() if early else None)
        lane.state = stepped[0]
        return list(stepped[1])
    except (UnusableFrameError, np.linalg.LinAlgError) as problem:
        return list(lost_images(frame, problem))
    finally:
        if not lane.first.done():
            state = lane.state
            fit = state.calibration.fit if state else None
            sure = bool(state and fit and state.sound and state.passed and fit.placed and fit.support != "none")
            lane.first.set_result((fit.phases if fit else None, sure))


def _run(items: Iterable[_Input], context: Context[_Output], host: Host) -> Iterator[_Output | Notice]:
    correction = context.settings.correction
    if correction.joint_slices and correction.method == "tracr":
        return _without_provisional([item] for item in correct_jointly(items, context))
    jobs = chain.from_iterable(map(_Dispatcher(context, host.workers or usable_cores()).jobs, items))
    return _without_provisional(filter(None, in_order(jobs, host)))


def _without_provisional(batches: Iterable[list[_Output | _Input]]) -> Iterator[_Output | Notice]:
    """Hold what provisional frames gave until they are confirmed, or come again as a single-band reference."""
    held: dict[KSpace, list[_Output | _Input]] = {}

    def released(batch: list[_Output | _Input], frame: Frame | None) -> Iterator[_Output | Notice]:
        for item in batch:
            if isinstance(item, Notice):
                yield item
            elif not isinstance(item, Frame | Confirmed):
                yield replace(item, frame=frame or replace(item.frame, role="image"))

    for batch in batches:
        last = batch[-1]
        if isinstance(last, Confirmed):
            while held:
                yield from released(held.pop(next(iter(held))), None)
        elif isinstance(last, Frame):
            yield from released(held.pop(last.kspace, []), last)
        elif not isinstance(last, Notice) and last.frame.role == "provisional":
            held[last.frame.kspace] = batch
        else:
            if not isinstance(last, Notice) and last.frame.group:
                held.clear()
            yield from (item for item in batch if not isinstance(item, Frame | Confirmed))
