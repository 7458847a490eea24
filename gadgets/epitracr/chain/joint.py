"""One estimate for all slices of a repetition. The slices wait for each other, so they share one thread."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from epitracr.chain.faults import UntilFault
from epitracr.data.frame import Confirmed, Frame, Notice
from epitracr.tracr import methods
from epitracr.tracr.calibration import bands_of
from epitracr.tracr.damage import UnusableFrameError
from epitracr.tracr.observation import Observation
from epitracr.tracr.outcome import notices_of
from epitracr.tracr.slice_group import Context, GroupState, conclude, observe
from epitracr.tracr.tracking import Estimate

_Output = TypeVar("_Output")


def lost_images(frame: Frame, problem: Exception) -> Iterator[Notice]:
    """Report each slice of a frame that allows no image."""
    for band in bands_of(frame):
        key = frame.key._replace(slice=band.slice)
        yield Notice("lost", f"No image for {key}: {problem}.", key)


class _Stacks(Generic[_Output]):
    def __init__(self, context: Context[_Output]) -> None:
        self._context = context
        self._states: dict[tuple[Hashable, int], GroupState] = {}
        self._waiting: dict[Hashable, list[tuple[GroupState, Observation]]] = {}
        self._previous: dict[Hashable, Estimate] = {}

    def take(self, frame: Frame) -> Iterator[_Output | Notice]:
        kind = frame.group is not None, frame.role == "single-band"
        sets = np.unique(frame.kspace.echoes.sets).tobytes()
        series = kind, frame.key.contrast, frame.key.phase, frame.key.set, sets
        others = [state.calibration.fit for (own, _), state in self._states.items() if own == kind and state.passed]
        known = next((fit.phases.errors for fit in reversed(others) if fit.placed), None)
        known = known if known is not None and known.size == 2 * len(np.unique(frame.kspace.echoes.sets)) else None
        context = replace(self._context, sources=replace(self._context.sources, neighbour=lambda: known))
        try:
            with np.errstate(all="ignore"):
                state, observation = observe(self._states.get((kind, frame.key.slice)), frame, context)
        except (UnusableFrameError, np.linalg.LinAlgError) as problem:
            yield from lost_images(frame, problem)
            return
        self._states[kind, frame.key.slice] = state
        waiting = self._waiting.get(series)
        if waiting and waiting[0][1].frame.key._replace(slice=0) != frame.key._replace(slice=0):
            yield from self._release(series)
        stack = self._waiting.setdefault(series, [])
        stack.append((state, observation))
        if series in self._previous and len(stack) == sum(own == kind for own, _ in self._states):
            yield from self._release(series)

    def _release(self, series: Hashable) -> list[_Output | Notice]:
        stack, outputs = self._waiting.pop(series), list[_Output | Notice]()
        observations = [observation for _, observation in stack]
        previous = None if any(one.calibrated for one in observations) else self._previous.get(series)
        with np.errstate(all="ignore"):
            estimate = methods.estimate(observations, previous, self._context.settings.correction)
            for state, observation in stack:
                outcome = conclude(state, observation, estimate, self._context)
                outputs += [*notices_of(outcome, self._context.settings), *self._context.deliver(state, outcome)]
        if estimate.source != "previous" or series not in self._previous:
            self._previous[series] = estimate
        return outputs

    def flush(self) -> Iterator[_Output | Notice]:
        for series in list(self._waiting):
            yield from self._release(series)


def correct_jointly(
    items: Iterable[Frame | Notice | Confirmed], context: Context[_Output]
) -> Iterator[_Output | Notice | Confirmed]:
    """Yield a repetition's images once its last slice is in."""
    stacks = _Stacks(context)
    with UntilFault(items) as source:
        for item in source:
            if isinstance(item, Frame):
                yield from stacks.take(item)
                continue
            if isinstance(item, Confirmed):
                yield from stacks.flush()
            yield item
        yield from stacks.flush()
