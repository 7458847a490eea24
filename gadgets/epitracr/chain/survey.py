"""Describe what a scan holds and how the chain will treat it, without reconstructing it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from epitracr.chain.faults import UntilFault
from epitracr.chain.multiband import FOUND
from epitracr.chain.pipeline import frames
from epitracr.data.calibration import CalibrationData
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Confirmed, Frame, FrameKey, Notice
from epitracr.data.kspace import KSpace
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol.encoding_space import encoding_of, is_turned
from epitracr.protocol.kinds import Kind, kinds_of
from epitracr.protocol.sampling import SortedFrame, is_partial_fourier, sampling_of
from epitracr.settings import Settings

_MOST_NOTICES = 10
_POLARITIES = {
    "flags": "alternating, told from the reverse flag",
    "trajectory": "alternating, told from the trajectory",
    "forward-first": "alternating, first echo forward",
    "reversed-first": "alternating, first echo reversed",
    "flyback": "flyback",
}
_PATHS = {"flat": "flat", "trapezoid": "ramp-sampled", "trajectory": "along the lines' own trajectory"}


def survey(
    description: ScanDescription, lines: Iterable[Lines], settings: Settings, given: CalibrationData | None = None
) -> Iterator[tuple[str, str]]:
    """Yield topics and what there is to say about them, and then raise an InputError if `recon` would fail."""
    kinds: Counter[Kind] = Counter()
    counters: defaultdict[str, set[int]] = defaultdict(set)
    notices: list[Notice] = []
    levels: Counter[str] = Counter()
    first, whole, unfoldable, multiband = None, 0, True, ""
    with UntilFault(frames(description, _counted(lines, kinds), settings, given or CalibrationData())) as source:
        for item in source:
            if isinstance(item, Notice) and item.text.startswith(FOUND):
                # The frames so far were the reference.
                first, whole, multiband = None, 0, item.text.removeprefix(FOUND).rstrip(".")
                counters.clear()
                continue
            if isinstance(item, Confirmed) or (isinstance(item, Frame) and item.role == "single-band"):
                continue
            if isinstance(item, Notice):
                levels[item.level] += 1
                notices += [item] * (len(notices) < _MOST_NOTICES)
                continue
            first, whole = first or item, whole + 1
            unfoldable &= _reference(item) is not None or sampling_of(item, turned=False).acceleration == 1
            for name, value in zip(FrameKey._fields, item.key, strict=True):
                counters["group" if name == "slice" and item.group else name].add(value)
        yield from _header(description)
        if source.fault is None:
            yield "Lines", ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))
        if isinstance(first, SortedFrame):
            loops = [_counted_noun(len(values), name) for name, values in counters.items() if len(values) > 1]
            yield "Frames", f"{whole} complete" + (f": {', '.join(loops)}" if loops else "")
            yield from _acquisition(first)
            yield from [("Multiband", multiband)] * bool(multiband)
            yield from _treatment(description, first, settings, averages=len(counters["average"]))
        yield from (("Note" if notice.level == "info" else notice.level.title(), notice.text) for notice in notices)
        if more := levels.total() - len(notices):
            yield "", f"and {more} more messages"
    if not unfoldable:
        raise InputError("The scan is accelerated and has no reference. Give `recon` one with --reference or --maps.")
    if levels["lost"]:
        raise InputError(f"{_counted_noun(levels['lost'], 'frame')} will be lost.")


def _counted(blocks: Iterable[Lines], kinds: Counter[Kind]) -> Iterator[Lines]:
    for block in blocks:
        kinds.update({Kind(kind): int(n) for kind, n in enumerate(np.bincount(kinds_of(block.head))) if n})
        yield block


def _reference(frame: Frame) -> KSpace | None:
    return frame.group.bands[0].reference if frame.group else frame.reference


def _counted_noun(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _header(description: ScanDescription) -> Iterator[tuple[str, str]]:
    field = description.field_strength_t
    system = " ".join(filter(None, (description.vendor, description.model, f"at {field:g} T" if field else "")))
    times = {
        "TR": description.tr_ms,
        "TE": description.te_ms,
        "echo spacing": (description.echo_spacing_ms,) if description.echo_spacing_ms else (),
    }
    timing = "; ".join(f"{name} {', '.join(f'{ms:g}' for ms in values)} ms" for name, values in times.items() if values)
    topics = {"Scanner": system, "Protocol": description.protocol_name, "Timing": timing}
    yield from ((topic, text) for topic, text in topics.items() if text)


def _acquisition(frame: SortedFrame) -> Iterator[tuple[str, str]]:
    kspace, sampling = frame.kspace, sampling_of(frame, turned=False)
    _, coils, samples = kspace.echoes.blocks[0].shape
    readout = f"{samples} samples for {kspace.readout.width} pixels, {_PATHS[frame.path_source]}"
    yield "Readout", readout + (", off centre" if kspace.readout.demodulation is not None else "")
    yield "Polarity", _POLARITIES[frame.polarity.source] + (", already flipped" if frame.polarity.flipped else "")
    centre = int(frame.heads["idx"]["kspace_encode_step_1"][0]) - int(kspace.echoes.ky[0]) - kspace.ky_shift
    parts = [
        f"{sampling.lines} of {kspace.rows} lines in {_counted_noun(sampling.shots, 'shot')}",
        f"acceleration {sampling.acceleration}" if sampling.acceleration > 1 else "",
        "partial Fourier" if is_partial_fourier(frame) else "",
        {1: "blips up", -1: "blips down", 0: "blips both ways"}[sampling.blip],
        f"centre line {centre}",
    ]
    yield "Phase encode", ", ".join(filter(None, parts))
    yield "Navigators", f"{len(kspace.navigators.ky)} for each image" if kspace.navigators else "none"
    whitening = "not whitened" if frame.whitening is None else f"{len(frame.whitening)} live, whitened"
    yield "Coils", f"{coils}, {whitening}"


def _treatment(
    description: ScanDescription, frame: Frame, settings: Settings, averages: int
) -> Iterator[tuple[str, str]]:
    if reference := _reference(frame):
        kind = "an EPI" if reference.echoes.sets.any() else "a Cartesian"
        yield "Coil maps", f"from {kind} reference of {len(reference.echoes.ky)} lines"
    else:
        accelerated = sampling_of(frame, turned=False).acceleration > 1
        own = "from the single-band reference" if frame.group else "from the EPI lines themselves"
        yield "Coil maps", "no source" if accelerated else own
    yield "Correction", f"{settings.correction.method}, model {settings.correction.model}"
    output, recon = settings.output, encoding_of(description, frame.heads).recon
    (columns, rows, _), (width_mm, height_mm, thickness_mm) = recon.matrix, recon.fov_mm
    parts = [
        f"{columns} x {rows} pixels of {width_mm / columns:.3g} x {height_mm / rows:.3g} x {thickness_mm:.3g} mm",
        f"{output.combine} coil combination",
        f"partial Fourier by {output.partial_fourier}" if is_partial_fourier(frame) else "",
        "averages combined" if averages > 1 and output.averages == "combine" else "",
        "both axes reversed" if is_turned(description, settings) else "",
    ]
    yield "Images", ", ".join(filter(None, parts))
