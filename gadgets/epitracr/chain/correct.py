"""The gadget that removes the ghost. State lives per slice, and per series of frames within a slice."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from epitracr.chain.correct_methods import Method, start_method
from epitracr.chain.correct_slice import Observation, Slice, plan_for
from epitracr.chain.host import Host
from epitracr.data.arrays import Complex, Real
from epitracr.data.frame import Frame, Notice
from epitracr.data.result import Corrected, CorrectedLines
from epitracr.errors import InputError, UsageError
from epitracr.settings import Settings
from epitracr.tracr.calibration import Plan, Sources
from epitracr.tracr.damage import UnusableFrameError
from epitracr.tracr.tracking import Verdict

_Output = TypeVar("_Output")
_Series = tuple[int | None, int, int, int, bytes]
"""The slice, or None for a joint fit, then contrast, phase, set and echo sets."""

_MUCH_STRONGER = 10.0
"""A frame with this many times the energy of the calibration frame shows that that one was nearly empty."""


class _Corrector(Generic[_Output]):
    def __init__(
        self,
        settings: Settings,
        plan: Plan,
        maps: Complex | None,
        finish: Callable[[Slice, Observation, Verdict], _Output],
    ) -> None:
        self._settings, self._plan, self._maps, self._finish = settings, plan, maps, finish
        self._joint = settings.correction.joint_slices and settings.correction.method == "tracr"
        self._slices: dict[int, Slice] = {}
        self._methods: dict[_Series, Method] = {}
        self._stacks: dict[_Series, list[tuple[Slice, Observation]]] = {}

    def _neighbour(self, frame: Frame) -> Real | None:
        """Return the first errors of the nearest slice with the same echo sets."""
        sets, position = np.unique(frame.kspace.echoes.sets), frame.heads["position"][0]
        others = (known for number, known in self._slices.items() if known.sound and number != frame.key.slice)
        alike = [known for known in others if np.array_equal(known.segments.sets, sets)]
        nearest = min(reversed(alike), key=lambda known: float(np.linalg.norm(known.position - position)), default=None)
        return None if nearest is None else nearest.calibration.fit.errors

    def _calibrate(self, frame: Frame) -> Slice:
        number, maps = frame.key.slice, self._maps
        if maps is not None and number >= len(maps):
            raise InputError(
                f"The coil maps cover {len(maps)} slice(s), and the scan has a slice {number}. Pass maps for each."
            )
        sources = Sources(
            frame.whitening, frame.reference, None if maps is None else maps[number], self._neighbour(frame)
        )
        return Slice(frame, self._settings, self._plan, sources)

    def _observe(self, frame: Frame) -> tuple[Slice, Observation]:
        known = self._slices.get(frame.key.slice)
        if known is not None:
            if not known.fits(frame):
                raise UnusableFrameError("its matrix or its coils differ from those of the slice's first frame")
            observation = known.observe(frame)
            if observation.damage or (known.sound and observation.strength < _MUCH_STRONGER):
                return known, observation
        known = self._calibrate(frame)
        observation = known.observe(frame)
        self._slices[frame.key.slice] = known  # Not before: a frame that is refused leaves no calibration.
        # What any echo of this slice has learnt rests on the old calibration.
        self._methods = {key: method for key, method in self._methods.items() if key[0] not in (frame.key.slice, None)}
        return known, observation

    def _series(self, observation: Observation) -> _Series:
        key = observation.frame.key
        sets = observation.operators.segments.sets.tobytes()
        return None if self._joint else key.slice, key.contrast, key.phase, key.set, sets

    def _release(self, series: _Series) -> Iterator[_Output]:
        stack = self._stacks.pop(series)
        if series not in self._methods:
            self._methods[series] = start_method(self._settings.correction)
        # A slice whose every frame is damaged has nothing better to go on.
        usable = [observation for known, observation in stack if not (observation.damage and known.sound)]
        with np.errstate(all="ignore"):
            verdict = self._methods[series](usable) if usable else Verdict(stack[0][1].guess, "previous")
            outputs = [self._finish(known, observation, verdict) for known, observation in stack]
        yield from outputs

    def _take(self, frame: Frame) -> Iterator[_Output | Notice]:
        try:
            with np.errstate(all="ignore"):
                known, observation = self._observe(frame)
        except (UnusableFrameError, np.linalg.LinAlgError) as problem:
            yield Notice("lost", f"No image for {frame.key}: {problem}.", frame.key)
            return
        series = self._series(observation)
        waiting = self._stacks.get(series)
        if waiting and waiting[0][1].frame.key != frame.key._replace(slice=waiting[0][1].frame.key.slice):
            yield from self._release(series)
        stack = self._stacks.setdefault(series, [])
        stack.append((known, observation))
        if not self._joint or (series in self._methods and len(stack) == len(self._slices)):
            yield from self._release(series)

    def _flush(self) -> Iterator[_Output]:
        for series in list(self._stacks):
            yield from self._release(series)

    def run(self, items: Iterable[Frame | Notice]) -> Iterator[_Output | Notice]:
        try:
            for item in items:
                if isinstance(item, Notice):
                    yield item
                else:
                    yield from self._take(item)
        except InputError:
            yield from self._flush()
            raise
        yield from self._flush()


def correct(
    items: Iterable[Frame | Notice],
    settings: Settings,
    *,
    maps: Complex | None = None,
    uncorrected: bool = False,
    host: Host | None = None,
) -> Iterator[Corrected | Notice]:
    """Turn frames into ghost-free images. A frame that allows none is reported, and leaves no trace in later ones."""
    finish = partial(Slice.image, uncorrected=uncorrected)
    return _Corrector(settings, plan_for(settings, all_coils=False), maps, finish).run(items)


def correct_lines(
    items: Iterable[Frame | Notice], settings: Settings, *, maps: Complex | None = None, host: Host | None = None
) -> Iterator[CorrectedLines | Notice]:
    """Turn frames into corrected Cartesian lines, for a chain that unfolds them itself."""
    if settings.correction.method == "page":
        raise UsageError("PAGE corrects images, not lines. Use the target `reconstruct`, or correction.method=tracr.")
    return _Corrector(settings, plan_for(settings, all_coils=True), maps, Slice.lines).run(items)
