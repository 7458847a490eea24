"""Count the echoes, averages and repetitions that the header states, where a converter left their counter alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from epitracr.chain.restart import Restart
from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.protocol import limits
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.kinds import Kind
from epitracr.protocol.stretches import Stretch
from epitracr.protocol.vendors import vendor_of

_LOOPS = {"contrast": "echoes", "average": "averages", "repetition": "repetitions"}
"""From the innermost to the outermost."""


def recount(
    items: Iterable[Stretch | Notice | Restart], description: ScanDescription
) -> Iterator[Stretch | Notice | Restart]:
    """Give an echo train that comes again the next value of a counter that has never moved."""
    counter = None
    for item in items:
        if isinstance(item, Stretch) and item.kind in (Kind.IMAGE, Kind.EMBEDDED):
            counter = counter or _Counter(description, item)
            yield from counter.add(item)
        else:
            counter = None if isinstance(item, Restart) else counter
            yield item


@dataclass
class _Passes:
    """How often the lines with one set of counters have come."""

    key: FrameKey
    counts: dict[int, int] = field(default_factory=dict)
    """By line counter."""
    current: int = 0
    """The pass of the latest train, from 0."""
    last: int | None = None
    stride: int = 0
    """Of the latest train; 0 at its first line."""

    def of(self, step: int, *, starts_shot: bool, may_turn: bool) -> int:
        """Return the pass of the next line, which holds for its whole train, so that a gap mixes no two images.

        If trains `may_turn`, one may begin on the line where the last one ended. Otherwise that line is a double.
        """
        jump = 0 if self.last is None else step - self.last
        if starts_shot or (self.stride not in (0, jump) if jump else may_turn):
            self.current, self.stride = self.counts.get(step, 0), 0
        else:
            self.stride = jump or self.stride
        self.last, self.counts[step] = step, self.current + 1
        return self.current


class _Counter:
    def __init__(self, description: ScanDescription, first: Stretch) -> None:
        encoding = encoding_of(description, first.lines.head)
        self._miscounted = not vendor_of(description).counts_repetitions(encoding)
        counts = {name: encoding.count(name) for name in _LOOPS}
        if "contrast" not in encoding.limits:
            counts["contrast"] = len({te for te in description.te_ms if te > 0})
        if self._miscounted:
            counts["repetition"] = max(2, counts["repetition"])
        elif description.diffusion:  # A guess would give volumes the weighting of others.
            counts["repetition"] = 1
        self._still = {name: count for name, count in counts.items() if count > 1}
        """The stated counts of the counters that have not moved."""
        self._first = first.key
        self._passes: dict[tuple[int, ...], _Passes] = {}
        self._said: set[str] = {"repetition"} if self._miscounted else set()

    def add(self, stretch: Stretch) -> Iterator[Stretch | Notice]:
        key = stretch.key._replace(repetition=self._first.repetition) if self._miscounted else stretch.key
        for name in [name for name in self._still if getattr(key, name) != getattr(self._first, name)]:
            del self._still[name]
        if not self._still:
            yield stretch
            return
        passes = self._passes.get(key[1:])
        if passes is None or passes.key != key:
            passes = self._passes[key[1:]] = _Passes(key)
            limits.IMAGES_PER_REPETITION.check(len(self._passes))
        numbers = [
            passes.of(step, starts_shot=stretch.starts_shot and not place, may_turn="contrast" in self._still)
            for place, step in enumerate(stretch.steps.tolist())
        ]
        start = 0
        for number, same in groupby(numbers):
            stop = start + len(list(same))
            yield from self._counted(stretch.part(start, stop), key, number)
            start = stop

    def _counted(self, stretch: Stretch, key: FrameKey, number: int) -> Iterator[Stretch | Notice]:
        for name, count in self._still.items():
            number, value = (0, number) if name == "repetition" else divmod(number, count)
            key = key._replace(**{name: getattr(key, name) + value})
            if value and name not in self._said:
                self._said.add(name)
                yield Notice(
                    "info",
                    f"The header states {count} {_LOOPS[name]}, but the lines' {name} counter stands still. "
                    "They are counted in order of arrival.",
                )
        if key != stretch.key:
            head = stretch.lines.head.copy()
            for name in self._still:
                head["idx"][name] = getattr(key, name) & 0xFFFF
            stretch = replace(stretch, key=key, lines=replace(stretch.lines, head=head))
        yield stretch
