"""A worker that is a forked process, with an interpreter of its own.

The samples reach it through shared memory, and all else is pickled. What lasts over a run, such as a trajectory or a
reference, is sent once and then named, since the correction knows it by its identity.
"""

import gc
import io
import mmap
import os
import pickle
import signal
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from threading import Lock, Semaphore, Thread
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np

from epitracr.chain.groups import Done, Groups, Lesson, Name, Task
from epitracr.chain.threads import ThreadWorker
from epitracr.data.arrays import Complex
from epitracr.data.frame import Frame
from epitracr.data.slice_group import SliceGroup
from epitracr.errors import InputError

_Output = TypeVar("_Output")

_SLOTS = 3
"""Frames that a worker holds at once: enough for the next group's frame to pass the echoes of one slice."""
_SLOT_BYTES = 64 << 20
"""Only what is written takes memory. A larger frame goes through the pipe."""
_MOST_LASTING = 4096
"""A scan has up to three for each slice. Only slices that move bring ever new ones."""
_GONE = "A worker process has died. If memory ran out, use fewer --workers."


def _dumps(value: object, known: dict[int, object]) -> bytes:
    """Pickle, with a name in place of each object whose id is `known`."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> object:
            return known.get(id(part))

    Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue()


def _loads(data: bytes, named: Callable[[Any], object]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: object) -> object:
            return named(name)

    return Unpickler(io.BytesIO(data)).load()


def _numbered(parts: Sequence[object]) -> dict[int, object]:
    return {id(part): number for number, part in enumerate(parts) if part is not None}


def _parts(frame: Frame) -> tuple[object, ...]:
    """Return what a reply need not carry back."""
    return frame, frame.kspace, frame.heads, frame.reference, frame.group, frame.whitening


class _Shared:
    """What both ends of a pipe hold. Each keeps its own copy in step by `note`."""

    def __init__(self) -> None:
        self._memory, self._frames = mmap.mmap(-1, _SLOTS * _SLOT_BYTES), 0
        self.lasting: list[object] = []
        self.names: dict[int, object] = {}

    def slot(self, shape: tuple[int, ...]) -> Complex:
        """Return the place of the next frame's samples."""
        return np.ndarray(shape, np.complex64, self._memory, self._frames % _SLOTS * _SLOT_BYTES)

    def named(self, name: int | tuple[int, ...]) -> object:
        """A frame's samples are named by their shape."""
        return self.lasting[name] if isinstance(name, int) else (self.slot(name),)

    def note(self, frame: Frame) -> None:
        self._frames += 1
        if len(self.lasting) > _MOST_LASTING:
            self.lasting = [part for part in self.lasting if isinstance(part, SliceGroup)]  # They are sent only once.
            self.names = _numbered(self.lasting)
        for part in (frame.kspace.readout, frame.reference, frame.group):
            if part is not None and id(part) not in self.names:
                self.names[id(part)] = len(self.lasting)
                self.lasting.append(part)


class ProcessWorker(Generic[_Output]):
    """Does the tasks of its groups in order. Make it while no other thread computes: a fork copies locks as held."""

    def __init__(self, groups: Groups[_Output]) -> None:
        self._shared, (self._pipe, theirs) = _Shared(), Pipe()
        self._sending, self._room = Lock(), Semaphore(_SLOTS)
        self._waiting: deque[tuple[Future[Done[_Output]], Frame]] = deque()
        self._gone = False
        with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._process = os.fork() or _serve(theirs, self._shared, groups)
        Thread(target=self._receive, name="receive", daemon=True).start()

    def submit(self, task: Task) -> Future[Done[_Output]]:
        self._room.acquire()
        done, echoes, shared = Future[Done[_Output]](), task.frame.kspace.echoes, self._shared
        names = shared.names
        if sum(block.nbytes for block in echoes.blocks) <= _SLOT_BYTES:
            shape = len(echoes.ky), *echoes.blocks[0].shape[1:]
            names = {**names, id(echoes.blocks): shape}
            np.concatenate(echoes.blocks, out=shared.slot(shape))
        message = _dumps(task, names)
        shared.note(task.frame)
        if task.frame.group:  # The worker has its own copy now.
            task.frame.group.forget_references()
        self._waiting.append((done, task.frame))
        self._send(message)
        if self._gone:
            self._fail()
        return done

    def learn(self, name: Name, lesson: Lesson) -> None:
        self._send(pickle.dumps((name, lesson)))

    def close(self) -> None:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)

    def _send(self, message: bytes) -> None:
        with self._sending, suppress(OSError):  # `_receive` tells of a process that is gone.
            self._pipe.send_bytes(message)

    def _receive(self) -> None:
        with suppress(EOFError, OSError):
            while data := self._pipe.recv_bytes():
                done, frame = self._waiting.popleft()
                reply = _loads(data, _parts(frame).__getitem__)
                self._room.release()
                done.set_exception(reply) if isinstance(reply, BaseException) else done.set_result(reply)
        self._gone = True
        with self._sending:
            self._pipe.close()
        self._fail()

    def _fail(self) -> None:
        with suppress(IndexError):
            while True:
                self._waiting.popleft()[0].set_exception(InputError(_GONE))
                self._room.release()


def _serve(pipe: Connection, shared: _Shared, groups: Groups[_Output]) -> NoReturn:
    """Be the worker until the pipe closes. Signals are the parent's to handle, and its files and sockets stay its."""

    def reply(frame: Frame, done: Future[Done[_Output]]) -> None:
        try:
            if problem := done.exception():
                problem.add_note("".join(traceback.format_tb(problem.__traceback__)))
            pipe.send_bytes(_dumps(problem or done.result(), _numbered(_parts(frame))))
        except Exception:  # Without a reply the parent would wait for ever.
            os._exit(1)

    try:
        gc.freeze()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        os.closerange(0, pipe.fileno())
        os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        worker = ThreadWorker(groups)
        while True:
            if isinstance(message := _loads(pipe.recv_bytes(), shared.named), Task):
                shared.note(message.frame)
                worker.submit(message).add_done_callback(partial(reply, message.frame))
            else:
                worker.learn(*message)
    finally:
        os._exit(0)
