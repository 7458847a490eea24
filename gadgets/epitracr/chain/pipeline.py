"""The chain of gadgets, from acquisitions to images.

A fatal fault is raised as an InputError, after everything that could be finished has been yielded.
"""

from collections.abc import Iterable, Iterator
from math import prod

from epitracr.chain.buffer import buffer
from epitracr.chain.cartesian import as_acquisitions
from epitracr.chain.correct import correct, correct_lines
from epitracr.chain.faults import UntilFault
from epitracr.chain.finish import finish
from epitracr.chain.host import Host
from epitracr.chain.missing import report_missing
from epitracr.chain.multiband import SliceGrouper
from epitracr.chain.number import number_lines
from epitracr.chain.partial_volume import without_partial_volume
from epitracr.chain.recount import recount
from epitracr.chain.reference import References
from epitracr.chain.restart import mark_restart
from epitracr.chain.route import route
from epitracr.chain.site import after, before
from epitracr.chain.sort import Sorter
from epitracr.chain.whiten import whiten
from epitracr.data.calibration import CalibrationData
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Confirmed, Frame, Notice
from epitracr.data.messages import Lines
from epitracr.data.result import Result
from epitracr.protocol.encoding_space import stated_counts
from epitracr.settings import Settings

_NOTHING = CalibrationData()
_THIS_MACHINE = Host()


def frames(
    description: ScanDescription,
    lines: Iterable[Lines],
    settings: Settings,
    given: CalibrationData = _NOTHING,
    host: Host = _THIS_MACHINE,
) -> Iterator[Frame | Notice | Confirmed]:
    """Route, buffer and sort the lines into frames, each with its whitening and its reference or slice group."""
    references = References(description, settings, given)
    routed = route(description, number_lines(lines, description, settings.scan))
    counted = recount(routed if settings.multiband.factor == 1 else mark_restart(routed), description)
    sorted_frames = references.collect(Sorter(description, settings)(buffer(counted, description, settings)))
    filtered = before(whiten(sorted_frames, description, settings, given), host.before)
    return report_missing(SliceGrouper(description, settings, references)(filtered), description)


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
    with UntilFault(frames(description, lines, settings, given, host)) as source:
        slices = stated_counts(description).get("slice")
        corrected = correct(source, settings, maps=given.maps, uncorrected=uncorrected, host=host, slices=slices)
        results = finish(corrected, description, settings, to_scanner=to_scanner, live=live)
        whole = without_partial_volume(results) if settings.output.partial_volume == "drop" else results
        yield from after(whole, host.after)


def corrected_lines(
    description: ScanDescription,
    lines: Iterable[Lines],
    settings: Settings,
    given: CalibrationData = _NOTHING,
    *,
    host: Host = _THIS_MACHINE,
) -> Iterator[Lines | Notice]:
    """Yield ghost-free Cartesian lines, for the rest of a Gadgetron chain to reconstruct."""
    with UntilFault(frames(description, lines, settings, given, host)) as source:
        slices = stated_counts(description).get("slice")
        yield from as_acquisitions(
            correct_lines(source, settings, maps=given.maps, host=host, slices=slices), description
        )


def expected_images(description: ScanDescription, settings: Settings) -> int | None:
    """Return how many images the header promises. It may be wrong, so this is only a hint for progress bars."""
    stated, counters = stated_counts(description), ["repetition", "slice", "contrast", "phase", "set"]
    counters += ["average"] * (settings.output.averages == "separate")
    counts = [stated[counter] for counter in counters if counter in stated]
    return prod(counts) if counts else None
