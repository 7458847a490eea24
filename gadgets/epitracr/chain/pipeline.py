"""The chain of gadgets, from acquisitions to images.

A fatal fault is raised as an InputError, after everything that could be finished has been yielded.
"""

from collections.abc import Iterable, Iterator
from math import prod

from epitracr.chain.buffer import buffer
from epitracr.chain.cartesian import as_acquisitions
from epitracr.chain.census import refuse_multiband, report_absent
from epitracr.chain.correct import correct, correct_lines
from epitracr.chain.faults import UntilFault
from epitracr.chain.finish import finish
from epitracr.chain.host import Host
from epitracr.chain.number import number_lines
from epitracr.chain.partial_volume import without_partial_volume
from epitracr.chain.recount import recount
from epitracr.chain.reference import References
from epitracr.chain.route import route
from epitracr.chain.sort import Sorter
from epitracr.chain.whiten import whiten
from epitracr.data.calibration import CalibrationData
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.protocol import scan
from epitracr.settings import Settings

_NOTHING = CalibrationData()
_THIS_MACHINE = Host()


def frames(
    description: ScanDescription, lines: Iterable[Lines], settings: Settings, given: CalibrationData = _NOTHING
) -> Iterator[Frame | Notice]:
    """Route, buffer and sort the lines into frames, each with its reference and whitening."""
    routed = route(description, number_lines(lines, description, settings.scan))
    runs = report_absent(recount(refuse_multiband(routed, description), description))
    sorted_frames = Sorter(description, settings)(buffer(runs, description, settings))
    return whiten(References(description, settings, given)(sorted_frames), description, settings, given)


def reconstruct(
    description: ScanDescription,
    lines: Iterable[Lines],
    settings: Settings,
    given: CalibrationData = _NOTHING,
    *,
    to_scanner: bool = False,
    uncorrected: bool = False,
    live: bool = True,
    host: Host = _THIS_MACHINE,
) -> Iterator[Result | Notice]:
    """Yield each image as soon as its last line is in.

    `to_scanner` makes uint16 the default pixel type, and `uncorrected` adds the image without the correction.
    Unless the lines are `live`, the first repetition waits for the second, in case the header states too few averages.
    """
    with UntilFault(frames(description, lines, settings, given)) as source:
        corrected = correct(source, settings, maps=given.maps, uncorrected=uncorrected, host=host)
        results = finish(corrected, description, settings, to_scanner=to_scanner, live=live)
        yield from without_partial_volume(results) if settings.output.partial_volume == "drop" else results


def corrected_lines(
    description: ScanDescription,
    lines: Iterable[Lines],
    settings: Settings,
    given: CalibrationData = _NOTHING,
    *,
    host: Host = _THIS_MACHINE,
) -> Iterator[Lines | Notice]:
    """Yield ghost-free Cartesian lines, for the rest of a Gadgetron chain to reconstruct."""
    with UntilFault(frames(description, lines, settings, given)) as source:
        yield from as_acquisitions(correct_lines(source, settings, maps=given.maps, host=host), description)


def expected_images(description: ScanDescription, settings: Settings) -> int | None:
    """Return how many images the header promises. It may be wrong, so this is only a hint for progress bars."""
    encoding = next(filter(scan.says_epi, description.encodings), next(iter(description.encodings), None))
    counters = ["repetition", "slice", "contrast", "phase", "set"]
    counters += ["average"] * (settings.output.averages == "separate")
    if encoding is None or not any(counter in encoding.limits for counter in counters):
        return None
    return prod(scan.stated_count(encoding, counter) for counter in counters)
