"""The gadget that removes the ghost. It hands each frame to its slice group, and the groups work side by side."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import dist
from typing import TypeAlias, TypeVar

import numpy as np

from epitracr.chain.groups import Name, Task
from epitracr.chain.host import Host
from epitracr.chain.joint import correct_jointly
from epitracr.chain.workers import in_order
from epitracr.data.arrays import Complex
from epitracr.data.frame import Confirmed, Frame, Notice
from epitracr.data.kspace import KSpace
from epitracr.data.result import Corrected, CorrectedLines
from epitracr.errors import InputError, UsageError
from epitracr.settings import Settings
from epitracr.tracr.calibration import Plan, Sources
from epitracr.tracr.delivery import as_images, as_lines
from epitracr.tracr.slice_group import Context

_Output = TypeVar("_Output", Corrected, CorrectedLines)
_Input: TypeAlias = Frame | Notice | Confirmed

_ONE_THREAD = Host(workers=1)
_WORTH_A_THREAD = 3 << 20
"""Bytes of a frame. At 2 MB, two threads that share its step are slower than one."""


def correct(
    items: Iterable[_Input],
    settings: Settings,
    *,
    maps: Complex | None = None,
    uncorrected: bool = False,
    host: Host = _ONE_THREAD,
    slices: int | None = None,
) -> Iterator[Corrected | Notice]:
    """Turn frames into ghost-free images. A frame that allows none is reported, and leaves no trace in later ones."""
    if settings.correction.method in ("page", "tracr-paper"):
        items = _single_band_only(items, f"correction.method={settings.correction.method}", "tracr or navigator")
    deliver = partial(as_images, settings=settings, uncorrected=uncorrected)
    return _run(items, Context(settings, Plan.of(settings, leakage=uncorrected), Sources(maps), deliver), host, slices)


def correct_lines(
    items: Iterable[_Input],
    settings: Settings,
    *,
    maps: Complex | None = None,
    host: Host = _ONE_THREAD,
    slices: int | None = None,
) -> Iterator[CorrectedLines | Notice]:
    """Turn frames into corrected Cartesian lines, for a chain that unfolds them itself."""
    if settings.correction.method == "page":
        raise UsageError("PAGE corrects images, not lines. Use the target `reconstruct`, or correction.method=tracr.")
    plan = Plan.of(settings, all_coils=True)
    items = _single_band_only(items, "A chain that takes corrected lines", "the target `reconstruct`")
    return _run(items, Context(settings, plan, Sources(maps), partial(as_lines, plan=plan)), host, slices)


def _single_band_only(items: Iterable[_Input], what: str, instead: str) -> Iterator[_Input]:
    for item in items:
        if isinstance(item, Frame) and (item.group or item.role == "single-band"):
            raise InputError(f"{what} cannot separate the slices of this simultaneous multi-slice scan. Use {instead}.")
        yield item


@dataclass
class _Group:
    """What decides which other groups may learn from this one."""

    position: list[float]
    sets: bytes
    kspace: KSpace | None
    """Its first frame, for as long as that may be a single-band reference."""
    single_band: dict[int, Name]
    """For each of its slices, the group that had the frame of the single-band reference."""
    neighbours: tuple[Name, ...] = ()
    known: int = -1
    """How many groups there were when its neighbours were listed."""


def _tasks(items: Iterable[_Input], host: Host) -> Iterator[Task | _Input]:
    """Give each frame its group. A provisional frame that comes again as a reference is corrected already."""
    groups: dict[Name, _Group] = {}
    provisional: set[KSpace] = set()
    for item in items:
        if isinstance(item, Confirmed) or (isinstance(item, Frame) and item.group):
            provisional.clear()
        if isinstance(item, Confirmed):
            groups = {name: replace(group, kspace=None) for name, group in groups.items()}
        if not isinstance(item, Frame) or (item.role == "single-band" and item.kspace in provisional):
            yield item
            continue
        if item.role == "provisional":
            provisional.add(item.kspace)
        name = "collapsed" if item.group else "again" if item.role == "single-band" else "slice", item.key.slice
        if name not in groups:
            kspace = None if item.role == "image" else item.kspace
            groups[name] = _Group(
                item.heads["position"][0].tolist(),
                np.unique(item.kspace.echoes.sets).tobytes(),
                kspace,
                _claim_single_band(item, groups),
            )
        neighbours = _neighbours(name, groups)
        large = sum(block.nbytes for block in item.kspace.echoes.blocks) > _WORTH_A_THREAD
        yield Task(name, item, neighbours, groups[name].single_band, split=large and 1 + len(neighbours) < host.cores())


def _claim_single_band(frame: Frame, groups: dict[Name, _Group]) -> dict[int, Name]:
    if frame.group is None:
        return {}
    firsts = {group.kspace: name for name, group in groups.items() if group.kspace}
    found = {band.slice: firsts[band.single_band] for band in frame.group.bands if band.single_band in firsts}
    for name in found.values():
        groups[name].kspace = None
    return found


def _neighbours(name: Name, groups: dict[Name, _Group]) -> tuple[Name, ...]:
    own = groups[name]
    if own.known != len(groups):
        alike = (
            other for other, group in groups.items() if other != name and (other[0], group.sets) == (name[0], own.sets)
        )
        own.neighbours = tuple(sorted(alike, key=lambda other: dist(groups[other].position, own.position)))
        own.known = len(groups)
    return own.neighbours


def _run(
    items: Iterable[_Input], context: Context[_Output], host: Host, slices: int | None
) -> Iterator[_Output | Notice]:
    correction = context.settings.correction
    if correction.joint_slices and correction.method == "tracr":
        return _without_provisional([item] for item in correct_jointly(items, context))
    return _without_provisional(in_order(_tasks(items, host), context, host, slices))


def _without_provisional(batches: Iterable[Sequence[_Output | _Input]]) -> Iterator[_Output | Notice]:
    """Hold what provisional frames gave until they are confirmed, or come again as a single-band reference."""
    held: dict[KSpace, Sequence[_Output | _Input]] = {}

    def released(batch: Sequence[_Output | _Input], frame: Frame | None) -> Iterator[_Output | Notice]:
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
