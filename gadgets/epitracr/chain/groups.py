"""The slice groups that one worker holds, and what they may learn of all others."""

from collections.abc import Mapping
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from epitracr.chain.joint import lost_images
from epitracr.data.arrays import Real
from epitracr.data.frame import Frame, Notice
from epitracr.data.slice_group import Band
from epitracr.tracr.damage import UnusableFrameError
from epitracr.tracr.first_frame import Phases
from epitracr.tracr.observation import Readouts
from epitracr.tracr.slice_group import Context, GroupState, ahead, step

_Output = TypeVar("_Output")

Name: TypeAlias = tuple[str, int]
"""Of a slice group: the kind of its frames, and their slice counter."""


class Task(NamedTuple):
    """A frame, and the groups that began before it and so may be asked. The order of the frames alone decides that."""

    name: Name
    frame: Frame
    neighbours: tuple[Name, ...]
    """The nearest first."""
    single_band: Mapping[int, Name]
    """For each of its slices, the group that had the frame of the single-band reference."""
    split: bool
    """Whether a spare thread transforms its lines while the frame before is fitted."""


class Lesson(NamedTuple):
    """What a group found in its first frame."""

    phases: Phases | None = None
    sure: bool = False


class Done(NamedTuple, Generic[_Output]):
    outputs: list[_Output | Notice]
    lesson: Lesson | None
    """Only from a group's first frame."""


class Groups(Generic[_Output]):
    """`run` takes the tasks in order. Other threads may call the rest meanwhile."""

    def __init__(self, context: Context[_Output]) -> None:
        self._context = context
        self._states: dict[Name, GroupState | None] = {}
        self._lessons: dict[Name, Future[Lesson]] = {}
        self._closed = False

    def learn(self, name: Name, lesson: Lesson) -> None:
        with suppress(InvalidStateError):
            self._lessons.setdefault(name, Future()).set_result(lesson)

    def close(self) -> None:
        """Let no task wait for a lesson that will never come."""
        self._closed = True
        for name in list(self._lessons):
            self.learn(name, Lesson())

    def ahead(self, task: Task) -> Readouts | None:
        with np.errstate(all="ignore"), suppress(UnusableFrameError):  # `run` finds that again, and reports it.
            return ahead(self._states.get(task.name), task.frame)
        return None

    def run(self, task: Task, early: Readouts | None = None) -> Done[_Output]:
        first = task.name not in self._states
        if first and task.frame.group:  # The single-band slices have no more frames, and need no state.
            self._states |= {name: None for name in self._states if name[0] != task.name[0]}
        asking = partial(self._neighbour, task), partial(self._single_band, task)
        sources = replace(self._context.sources, neighbour=asking[0], single_band=asking[1])
        state = self._states.setdefault(task.name, None)
        try:
            with np.errstate(all="ignore"):
                state, outputs = step(state, task.frame, replace(self._context, sources=sources), early)
        except (UnusableFrameError, np.linalg.LinAlgError) as problem:
            outputs = list(lost_images(task.frame, problem))
        self._states[task.name] = state
        return Done(outputs, _lesson_of(state) if first else None)

    def _lesson(self, name: Name) -> Lesson:
        lesson = self._lessons.setdefault(name, Future())
        return Lesson() if self._closed else lesson.result()

    def _neighbour(self, task: Task) -> Real | None:
        sure = (lesson.phases for lesson in map(self._lesson, task.neighbours) if lesson.sure)
        return next((phases.errors for phases in sure if phases), None)

    def _single_band(self, task: Task, band: Band) -> Phases | None:
        return self._lesson(task.single_band[band.slice]).phases if band.slice in task.single_band else None


def _lesson_of(state: GroupState | None) -> Lesson:
    if state is None:
        return Lesson()
    fit = state.calibration.fit
    return Lesson(fit.phases, state.sound and state.passed and fit.placed and fit.support != "none")
