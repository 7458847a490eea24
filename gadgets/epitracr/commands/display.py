"""What the commands tell the user, on standard error."""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

    from epitracr.data.frame import Notice
    from epitracr.data.result import Result

_SHOWN_OF_A_KIND = 3
_MOST_KINDS = 50
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PREFIXES = {"info": "", "warning": "Warning: ", "lost": "Lost: "}


def say(text: str) -> None:
    """Print a message. Text from a scan cannot steer the terminal, and a reader that has left stops no run."""
    with suppress(OSError):
        if sys.stderr:  # Without one, print would fall back to standard output.
            print(_CONTROL.sub("?", text), file=sys.stderr, flush=True)


class Display:
    """Shows what the chain gives. Messages that differ only in their numbers are of one kind, and only counted."""

    def __init__(self, bar: "Progress | None", expected: int | None) -> None:
        self.images = 0
        self._bar = bar
        self._expected = expected
        self._kinds: Counter[str] = Counter()
        self._last: dict[str, str] = {}

    def expect(self, images: int | None) -> None:
        """Set the length of the progress bar, which may turn out too short."""
        self._expected = images
        self._draw()

    def __call__(self, item: "Result | Notice") -> None:
        from epitracr.data.frame import Notice

        if isinstance(item, Notice):
            self._message(_PREFIXES[item.level] + item.text)
            return
        for warning in item.warnings:
            self._message(f"Warning: {item.key}: {warning}")
        self.add_image()

    def add_image(self) -> None:
        """Move the progress bar on."""
        self.images += 1
        self._draw()

    def show_the_rest(self) -> None:
        """Account for the messages that were held back."""
        for kind, count in self._kinds.items():
            if count > _SHOWN_OF_A_KIND:
                say(f"{self._last[kind]} (the last of {count} like this)")

    def _message(self, text: str) -> None:
        kind = re.sub(r"(, (contrast|phase|set|average) \d+)|-?\d[\d.]*", "", text)
        if kind not in self._kinds and len(self._kinds) >= _MOST_KINDS:
            kind = ""
        self._kinds[kind] += 1
        self._last[kind] = text
        if self._kinds[kind] <= _SHOWN_OF_A_KIND:
            say(text)

    def _draw(self) -> None:
        if self._bar is not None:
            total = self._expected and max(self._expected, self.images)
            self._bar.update(self._bar.task_ids[0], completed=self.images, total=total)


@contextmanager
def watching(expected: int | None = None) -> Iterator[Display]:
    """Give a function to call with each item of the chain. On a terminal it also draws a progress bar."""
    with _progress_bar(expected) as bar:
        display = Display(bar, expected)
        try:
            yield display
        finally:
            display.show_the_rest()


@contextmanager
def _progress_bar(total: int | None) -> Iterator["Progress | None"]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = BarColumn(), MofNCompleteColumn(), "images", TimeRemainingColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        bar.add_task("", total=total)
        yield bar
