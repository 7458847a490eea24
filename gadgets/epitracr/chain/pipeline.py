"""The chain of gadgets, from acquisitions to images.

A fatal fault is raised as an InputError, after everything that could be finished has been yielded.
"""

from collections.abc import Iterable, Iterator
from math import prod

from epitracr.chain import scan
from epitracr.chain.buffer import buffer
from epitracr.chain.cartesian import as_acquisitions
from epitracr.chain.census import refuse_multiband, report_absent
from epitracr.chain.correct import correct, correct_lines
from epitracr.chain.faults import UntilFault
from epitracr.chain.finish import finish
from epitracr.chain.items import Aids, Frame, Notice, Result
from epitracr.chain.reference import References
from epitracr.chain.route import route
from epitracr.chain.sort import Sorter
from epitracr.chain.whiten import whiten
from epitracr.mrd.description import ScanDescription
from epitracr.mrd.messages import Lines
from epitracr.settings import Settings

_NO_AIDS = Aids()


def frames(
    description: ScanDescription, lines: Iterable[Lines], settings: Settings, aids: Aids = _NO_AIDS
) -> Iterator[Frame | Notice]:
    """Route, buffer and sort the lines into frames, each with its reference and whitening."""
    runs = report_absent(refuse_multiband(route(description, lines), description))
    sorted_frames = Sorter(description, settings)(buffer(runs, description, settings))
    return whiten(References(description, settings, aids)(sorted_frames), description, settings, aids)


def reconstruct(
    description: ScanDescription,
    lines: Iterable[Lines],
    settings: Settings,
    aids: Aids = _NO_AIDS,
    *,
    to_scanner: bool = False,
    uncorrected: bool = False,
    live: bool = True,
) -> Iterator[Result | Notice]:
    """Yield each image as soon as its last line is in.

    `to_scanner` makes uint16 the default pixel type, and `uncorrected` adds the image without the correction.
    Unless the lines are `live`, the first repetition waits for the second, in case the header states too few averages.
    """
    with UntilFault(frames(description, lines, settings, aids)) as source:
        corrected = correct(source, settings, maps=aids.maps, uncorrected=uncorrected)
        yield from finish(corrected, description, settings, to_scanner=to_scanner, live=live)


def corrected_lines(
    description: ScanDescription, lines: Iterable[Lines], settings: Settings, aids: Aids = _NO_AIDS
) -> Iterator[Lines | Notice]:
    """Yield ghost-free Cartesian lines, for the rest of a Gadgetron chain to reconstruct."""
    with UntilFault(frames(description, lines, settings, aids)) as source:
        yield from as_acquisitions(correct_lines(source, settings, maps=aids.maps), description)


def expected_images(description: ScanDescription, settings: Settings) -> int | None:
    """Return how many images the header promises. It may be wrong, so this is only a hint for progress bars."""
    encoding = next(filter(scan.says_epi, description.encodings), next(iter(description.encodings), None))
    counters = ["repetition", "slice", "contrast", "phase", "set"]
    counters += ["average"] * (settings.output.averages == "separate")
    if encoding is None or not any(counter in encoding.limits for counter in counters):
        return None
    return prod(scan.stated_count(encoding, counter) for counter in counters)
