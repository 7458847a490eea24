"""Sort the buffered lines of each image into shots and odd and even echo sets."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from epitracr.chain.buffer import Bundle, lost
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol import limits
from epitracr.protocol.clock import Clock
from epitracr.protocol.encoding_space import encoding_of, oversampling, says_epi
from epitracr.protocol.pattern import Stated
from epitracr.protocol.sampling import SortedFrame
from epitracr.protocol.shots import Polarity, find_polarity, looks_like_flyback, looks_mirrored
from epitracr.protocol.sorting import EpiSorter, Rows, likeliest_centre
from epitracr.protocol.stretches import Stretch, joined, steps_of
from epitracr.protocol.timing import echo_spacing
from epitracr.protocol.vendors import vendor_of
from epitracr.settings import Settings

__all__ = ["SortedFrame", "Sorter", "ky_shift"]


def ky_shift(frame: Frame) -> int:
    return frame.kspace.ky_shift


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
        shapes = {run.lines.data.shape[1:] for run in bundle.runs} | ({self._shape} if self._shape else set())
        if len(shapes) > 1:
            sizes = " and ".join(f"{coils} x {samples}" for coils, samples in sorted(shapes)[:3])
            yield lost(bundle.key, f"the lines change in size ({sizes} coils x samples)")
            return
        first = self._sorter is None
        if self._sorter is None:
            self._shape = shapes.pop()
            lines = joined([run.lines for run in bundle.runs])
            polarity = find_polarity(self._description, lines, self._settings.scan)
            self._check_epi(bundle, lines, polarity)
            encoding = encoding_of(self._description, lines.head)
            self._echo_spacing = echo_spacing(self._description, encoding, polarity, self._settings.scan)
            rows = self._rows(lines, bundle.lines)
            self._sorter = EpiSorter(
                self._description, bundle.runs, polarity, rows, self._settings, oversampling(encoding, 0)
            )
        if max(bundle.steps) - min(bundle.steps) >= self._sorter.rows.count:
            yield lost(bundle.key, f"its lines span more than the {self._sorter.rows.count} rows of the first image")
            return
        te_ms = self._description.te_ms[bundle.key.contrast :]
        heads, kspace = self._sorter.sort(bundle.runs, bundle.embedded)
        frame = SortedFrame(
            bundle.key,
            heads,
            kspace,
            received=bundle.runs[-1].lines.received,
            polarity=self._sorter.polarity,
            path_source=self._sorter.timing.source,
            diffusion=bundle.runs[0].diffusion,
            echo_spacing=self._echo_spacing,
            echo_time=te_ms[0] / 1000 if te_ms and te_ms[0] > 0 else None,
            vendor=vendor_of(self._description),
            dummy_volumes=bundle.runs[0].dummy_lines // len(heads),
        )
        frame = replace(frame, tick_seconds=self._clock.tick_seconds(frame))
        if first:
            yield from self._doubts(frame, bundle.lines)
        yield frame

    def _check_epi(self, bundle: Bundle, lines: Lines, polarity: Polarity) -> None:
        marked = polarity.marked(lines)
        if not (
            (marked.any() and not marked.all())
            or says_epi(encoding_of(self._description, lines.head))
            or any(run.navigators for run in bundle.runs)
            or self._settings.scan.polarity not in ("auto", "flags")
        ):
            raise InputError(
                "This is not an EPI scan: the header does not say EPI, the readout never changes direction, and there "
                "are no navigators. If it is EPI and the converter dropped the flags, set scan.polarity."
            )

    def _rows(self, lines: Lines, span: range) -> Rows:
        """Find the centre line, and enough rows for the lines around it."""
        stated = Stated.of(self._description, lines.head, self._settings)
        count, centre, low, high = stated.rows, stated.centre, span[0], span[-1]
        inside = low <= centre <= high
        if self._settings.scan.centre_line is not None:
            if not inside:
                raise InputError(f"scan.centre_line is {centre}, but the lines run from {low} to {high}.")
        elif not inside or high - low + 2 * span.step <= count:
            # Neither Siemens' nor GE's converter moves the header's centre for partial Fourier.
            others = [low + count // 2, high + span.step - (count + 1) // 2, (low + high + 1) // 2]
            others = [other for other in others if low <= other <= high]
            centre = likeliest_centre(lines.data, steps_of(lines.head), centre, others)
        encoding = encoding_of(self._description, lines.head)
        symmetric = 2 * max(centre - low, high + 1 - centre)
        shown = encoding.recon.matrix[1] * oversampling(encoding, 1)
        if count + 1 < symmetric <= shown + 0.5:
            count = symmetric
        count = max(count, high - low + 1)
        limits.MATRIX.check(count)
        return Rows(count, centre)

    def _doubts(self, frame: SortedFrame, span: range) -> Iterator[Notice]:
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
        stated = encoding_of(self._description, frame.heads).acceleration
        if span.step == 1 < stated and len(span) <= frame.kspace.rows / stated + 1:
            yield Notice(
                "warning",
                f"The header states an acceleration of {stated}, but the {len(span)} lines are numbered without gaps, "
                "so the image may be folded. The converter must number them by their place in k-space.",
            )
