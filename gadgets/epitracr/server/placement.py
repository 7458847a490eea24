"""Tell when a site has put the gadget behind Gadgetron's own regridding, which leaves the header as it was."""

from collections.abc import Iterator

from epitracr.data.description import ScanDescription
from epitracr.data.messages import Lines
from epitracr.errors import InputError
from epitracr.protocol.encoding_space import encoding_of
from epitracr.protocol.kinds import Kind
from epitracr.protocol.stretches import split


def refuse_regridded(description: ScanDescription, blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Pass the lines on, unless the first image line has the image's width in place of the readout's length."""
    for block in blocks:
        first = next((lines for kind, _, lines in split([block]) if kind in (Kind.IMAGE, Kind.EMBEDDED)), None)
        if first is not None:
            _check(description, first)
        yield block
        if first is not None:
            break
    yield from blocks


def _check(description: ScanDescription, lines: Lines) -> None:
    encoding, samples = encoding_of(description, lines.head), lines.data.shape[2]
    acquired = encoding.parameters.get("numSamples", 0)
    if samples == encoding.recon.matrix[0] < acquired:
        raise InputError(
            f"The lines have {samples} samples of the header's {acquired:g}, so they are regridded already. "
            "Remove EPIReconX, EPICorr and FFTX from the chain: the epitracr gadget takes their place."
        )
