"""Sort the buffered lines of each image into shots and odd and even echo sets."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from epitracr.chain.buffer import Bundle, lost
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol.clock import Clock
from epitracr.protocol.encoding_space import encoding_of, oversampling, says_epi
from epitracr.protocol.rows import find_rows, possible_folding
from epitracr.protocol.sampling import SortedFrame
from epitracr.protocol.shots import Polarity, find_polarity, looks_like_flyback, looks_mirrored
from epitracr.protocol.sorting import EpiSorter
from epitracr.protocol.stretches import Stretch, joined
from epitracr.protocol.timing import echo_spacing
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings


class Sorter:
    """The gadget that turns Bundles into Frames."""

    def __init__(self, description: ScanDescription, settings: Settings) -> None:
        self._description, self._settings = description, settings
        self._shape: tuple[int, ...] | None = None
        self._sorter: EpiSorter | None = None
        self._echo_spacing: float | None = None
        self._clock = Clock(description)

    def __call__(self, items: Iterable[Bundle | Stretch | Notice]) -> Iterator[Frame | Stretch | Notice]:
        for item in items:
            if isinstance(item, Bundle):
                yield from self._sort(item)
            else:
                yield item

    def _sort(self, bundle: Bundle) -> Iterator[Frame | Notice]:
        shapes = {stretch.lines.data.shape[1:] for stretch in bundle.stretches} | (
            {self._shape} if self._shape else set()
        )
        if len(shapes) > 1:
            sizes = " and ".join(f"{coils} x {samples}" for coils, samples in sorted(shapes)[:3])
            yield lost(bundle.key, f"the lines change in size ({sizes} coils x samples)")
            return
        first = self._sorter is None
        if self._sorter is None:
            self._shape = shapes.pop()
            lines = joined([stretch.lines for stretch in bundle.stretches])
            polarity = find_polarity(self._description, lines, self._settings.scan)
            self._check_epi(bundle, lines, polarity)
            encoding = encoding_of(self._description, lines.head)
            self._echo_spacing = echo_spacing(self._description, encoding, polarity, self._settings.scan)
            rows = find_rows(self._description, lines, bundle.lines, self._settings.scan)
            self._sorter = EpiSorter(
                self._description, bundle.stretches, polarity, rows, self._settings, oversampling(encoding, 0)
            )
        if max(bundle.steps) - min(bundle.steps) >= self._sorter.rows.count:
            yield lost(bundle.key, f"its lines span more than the {self._sorter.rows.count} rows of the first image")
            return
        te_ms = self._description.te_ms[bundle.key.contrast :]
        heads, kspace = self._sorter.sort(bundle.stretches, bundle.embedded)
        frame = SortedFrame(
            bundle.key,
            heads,
            kspace,
            received=bundle.stretches[-1].lines.received,
            polarity=self._sorter.polarity,
            path_source=self._sorter.timing.source,
            diffusion=bundle.stretches[0].diffusion,
            echo_spacing=self._echo_spacing,
            echo_time=te_ms[0] / 1000 if te_ms and te_ms[0] > 0 else None,
            vendor=vendor_of(self._description),
            dummy_volumes=bundle.stretches[0].dummy_lines // len(heads),
        )
        frame = replace(frame, tick_seconds=self._clock.tick_seconds(frame))
        if first:
            yield from self._doubts(frame)
        yield frame

    def _check_epi(self, bundle: Bundle, lines: Lines, polarity: Polarity) -> None:
        marked = polarity.marked(lines)
        if not (
            (marked.any() and not marked.all())
            or says_epi(encoding_of(self._description, lines.head))
            or any(stretch.navigators for stretch in bundle.stretches)
            or self._settings.scan.polarity not in ("auto", "flags")
        ):
            raise InputError(
                "This is not an EPI scan: the header does not say EPI, the readout never changes direction, and there "
                "are no navigators. If it is EPI and the converter dropped the flags, set scan.polarity."
            )

    def _doubts(self, frame: SortedFrame) -> Iterator[Notice]:
        """Say what had to be assumed, and where the lines speak against it."""
        if looks_mirrored(frame.kspace.echoes):
            yield Notice(
                "warning",
                "Every second line seems to run the other way than assumed, which overlays the image with its mirror "
                "image. Set scan.polarity if the reverse flags are missing, or scan.flipped.",
            )
        elif frame.polarity.source == "flyback" and self._settings.scan.polarity == "auto":
            yield Notice(
                "info" if looks_like_flyback(frame.kspace.navigators) else "warning",
                "No line is marked as reversed, so the readout is taken as flyback. If it alternates, the image is "
                "wrong. Set scan.polarity to say which.",
            )
        if folding := possible_folding(self._description, frame, self._settings.scan):
            yield Notice("warning", folding)
