"""A site's own gadgets: generators from frames to frames before the correction, and from images to images after it."""

import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, TypeVar

import ismrmrd
import numpy as np

from epitracr.chain.host import Host, SiteGadget
from epitracr.data.frame import Frame, FrameKey, Notice
from epitracr.data.headers import COUNTERS
from epitracr.data.messages import Image
from epitracr.data.result import Result
from epitracr.errors import InputError, UsageError
from epitracr.formats.mrd.objects import from_ismrmrd, to_ismrmrd

_Item = TypeVar("_Item")
_NO_PIXELS = np.empty((0, 0))


def check_gadgets(host: Host) -> None:
    """Refuse a wrong name before any scan depends on it."""
    for gadget in (*host.before, *host.after):
        _load(gadget)


def before(items: Iterator[_Item], gadgets: Iterable[SiteGadget]) -> Iterator[_Item | Frame]:
    """Pass the frames through each gadget in turn, and everything else round them."""
    passed: Iterator[_Item | Frame] = items
    for gadget in gadgets:
        passed = _through(gadget, _Feed(passed, Frame, lambda frame: frame), _checked_frame)
    return passed


def after(items: Iterator[Result | Notice], gadgets: Iterable[SiteGadget]) -> Iterator[Result | Notice]:
    """Pass the images through each gadget in turn, and the notices round them."""
    for gadget in gadgets:
        lent = _LentImages()
        items = _through(gadget, _Feed(items, Result, lent.lend), lent.take_back)
    return items


class _WrongItemError(Exception):
    """Says what a gadget yielded, and what it should have."""


class _Feed(Generic[_Item]):
    """What a gadget reads. To the gadget, a fault upstream is the end of the scan, so it finishes what it holds."""

    def __init__(self, items: Iterable[_Item], kind: type, convert: Callable[[Any], object]) -> None:
        self.fault: Exception | None = None
        self._items, self._kind, self._convert = iter(items), kind, convert
        self._others: deque[_Item] = deque()

    def __iter__(self) -> Iterator[object]:
        return self

    def __next__(self) -> object:
        try:
            for item in self._items:
                if isinstance(item, self._kind):
                    return self._convert(item)
                self._others.append(item)
        except Exception as fault:
            self.fault, self._items = fault, iter(())
        raise StopIteration

    def others(self) -> Iterator[_Item]:
        """Yield what has gone round the gadget since the last call."""
        while self._others:
            yield self._others.popleft()


def _through(gadget: SiteGadget, feed: _Feed[_Item], accept: Callable[[object], _Item]) -> Iterator[_Item]:
    function, failure = _load(gadget), None
    try:
        outputs = function(feed)
        if not isinstance(outputs, Iterable):
            raise _WrongItemError(f"returned {_kind(outputs)}. It must be a generator, which yields its results")
        for item in map(accept, outputs):
            yield from feed.others()
            yield item
    except (Exception, SystemExit) as problem:
        failure = problem
    else:
        deque(feed, maxlen=0)  # A gadget that ends early drops the rest, but hides no notice or fault.
    yield from feed.others()
    if feed.fault:
        raise feed.fault
    if failure:
        cause = failure if isinstance(failure, _WrongItemError) else f"failed with {_described(failure)}"
        raise InputError(f"The gadget {_name(gadget)} {cause}. Mend it, or run without it.") from failure


def _checked_frame(output: object) -> Frame:
    if not isinstance(output, Frame):
        raise _WrongItemError(f"yielded {_kind(output)}. It must yield frames, such as frame.with_data(array)")
    return output


class _LentImages:
    """Keeps the figures of the images that a gadget holds, and finds them again by the counters of what it yields.

    An image of the gadget's own making gets the figures of the last one that the gadget was given.
    """

    def __init__(self) -> None:
        self._held: dict[tuple[int, ...], Result] = {}
        self._latest: Result | None = None

    def lend(self, result: Result) -> ismrmrd.Image:
        self._latest = self._held[_place(result.image)] = replace(result, image=Image(result.image.head, _NO_PIXELS))
        return to_ismrmrd(result.image)

    def take_back(self, output: object) -> Result:
        if not isinstance(output, ismrmrd.Image):
            raise _WrongItemError(f"yielded {_kind(output)}. It must yield ismrmrd.Image objects")
        if self._latest is None:
            raise _WrongItemError("yielded an image before it had read one")
        image = from_ismrmrd(output)
        if image.pixels.ndim != 2 or not image.pixels.size:
            raise _WrongItemError(f"yielded data of the shape {output.data.shape}, where (1, 1, y, x) is needed")
        result = self._held.pop(_place(image), None)
        if result is None:
            result = replace(self._latest, key=FrameKey(**{name: int(image.head[name]) for name in COUNTERS}))
        if not np.array_equal(image.head["matrix_size"], result.image.head["matrix_size"]):
            result = replace(result, uncorrected=None, separation=None)
        return replace(result, image=image)


def _place(image: Image) -> tuple[int, ...]:
    return tuple(int(image.head[name]) for name in ("image_series_index", *COUNTERS))


def _load(gadget: SiteGadget) -> Callable[[Iterator[Any]], Iterable[Any]]:
    """Import MODULE:NAME. The working folder comes last on the path, so nothing in it can replace a library."""
    if callable(gadget):
        return gadget
    module, _, name = str(gadget).partition(":")
    if module.endswith(".py") or not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise UsageError(f"{gadget} is no name of a gadget. Write MODULE:NAME, as in site_gadgets:hamming.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        function = attrgetter(name)(import_module(module))
    except (Exception, SystemExit) as problem:
        absent = isinstance(problem, ModuleNotFoundError) and f"{module}.".startswith(f"{problem.name}.")
        advice = "Install its module, or put that in the working folder" if absent else "Check its name and module"
        raise UsageError(f"Cannot load the gadget {gadget}: {_described(problem)}. {advice}.") from problem
    if not callable(function):
        raise UsageError(f"The gadget {gadget} is {_kind(function)}. Name a generator function.")
    return function  # type: ignore[no-any-return]


def _name(gadget: SiteGadget) -> str:
    return gadget if isinstance(gadget, str) else getattr(gadget, "__qualname__", type(gadget).__name__)


def _kind(value: object) -> str:
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _described(problem: BaseException) -> str:
    """Give an error and the line at which the site's code stood. The callers of that code are ours or importlib's."""
    steps = traceback.extract_tb(problem.__traceback__)
    theirs = [step for step in steps if step.filename != __file__ and "importlib" not in step.filename]
    place = f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
    return " ".join(f"{type(problem).__name__}: {problem}".split()).rstrip(".:") + place
