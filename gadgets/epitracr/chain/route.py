"""Route lines by their flags: cut the stream into stretches of one kind and one image, each with its navigators."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from epitracr.data.description import ScanDescription
from epitracr.data.frame import FrameKey, Notice
from epitracr.data.headers import Flag, flagged
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol.diffusion import Volumes
from epitracr.protocol.encoding_space import NO_3D, check_header, encoding_of, says_epi
from epitracr.protocol.kinds import Kind
from epitracr.protocol.stretches import ShotMarker, Stretch, split

_WRAP = 1 << 16
_NO_IMAGE_LINE = Flag.PHASE_CORRECTION | Flag.NAVIGATION | Flag.CALIBRATION


class NoImageLinesError(InputError):
    """The stream ended without a line from which an image could be made."""


def route(description: ScanDescription, blocks: Iterable[Lines]) -> Iterator[Stretch | Notice]:
    """Yield the stretches of image, reference and noise lines, and set the rest aside.

    Lines that are both image and reference come twice: as REFERENCE, then as EMBEDDED.
    """
    shots, images = ShotMarker(), _ImageLines(description)
    counts: Counter[Kind] = Counter()
    scheme, skipped = description.diffusion, 0
    for kind, key, lines in split(blocks, scheme.counter if scheme else None):
        counts[kind] += len(lines)
        key = images.volumes.without_counter(key) if images.volumes else key
        if kind is Kind.DUMMY:
            images.count_dummies(key, lines)
        if kind is Kind.NOISE:
            yield Stretch(kind, key, lines)
        elif kind not in (Kind.IMAGE, Kind.EMBEDDED):
            skipped += len(lines) * (kind is Kind.REFERENCE)
            yield from shots.mark(kind, key, lines)
        elif images.admit(lines):
            if kind is Kind.EMBEDDED:
                yield from shots.mark(Kind.REFERENCE, key, lines)
            for item in shots.mark(kind, key, lines):
                if isinstance(item, Stretch):
                    yield from images.numbered(replace(item, skipped=skipped) if skipped else item)
                else:
                    yield item
            skipped = 0
    if images.strays:
        yield Notice("warning", f"{images.strays} lines of another encoding space are no reference and were left out.")
    if images.space is None:
        held = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()) if kind is not Kind.IMAGE)
        raise NoImageLinesError(
            "The scan has no image lines"
            + (f", only these: {held}. " if held else ". ")
            + "If it is a noise or reference measurement, give it with --noise or --reference beside the EPI scan."
        )


class _ImageLines:
    """Checks the image lines against the header and each other, and numbers their volumes."""

    def __init__(self, description: ScanDescription) -> None:
        self._description = description
        self._partition = 0
        self._repetition = 0
        self._first: int | None = None
        """The repetition with which the series began."""
        self._dummies: Counter[tuple[int, int]] = Counter()
        """Lines by slice and echo."""
        self._dummy_lines = 0
        self._unlisted = False
        self.volumes = Volumes(description.diffusion) if description.diffusion else None
        self.space: int | None = None
        self.strays = 0

    def admit(self, lines: Lines) -> bool:
        """Tell whether a stretch belongs to the encoding space of the EPI images. Refuse what is not 2D."""
        head = lines.head
        space, partition = int(head["encoding_space_ref"][0]), int(head["idx"]["kspace_encode_step_2"][0])
        if self.space is None:
            encoding = encoding_of(self._description, head)
            if says_epi(encoding) or not any(map(says_epi, self._description.encodings)):
                check_header(self._description, encoding)
                self.space = space
                only = encoding.limits.get("kspace_encoding_step_2")
                self._partition = partition if only and partition in (only.minimum, only.centre) else 0
        if space != self.space:
            self.strays += len(lines)
            return False
        if partition != self._partition:
            raise InputError(NO_3D)
        return True

    def count_dummies(self, key: FrameKey, lines: Lines) -> None:
        """Count the image lines of dummy volumes, up to the second repetition."""
        count = int(np.count_nonzero(~flagged(lines.head, _NO_IMAGE_LINE)))
        if count and self._first in (None, self._repetition):
            self._dummies[key.slice, key.contrast] += count
            encoding = encoding_of(self._description, lines.head)
            # Dummies that all have one slice's counter may stand for every slice.
            images = len(self._dummies) if len(self._dummies) > 1 else encoding.count("slice")
            self._dummy_lines = self._dummies.total() // images

    def numbered(self, stretch: Stretch) -> Iterator[Stretch | Notice]:
        """Let the repetition count on where its 16 bits wrap, and count each diffusion volume as one."""
        key, diffusion = stretch.key, None
        laps = max(0, round((self._repetition - key.repetition) / _WRAP))
        self._repetition = key.repetition + laps * _WRAP
        self._first = self._repetition if self._first is None else self._first
        key = key._replace(repetition=self._repetition) if laps else key
        if self.volumes:
            key, diffusion = self.volumes.numbered(key, stretch.lines.head)
            if diffusion is None and not self._unlisted:
                self._unlisted = True
                yield Notice(
                    "warning",
                    f"The header lists no diffusion weighting for volume {key.repetition}. "
                    "Take the b-values and directions from the protocol.",
                )
        plain = key is stretch.key and not (diffusion or self._dummy_lines)
        yield stretch if plain else replace(stretch, key=key, diffusion=diffusion, dummy_lines=self._dummy_lines)
