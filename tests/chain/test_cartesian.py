"""The lines that go back into a Gadgetron chain."""

import numpy as np
import pytest

from epitracr.chain.pipeline import corrected_lines
from epitracr.data.frame import Notice
from epitracr.data.headers import Flag, flagged
from epitracr.errors import InputError
from epitracr.formats.mrd.header import parse_header
from epitracr.settings import Settings
from epitracr.simulate import Protocol, simulate
from support.scans import smooth_gain


def through_the_chain(**fields):
    scan = simulate(Protocol(**{"matrix": (32, 40)} | fields))
    items = list(corrected_lines(parse_header(scan.xml), scan.lines(), Settings()))
    assert not [item for item in items if isinstance(item, Notice)]
    return scan, items


def image_error(scan, lines):
    """The error in percent of what a plain inverse FFT makes of the lines."""
    kspace = np.zeros((32, *lines.data.shape[1:]), complex)
    kspace[lines.head["idx"]["kspace_encode_step_1"]] = lines.data
    pixels = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(kspace, axes=(0, 2)), (0, 2)), axis=1)
    truth = scan.truth.image[0]
    return 100 * np.sqrt(np.mean((pixels / smooth_gain(pixels, truth) - truth) ** 2)) / truth.max()


def test_an_inverse_fft_of_the_lines_has_no_ghost():
    scan, (first, second) = through_the_chain(shots=2, repetitions=2, readout={"stated_in": "trajectory"})
    assert image_error(scan, second) < 0.8
    head = first.head
    expected = {"number_of_samples": 40, "center_sample": 20, "trajectory_dimensions": 0, "active_channels": 8}
    assert {name: set(head[name].tolist()) for name in expected} == {name: {n} for name, n in expected.items()}
    assert not flagged(head, Flag.REVERSE | Flag.PHASE_CORRECTION).any()
    assert np.flatnonzero(flagged(head, Flag.LAST_IN_SLICE)).tolist() == [31]


@pytest.mark.parametrize("reference", [{"width": 64}, {"kind": "segmented"}])
def test_the_reference_goes_first_and_once_on_the_grid_of_the_images(reference):
    scan, items = through_the_chain(acceleration=2, repetitions=2, reference={"lines": 32} | reference)
    assert [flagged(lines.head, Flag.CALIBRATION).sum() for lines in items] == [32, 0, 0]
    assert not items[0].head["encoding_space_ref"].any()
    assert items[0].data.shape[1:] == items[1].data.shape[1:]
    assert image_error(scan, items[0]) < 0.8


def test_a_reference_of_another_fov_is_refused():
    with pytest.raises(InputError, match="another FOV"):
        through_the_chain(acceleration=2, reference={"fov": 1.25})


def test_an_unaccelerated_scan_keeps_its_reference_to_itself():
    scan, (lines,) = through_the_chain(shots=2, reference={"lines": 16})
    assert any(flagged(block.head, Flag.CALIBRATION).any() for block in scan.lines())
    assert not flagged(lines.head, Flag.CALIBRATION).any()


def test_the_lines_return_to_their_own_coils():
    scan, (lines,) = through_the_chain()
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(lines.data, (0, 2)), axes=(0, 2)), (0, 2)).swapaxes(0, 1)
    agreement = np.abs(np.sum(scan.truth.maps[0].conj() * images, axis=0)) / np.linalg.norm(images, axis=0)
    assert agreement[scan.truth.image[0] > 0.3].min() > 0.99
