"""Turn corrected frames back into acquisitions, as Gadgetron's EPIReconX, EPICorr, FFTX and OneEncoding leave them."""

from collections.abc import Iterable, Iterator

import numpy as np

from epitracr.data.arrays import Complex
from epitracr.data.description import ScanDescription
from epitracr.data.frame import Frame, Notice
from epitracr.data.headers import Flag, Records
from epitracr.data.kspace import KSpace
from epitracr.data.messages import Lines
from epitracr.data.result import CorrectedLines
from epitracr.errors import InputError
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.sampling import sampling_of
from epitracr.protocol.stretches import steps_of

_CLEARED = Flag.REVERSE | Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING | Flag.FIRST_IN_SLICE | Flag.LAST_IN_SLICE


def as_acquisitions(items: Iterable[CorrectedLines | Notice], description: ScanDescription) -> Iterator[Lines | Notice]:
    """Yield each slice's reference once, and then its images, all in encoding space 0 and of the image's width."""
    for item in items:
        if isinstance(item, Notice):
            yield item
            continue
        frame = item.frame
        columns = encoding_of(description, frame.heads).recon.matrix[0]
        for warning in item.warnings:
            yield Notice("warning", f"{frame.key}: {warning}")
        # Without acceleration Gadgetron calibrates on the image itself, and a reference turns its images black.
        accelerated = sampling_of(frame, turned=False).acceleration > 1
        if accelerated and item.reference_lines is not None and frame.reference is not None:
            yield _reference(frame, frame.reference, item.reference_lines, columns)
        head = frame.heads.copy()
        head["flags"] &= ~np.uint64(_CLEARED)
        head["flags"][0] |= np.uint64(Flag.FIRST_IN_SLICE)
        head["flags"][-1] |= np.uint64(Flag.LAST_IN_SLICE)
        yield _acquisitions(head, item.lines, columns, frame.received)


def _reference(frame: Frame, reference: KSpace, data: Complex, columns: int) -> Lines:
    """Number the reference lines like those of the image, whose limits the following gadgets use."""
    if abs(reference.ky_step - 1) > 0.01:
        raise InputError(
            "The reference has another FOV along phase encode than the scan, which Gadgetron's GRAPPA cannot use. "
            "Use the target reconstruct instead of correct."
        )
    ky = reference.echoes.ky - frame.kspace.ky_shift
    steps = ky + int(steps_of(frame.heads)[0] - frame.kspace.echoes.ky[0])
    inside = (steps >= 0) & (ky <= (frame.kspace.rows - 1) // 2)
    head = np.repeat(frame.heads[:1], np.count_nonzero(inside))
    head["flags"] = np.uint64(Flag.CALIBRATION)
    head["idx"]["kspace_encode_step_1"] = steps[inside]
    return _acquisitions(head, data[inside], columns, frame.received)


def _acquisitions(head: Records, data: Complex, columns: int, received: float) -> Lines:
    """Pad or crop the lines about their centre, and make the headers say so."""
    count, coils, width = data.shape
    shared = min(width, columns)
    samples = np.zeros((count, coils, columns), dtype=np.complex64)
    source, target = width // 2 - shared // 2, columns // 2 - shared // 2
    samples[..., target : target + shared] = data[..., source : source + shared]
    head["number_of_samples"], head["center_sample"], head["active_channels"] = columns, columns // 2, coils
    for name in ("discard_pre", "discard_post", "encoding_space_ref", "trajectory_dimensions"):
        head[name] = 0
    head["idx"]["segment"] = 0
    return Lines(head, samples, None, received)
